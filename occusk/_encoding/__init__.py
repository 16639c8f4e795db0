"""Validation, visit stacking and formulas: tables in, one frozen problem of plain arrays out."""
