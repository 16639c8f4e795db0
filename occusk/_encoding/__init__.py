"""Validate X and y, evaluate the formulas, and build the arrays that the solvers use."""
