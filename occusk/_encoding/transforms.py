"""The functions that a formula may call, beside or in place of formulaic's own.

Functions that learn from the training rows use the rows' weights, which formulaic's context holds
under `WEIGHTS`. An integer weight gives the same result as that many copies of the row. formulaic
keeps what they learn in `_state`, and passes it back for new data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from occusk._arguments import listing
from occusk._encoding.terms import MOST_COLUMNS
from occusk._typing import FloatArray

WEIGHTS = "_weights"
CONTEXT: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "sin", "cos")},
    "c": lambda *values: list(values),
}


def _stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    """Register a function that learns from the training rows, for use in formulas."""
    CONTEXT[function.__name__] = stateful_transform(function)
    return function


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    """Register a function that learns nothing, for use in formulas."""
    CONTEXT[function.__name__] = function
    return function


def _weights(state: Any, context: Any) -> FloatArray | None:
    """Return the rows' weights if there are any and the transform has yet to learn."""
    weights = None if state or context is None else context[WEIGHTS]
    # Weights that average under one cannot count rows, and only their ratios matter.
    return None if weights is None else weights / min(1.0, weights.mean())


@_stateful
def scale(
    x: Any,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    _state: Any = None,
    _context: Any = None,
) -> Any:
    if (weights := _weights(_state, _context)) is not None:
        values = np.asarray(x, dtype=float)
        if center is True:
            center = weights @ values / weights.sum()
        if scale is True:
            scale = np.sqrt(weights @ (values - center) ** 2 / (weights.sum() - ddof))
    return TRANSFORMS["scale"](x, center, scale, ddof, _state=_state)


@_stateful
def center(x: Any, _state: Any = None, _context: Any = None) -> Any:
    return scale(x, True, False, _state=_state, _context=_context)


@_stateful
def standardize(
    x: Any,
    center: Any = True,
    rescale: Any = True,
    ddof: float = 0,
    _state: Any = None,
    _context: Any = None,
) -> Any:
    return scale(x, center, rescale, ddof, _state, _context)


@_stateful
def poly(
    x: Any, degree: int = 1, raw: bool = False, _state: Any = None, _context: Any = None
) -> Any:
    """Return formulaic's polynomial basis, made orthogonal under the rows' weights."""
    if not raw and (weights := _weights(_state, _context)) is not None:
        values = np.asarray(x, dtype=float)
        centres, norms = _state["alpha"], _state["norms2"] = {}, {}
        previous, current = np.zeros(len(values)), np.ones(len(values))
        for k in range(degree + 1):  # The three-term recurrence of orthogonal polynomials.
            norms[k] = weights @ current**2
            centres[k] = weights @ (values * current**2) / norms[k]
            ratio = norms[k] / norms[max(k - 1, 0)]
            previous, current = current, (values - centres[k]) * current - ratio * previous
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _quantiles(values: FloatArray, weights: FloatArray, shares: FloatArray) -> list[float]:
    """Return weighted quantiles. For integer weights they match `numpy.quantile` on copies."""
    order = np.argsort(values)
    values, edges = values[order], np.concatenate([[0.0], np.cumsum(weights[order])])
    found = []
    for start in shares * (edges[-1] - 1):
        overlap = np.diff(np.clip(edges, start, start + 1))
        first = values[(overlap > 0).argmax()]  # So that tied values give exactly their own.
        found.append(float(first + overlap @ (values - first)))
    return found


@_stateful
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    *args: Any,
    _state: Any = None,
    _context: Any = None,
    **options: Any,
) -> Any:
    """Return formulaic's B-spline basis. With `df`, the knots are at weighted quantiles."""
    options.setdefault("extrapolation", "extend")
    if df and (weights := _weights(_state, _context)) is not None:
        TRANSFORMS["bs"](x, df, knots, degree, *args, _state=_state, **options)
        placed, inner = _state["knots"], slice(degree + 1, -degree - 1)
        values = np.asarray(x, dtype=float)
        used = (values >= placed[0]) & (values <= placed[-1])
        used |= options["extrapolation"] == "extend"
        shares = np.linspace(0, 1, len(placed[inner]) + 2)[1:-1]
        placed[inner] = _quantiles(values[used], weights[used], shares)
    return TRANSFORMS["bs"](x, df, knots, degree, *args, _state=_state, **options)


def _cubic_spline(name: str) -> Any:
    """Wrap cr, cs or cc. Their knots come from distinct values, so weights affect only centring."""

    def spline(x: Any, *args: Any, _state: Any = None, _context: Any = None, **options: Any) -> Any:
        centred = isinstance(options.get("constraints"), str)
        if centred and (weights := _weights(_state, _context)) is not None:
            TRANSFORMS[name](x, *args, _state=_state, **options)
            free = TRANSFORMS[name](x, *args, _state=_state | {"constraints": None}, **options)
            _state["constraints"] = np.array([[weights @ c for c in free.values()]]) / weights.sum()
        return TRANSFORMS[name](x, *args, _state=_state, **options)

    return stateful_transform(spline)


CONTEXT.update({name: _cubic_spline(name) for name in ("cr", "cs", "cc")})


@_plain
def log(x: Any, base: Any = np.e) -> Any:
    return np.log(_number(x)) / np.log(base)


@_plain
def ifelse(test: Any, yes: Any, no: Any) -> Any:
    return pd.Series(np.where(np.asarray(test, dtype=bool), yes, no)).to_numpy()


@_stateful
def factor(x: Any, levels: Any = None, _state: Any = None) -> Any:
    """Return x as a categorical with its training levels, and refuse any other level."""
    values = pd.Series(x).astype("category")
    known = _state.setdefault("levels", list(values.cat.categories if levels is None else levels))
    if len(known) > MOST_COLUMNS + 1:
        raise ValueError(
            f"It needs {len(known) - 1:,} columns, and the limit is {MOST_COLUMNS:,}. Merge levels."
        )
    if unseen := values[values.notna() & ~values.isin(known)].unique().tolist():
        raise ValueError(
            f"It has the level {listing(map(repr, unseen))}, which the fit never saw or was not "
            f"given. Its levels are {listing(map(repr, known))}."
        )
    return values.cat.set_categories(known)


@_stateful
def C(x: Any, contrasts: Any = None, *, levels: Any = None, _state: Any = None, **more: Any) -> Any:
    """Apply contrasts after checking the levels: formulaic codes an unseen one as the reference."""
    return TRANSFORMS["C"](factor(x, levels, _state), contrasts, levels=levels, **more)


@_stateful
def _checked(x: Any, _state: Any = None) -> Any:
    """Treat an expression that gives text as a factor, so that unseen levels are refused."""
    is_text = type(x) in (np.ndarray, pd.Series) and x.dtype.kind in "OU"
    return factor(x, _state=_state) if is_text else x


@_stateful
def relevel(x: Any, ref: Any, _state: Any = None) -> Any:
    """Put a level first. As in R, text names the level and a number is its place, from 1."""
    if "levels" not in _state:
        levels = list(pd.Series(x).astype("category").cat.categories)
        names = [str(level).removesuffix(".0") for level in levels]
        places: list[Any] = names if isinstance(ref, str) else list(range(1, len(levels) + 1))
        if ref not in places:
            raise ValueError(f"ref must be a level in quotes, one of {listing(map(repr, names))}.")
        _state["levels"] = [levels.pop(places.index(ref)), *levels]
    return factor(x, _state=_state)


@_plain
def _number(x: Any) -> Any:
    """Let true and false count as 1 and 0: NumPy would add them as a logical or."""
    return x.astype(float) if getattr(x, "dtype", None) == np.bool_ else x


@_plain
def _two_levels(x: Any) -> Any:
    return pd.Series(pd.Categorical.from_codes(np.asarray(x, dtype=bool) * 1, [False, True]))
