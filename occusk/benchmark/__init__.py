"""A benchmark of occupancy estimators on real surveys, or on a user's own."""

from occusk.benchmark._suite import run_benchmark
from occusk.benchmark._summary import summarize_benchmark

__all__ = ["run_benchmark", "summarize_benchmark"]
