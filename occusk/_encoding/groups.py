"""Build the sparse random-effects matrix of a term such as (1 + x | g).

The matrix has a block of columns for each group, with one column for each effect (the intercept and
any slopes). Blocks for `N_NEW` unseen groups follow those of the fitted groups.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from occusk._encoding.design import Columns, Design
from occusk._encoding.terms import Random
from occusk._numerics.mixed.terms import Groups, NormalTerm
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray
from occusk.exceptions import DataWarning

#: Each term has columns for this many groups that were not in the fit. More than that share them.
#: It is a power of two.
N_NEW = 256
#: `warn_of_origin` warns if a covariate's mean is over this many standard deviations from zero.
_FAR = 3.0


def group_labels(columns: Columns, names: tuple[str, ...]) -> tuple[IntArray, pd.Index]:
    """Return the group of each row, and the groups in order."""
    parts = [pd.Categorical(columns[name]).remove_unused_categories() for name in names]
    shown = [_whole(part.categories) for part in parts]
    if len(parts) == 1:
        return parts[0].codes.astype(np.intp), shown[0]
    pairs, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    texts = zip(
        *(labels[own].astype(str) for labels, own in zip(shown, pairs, strict=True)), strict=True
    )
    escaped = ([text.replace(":", "::") for text in each] for each in texts)
    return codes.ravel(), pd.Index([":".join(each) for each in escaped])


def _whole(labels: pd.Index) -> pd.Index:
    is_whole = labels.dtype.kind == "f" and ((labels % 1 == 0) & (abs(labels) < 2**53)).all()
    return labels.astype(np.int64) if is_whole else labels


def warn_of_origin(spec: Random, effects: Design, values: FloatArray, weights: FloatArray) -> None:
    """Warn of a random slope on a covariate whose zero is far outside the data."""
    means = weights @ values / weights.sum()
    sds = np.sqrt(weights @ (values - means) ** 2 / weights.sum())
    for name, mean, sd, column in zip(effects.names, means, sds, values.T, strict=True):
        if abs(mean) > _FAR * sd and not np.isin(column, (0, 1)).all():
            warn(
                f"In {spec.text} the slopes turn about {name} = 0, which is far outside the data "
                f"(mean {mean:.4g}, sd {sd:.3g}). They then act as intercepts, and the answer "
                f"depends on that origin. Write center({name}) in its place.",
                DataWarning,
            )


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One random term as learnt in training: its groups (`levels`) and its effects' design."""

    spec: Random
    levels: pd.Index
    effects: Design
    #: What is subtracted from each column of `effects`, and the root mean square of what is left.
    centres: FloatArray
    sizes: FloatArray

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def width(self) -> int:
        return (len(self.levels) + self.n_new) * len(self.sizes)

    @property
    def n_new(self) -> int:
        """The number of blocks for groups that the fit never saw."""
        return N_NEW

    @property
    def component_names(self) -> list[str]:
        """The names of the term's parameters: each sd, and then each correlation."""
        names = list(self.effects.names)
        pairs = zip(*np.tril_indices(len(names) * self.spec.correlated, -1), strict=True)
        return names + [f"cor({names[j]}, {names[i]})" for i, j in pairs]

    def reported(self, indices: IntArray) -> tuple[list[tuple[Any, Any]], IntArray]:
        """Return the (term, level) of each effect to report, and its entry of `indices`."""
        labels = [(name, level) for name in self.effects.names for level in self.levels]
        return labels, indices.T.ravel()

    @classmethod
    def learn(
        cls, process: str, spec: Random, columns: Columns, weights: FloatArray
    ) -> "RandomTerm":
        codes, levels = group_labels(columns, spec.groups)
        every, start = np.ones(len(codes), dtype=bool), f"Cannot fit {spec.text} in {process}."
        if len(levels) == 1:
            raise ValueError(
                f"{start} There is only one group, {levels.tolist()[0]!r}, and a variance between "
                "groups needs several. Leave the term out."
            )
        effects, values = Design.learn(process, spec.effects, columns, every, weights)
        first = np.unique(codes, return_index=True)[1]
        for name, column in zip(effects.names, values.T, strict=True):
            if name != "Intercept" and (column == column[first][codes]).all():
                raise ValueError(
                    f"{start} {name!r} is constant within each group, so no group has a slope of "
                    "its own. Make it a plain term."
                )
        centres = np.zeros(values.shape[1])
        if spec.correlated and spec.effects.intercept:  # The model is the same about any origin.
            centres[1:] = weights @ values[:, 1:] / weights.sum()
        else:
            warn_of_origin(spec, effects, values, weights)
        sizes = np.sqrt(weights @ (values - centres) ** 2 / weights.sum())
        return cls(spec, levels, effects, centres, sizes)

    @property
    def to_written(self) -> FloatArray:
        """The matrix that converts a group's effects from centred covariates to the user's."""
        matrix = np.eye(len(self.sizes))
        matrix[0] -= self.centres
        return matrix

    def prior(self, indices: IntArray) -> NormalTerm:
        """Return the distribution of the effects, which have these indices in the fit."""
        return Groups(indices, 1 / self.sizes, self.spec.correlated, self.to_written)

    def codes(self, columns: Columns, *, new: bool) -> tuple[IntArray, list[object]]:
        """Return each row's group code, and the labels of unseen groups, whose codes come last."""
        codes, labels = group_labels(columns, self.spec.groups)
        numeric = [pd.api.types.is_numeric_dtype(each) for each in (self.levels, labels)]
        if not new and numeric[0] != numeric[1]:
            raise ValueError(
                f"The groups of {self.spec.text} were like {self.levels.tolist()[0]!r} in the fit, "
                f"but are now like {labels.tolist()[0]!r}, so none would match. Give "
                f"{self.name!r} the type that it had."
            )
        known = np.full(len(labels), -1) if new else self.levels.get_indexer(labels)
        unseen = known < 0
        known[unseen] = len(self.levels) + np.arange(unseen.sum()) % self.n_new
        return known[codes], labels[unseen].tolist()

    def loadings(self, columns: Columns, *, new: bool = False) -> sparse.csr_array:
        """Return the 0/1 matrix that marks each row's group."""
        codes = self.codes(columns, new=new)[0]
        parts = np.ones(len(codes)), codes, np.arange(len(codes) + 1)
        return sparse.csr_array(parts, (len(codes), len(self.levels) + self.n_new))

    def build(self, columns: Columns, n_rows: int, *, new: bool) -> sparse.csr_array:
        """Return the random-effects matrix, (n_rows, width). If `new`, no group is known."""
        if not n_rows:
            return sparse.csr_array((0, self.width))
        every, size = np.ones(n_rows, dtype=bool), len(self.sizes)
        values = self.effects.build(self.effects.recode(columns, every), every) - self.centres
        found = self.loadings(columns, new=new)
        if size == 1 and (values == 1).all():
            return found
        values = values.repeat(np.diff(found.indptr), axis=0) * found.data[:, None]
        places = found.indices[:, None] * size + np.arange(size)
        return sparse.csr_array(
            (values.ravel(), places.ravel(), size * found.indptr), (n_rows, self.width)
        )
