"""Warnings. Each message names a cause and a remedy."""

from typing import Any

__all__ = ["BoundaryWarning", "DataWarning", "IdentifiabilityWarning", "OccuskWarning"]


class OccuskWarning(UserWarning):
    """Base of occusk's warnings, for filtering them together.

    Attributes
    ----------
    details : dict
        Anything that is too long for the message, such as a table or a full list of terms.
    """

    def __init__(self, *message: object, details: dict[str, Any] | None = None) -> None:
        super().__init__(*message)
        self.details = details or {}


class DataWarning(OccuskWarning):
    """Some of the input was left out, or was read in a way that may not be meant."""


class BoundaryWarning(OccuskWarning):
    """An estimate runs to a probability of 0 or 1, where the usual errors do not hold."""


class IdentifiabilityWarning(OccuskWarning):
    """The data cannot tell apart two or more quite different answers."""
