"""Intervals and checks for fitted models."""

from occusk.inference._occupied import occupied_sites
from occusk.inference._profile import profile_interval

__all__ = [
    "occupied_sites",
    "profile_interval",
]
