"""The records of plain values: collections, arrays, labels and tables."""

import datetime
import re
from collections.abc import Mapping
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from occusk._display import Summary
from occusk._storage.archive import NUMBERS
from occusk._storage.codec import Kind, Reader, RefusedValueError, Writer

#: An array with more elements than this is an attachment.
_MOST_INLINE = 64
_LONGEST_RANGE = 100_000_000
_DTYPES = re.compile(
    r"object|str|string|bool(ean)?|[uU]?[iI]nt(8|16|32|64)|[fF]loat(32|64)"
    r"|(datetime|timedelta)64\[[mun]?s(, [\w/:+-]+)?\]|period\[[\w-]+\]|interval\[[^()]+\]"
)
_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def _array(array: Any, writer: Writer) -> dict[str, Any]:
    if array.dtype.name in NUMBERS and array.size > _MOST_INLINE:
        return {"file": writer.attachments.add_array(array)}
    if array.dtype.name not in NUMBERS and array.dtype.kind not in "OU":
        raise RefusedValueError(f"an array of the type {array.dtype} cannot be stored")
    dtype = array.dtype.name if array.dtype.name in NUMBERS else "object"
    return {"dtype": dtype, "shape": array.shape, "values": tuple(array.ravel().tolist())}


def _build_array(
    reader: Reader,
    file: str | None = None,
    dtype: Any = None,
    shape: Any = None,
    values: Any = None,
) -> Any:
    if file is not None:
        return reader.once(file, reader.attachments.array)
    if dtype not in (*NUMBERS, "object"):
        raise ValueError("An array has an unknown type.")
    return np.fromiter(values, dtype).reshape(shape)


def _labels(index: pd.Index, _: Writer) -> dict[str, Any]:
    """Describe an index, or the values of a column."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return {
            "name": tuple(index.names),
            "levels": tuple(index.levels),
            "codes": tuple(map(np.asarray, index.codes)),
        }
    if isinstance(index, pd.RangeIndex):
        return {"name": index.name, "span": (index.start, index.stop, index.step)}
    if isinstance(index, pd.CategoricalIndex):
        return {
            "name": index.name,
            "categories": index.categories,
            "codes": np.asarray(index.codes),
            "ordered": index.ordered,
        }
    if not _DTYPES.fullmatch(dtype := str(index.dtype)):
        raise RefusedValueError(f"labels of the type {dtype} cannot be stored")
    return {
        "name": index.name,
        "dtype": dtype,
        "values": np.asarray(index) if dtype in NUMBERS else tuple(index),
    }


def _build_labels(_: Reader, name: Any, **given: Any) -> pd.Index:
    if "span" in given:
        if len(span := range(*given["span"])) > _LONGEST_RANGE:
            raise ValueError("A range of labels is too long.")
        return pd.RangeIndex.from_range(span, name)
    if "levels" in given:
        return pd.MultiIndex(list(given["levels"]), list(given["codes"]), names=list(name))
    if "categories" in given:
        values = pd.Categorical.from_codes(given["codes"], given["categories"], given["ordered"])
        return pd.CategoricalIndex(values, name=name)
    if not _DTYPES.fullmatch(given["dtype"]):
        raise ValueError("Some labels have an unknown type.")
    values = given["values"]
    values = list(values) if isinstance(values, tuple) else np.array(values)
    return pd.Index(values, given["dtype"], name=name, tupleize_cols=False)


def _column(values: pd.Series) -> Any:
    return (
        values.to_numpy()
        if str(values.dtype) in NUMBERS
        else pd.Index(values.array, values.dtype, tupleize_cols=False)
    )


def _series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, dtype=values.dtype, name=name, copy=True).set_axis(index)


def _table(table: pd.DataFrame, _: Writer) -> dict[str, Any]:
    if set(map(str, table.dtypes)) <= {"float64"}:
        values = table.to_numpy()
    else:
        values = tuple(_column(table.iloc[:, k]) for k in range(table.shape[1]))
    display = dict(table.attrs) if isinstance(table, Summary) else None
    return {"index": table.index, "columns": table.columns, "values": values, "display": display}


def _build_table(_: Reader, index: Any, columns: Any, values: Any, display: Any) -> pd.DataFrame:
    if isinstance(values, tuple):
        rows = pd.RangeIndex(len(index))
        table = pd.DataFrame({k: _series(each, rows) for k, each in enumerate(values)}, rows)
    else:
        table = pd.DataFrame(np.array(values, float))
    table = table.set_axis(index).set_axis(columns, axis=1)
    if display is not None:
        table = Summary(table)
        table.attrs = dict(display)
    return table


def _sparse(matrix: Any, _: Writer) -> dict[str, Any]:
    matrix = sparse.csr_array(matrix)
    return {
        "shape": matrix.shape,
        "values": matrix.data,
        "columns": matrix.indices,
        "starts": matrix.indptr,
    }


def _build_sparse(_: Reader, shape: Any, values: Any, columns: Any, starts: Any) -> Any:
    matrix = sparse.csr_array((values, columns, starts), shape, copy=True)
    matrix.check_format(full_check=True)
    return matrix


def _generator(rng: Any, _: Writer) -> dict[str, Any]:
    is_legacy = isinstance(rng, np.random.RandomState)
    return {
        "legacy": is_legacy,
        "state": rng.get_state(legacy=False) if is_legacy else rng.bit_generator.state,
    }


def _build_generator(_: Reader, legacy: bool, state: Any) -> Any:
    bits = getattr(np.random, _GENERATORS[_GENERATORS.index(state["bit_generator"])])()
    if not (0 <= state["state"].get("pos", 0) <= 624 and 0 <= state.get("buffer_pos", 0) <= 4):
        raise ValueError("A random generator has an impossible state.")
    bits.state = state
    return np.random.RandomState(bits) if legacy else np.random.Generator(bits)


def _is_distribution(value: Any) -> bool:
    from scipy import stats

    family = getattr(value, "dist", None)
    return hasattr(value, "kwds") and type(
        getattr(stats, str(getattr(family, "name", "")), 0)
    ) is type(family)


def _build_distribution(_: Reader, name: str, arguments: Any, keywords: Any) -> Any:
    from scipy import stats

    if not isinstance(family := getattr(stats, name), stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{name} is not a distribution.")
    return family(*arguments, **keywords)


def _time(value: Any, _: Writer) -> dict[str, Any]:
    time = pd.Timestamp(value)
    return {"text": time.isoformat(), "zone": time.tz and str(time.tz)}


def _build_time(_: Reader, text: str, zone: str | None) -> Any:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _items(values: Any, _: Writer) -> dict[str, Any]:
    is_set = isinstance(values, set | frozenset)
    return {
        "items": tuple(
            sorted(values, key=lambda v: repr(sorted(v) if isinstance(v, frozenset) else v))
            if is_set
            else values
        )
    }


def _is(*classes: Any) -> Any:
    return lambda value: isinstance(value, classes)


KINDS = [
    Kind("number", (), lambda *_: {}, lambda _, text: float(text)),
    Kind(
        "missing",
        (type(pd.NA), type(pd.NaT)),
        lambda v, _: {"time": v is pd.NaT},
        lambda _, time: pd.NaT if time else pd.NA,
    ),
    Kind("list", (list, range), _items, lambda _, items: list(items)),
    Kind("set", (set, frozenset), _items, lambda _, items: frozenset(items)),
    Kind(
        "mapping",
        _is(Mapping),
        lambda v, _: {"items": tuple(v.items())},
        lambda _, items: dict(items),
    ),
    Kind("array", (np.ndarray,), _array, _build_array),
    Kind(
        "masked array",
        (np.ma.MaskedArray,),
        lambda v, _: {"values": v.data, "mask": np.ma.getmaskarray(v)},
        lambda _, values, mask: np.ma.MaskedArray(values, mask),
    ),
    Kind("sparse matrix", sparse.issparse, _sparse, _build_sparse),
    Kind(
        "points",
        (KDTree,),
        lambda v, _: {"values": np.array(v.data)},
        lambda _, values: KDTree(values),
    ),
    Kind("labels", _is(pd.Index), _labels, _build_labels),
    Kind(
        "series",
        (pd.Series,),
        lambda v, _: {"values": _column(v), "index": v.index, "name": v.name},
        lambda _, **given: _series(**given),
    ),
    Kind("table", _is(pd.DataFrame), _table, _build_table),
    Kind(
        "date",
        (datetime.date,),
        lambda v, _: {"text": v.isoformat()},
        lambda _, text: datetime.date.fromisoformat(text),
    ),
    Kind("time", (pd.Timestamp, datetime.datetime, np.datetime64), _time, _build_time),
    Kind("uuid", (UUID,), lambda v, _: {"text": str(v)}, lambda _, text: UUID(text)),
    Kind(
        "duration",
        (pd.Timedelta, datetime.timedelta, np.timedelta64),
        lambda v, _: {"text": pd.Timedelta(v).isoformat()},
        lambda _, text: pd.Timedelta(text),
    ),
    Kind(
        "period",
        (pd.Period,),
        lambda v, _: {"ordinal": v.ordinal, "frequency": v.freqstr},
        lambda _, ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    Kind(
        "interval",
        (pd.Interval,),
        lambda v, _: {"left": v.left, "right": v.right, "closed": v.closed},
        lambda _, **given: pd.Interval(**given),
    ),
    Kind("generator", (np.random.Generator, np.random.RandomState), _generator, _build_generator),
    Kind(
        "distribution",
        _is_distribution,
        lambda v, _: {"name": v.dist.name, "arguments": v.args, "keywords": v.kwds},
        _build_distribution,
    ),
]
