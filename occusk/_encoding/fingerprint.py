"""A summary of what a likelihood is of. Only fits that agree in it can be compared."""

import zlib
from typing import NamedTuple

import numpy as np

from occusk._encoding.encoder import Encoded


class Fingerprint(NamedTuple):
    #: For each species, the weighted numbers of detections and of sites with one, in rising order.
    #: These do not depend on the order of sites, visits or species.
    totals: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    #: Checksums of the cells used, their outcomes and the weights, for tables of one shape.
    checksums: tuple[int, ...]

    @classmethod
    def of(cls, encoded: Encoded) -> "Fingerprint":
        problem = encoded.problem
        histories = problem.histories
        if (structure := encoded.encoder.structure).species is None and structure.codes is None:
            y, detected = map(np.atleast_2d, (histories.y, histories.detected))
        else:  # Each code above 1, or each species, counts as one more table of detections.
            y = np.array(problem.by_species(histories.codes))
            y = np.concatenate([y >= code for code in range(1, y.max(initial=1) + 1)])
            detected = problem.visits.sum_by_site(y) > 0
        if (problem.weights == 1).all():
            detections = np.array([*map(np.count_nonzero, y)])
        else:
            detections = y @ problem.visits.spread(problem.weights)
        totals = np.column_stack([detections, detected @ problem.weights]).round(6)
        checksums = (
            zlib.crc32(np.packbits(encoded.visits).data),
            sum(zlib.crc32(np.packbits(species).data) for species in y),
            zlib.crc32(problem.weights[problem.visits.counts > 0].data),
        )
        return cls(tuple(sorted(map(tuple, totals.tolist()))), encoded.y.shape, checksums)

    def match(self, other: "Fingerprint") -> bool:
        same_cells = self.shape != other.shape or self.checksums == other.checksums
        return self.totals == other.totals and same_cells
