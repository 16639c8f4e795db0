"""Links, the likelihood, solvers and samplers. Arrays in and out."""
