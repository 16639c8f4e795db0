"""Type names shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.intp]
BoolArray: TypeAlias = NDArray[np.bool_]

#: A pandas or polars frame, an array, or None where there are no covariates.
TableLike: TypeAlias = Any
Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"
