"""A summary of the data behind a likelihood. Fits are comparable only if theirs match."""

import zlib
from typing import NamedTuple

import numpy as np

from occusk._encoding.encoder import Encoded


class Fingerprint(NamedTuple):
    """Totals and checksums of the detection histories that a fit used."""

    #: For each species, the weighted numbers of detections and of sites with one, in rising order.
    #: Records other than 0 and 1 add their sum and their sum of squares.
    #: These do not depend on the order of sites, visits or species.
    totals: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    #: Checksums of the cells used, their outcomes and the weights, for tables of one shape.
    checksums: tuple[int, ...]

    @classmethod
    def of(cls, encoded: Encoded) -> "Fingerprint":
        problem = encoded.problem
        histories = problem.histories
        # A row for each species.
        values = np.atleast_2d(histories.values)
        values = values if histories.recorded is None else np.nan_to_num(values)
        y = values if values.dtype == bool else values != 0
        is_plain = values.dtype == bool and not histories.joint
        detected = (
            np.atleast_2d(histories.detected) if is_plain else problem.visits.sum_by_site(y) > 0
        )
        if (problem.weights == 1).all():
            detections = np.array([*map(np.count_nonzero, y)])
        else:
            detections = y @ problem.visits.spread(problem.weights)
        totals = np.column_stack([detections, detected @ problem.weights]).round(6)
        outcomes = sum(zlib.crc32(np.packbits(species).data) for species in y)
        if values.dtype != bool and (values != y).any():
            sums = np.array([values, values**2]) @ problem.visits.spread(problem.weights)
            totals = np.vstack([totals, [[float(f"{x:.10g}") for x in own] for own in sums.T]])
            outcomes += zlib.crc32((values + 0.0).data)
        checksums = (
            zlib.crc32(np.packbits(encoded.visits).data),
            outcomes,
            zlib.crc32(problem.weights[problem.visits.counts > 0].data),
        )
        return cls(tuple(sorted(map(tuple, totals.tolist()))), encoded.y.shape, checksums)

    def match(self, other: "Fingerprint") -> bool:
        """Say whether the totals agree, and also the checksums if the two y have one shape."""
        same_cells = self.shape != other.shape or self.checksums == other.checksums
        return self.totals == other.totals and same_cells
