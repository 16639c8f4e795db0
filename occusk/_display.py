"""Tables and descriptions that read well at 80 columns and in a notebook."""

import html
import re
import shutil
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

WIDTH = 80
#: The columns to drop first, in this order, when a printed table is too wide.
_SECONDARY = (
    *("note", "z", "mcse", "log_mcse", "ess_tail", "log_likelihood", "bic", "c_hat", "max_edf"),
    *("ess_bulk", "n_parameters", "aic", "aicc"),
)
#: Labels longer than this take several lines.
_NARROWEST_LABEL = 34


def printable(text: str) -> str:
    """Spell out control characters, with which a name from a file could drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)


def number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.3g}" if 1e-30 < abs(value) < 0.01 or abs(value) >= 1e4 else f"{value:.3f}"


def numbers(values: Sequence[float]) -> list[str]:
    """Format an estimate, its error and limits with the same decimals, and enough of them."""
    sizes = [abs(value) for value in values[:2] if np.isfinite(value)]
    size = max(sizes, default=1.0) or 1.0
    if not 1e-5 <= size < 1e6:
        return list(map(number, values))
    decimals = 1 if size >= 100 else max(3, 1 - int(np.floor(np.log10(size))) + (size < 0.01))
    return [f"{v:.{decimals}f}" if abs(v) < 1e6 else number(v) for v in values]


def _calls(text: str) -> Iterator[str]:
    """Yield each function call in the text, up to its matching closing bracket."""
    for start in re.finditer(r"\w+\s*\(", text):
        depths = np.cumsum([(c == "(") - (c == ")") for c in text[start.end() :]])
        if (depths < 0).any():
            yield text[start.start() : start.end() + int((depths < 0).argmax()) + 1]


def as_written(label: str, formulas: str) -> str:
    """Spell each call in a label as these formulas do: I(elev^2), and not I(elev ** 2)."""

    def key(call: str) -> str:
        return re.sub(r"[\s`]", "", call).replace("^", "**").replace('"', "'")

    written = {key(call): call for call in _calls(formulas)}
    for call in list(_calls(label)):
        label = label.replace(call, written.get(key(call), call))
    return label


def _cells(name: str, column: pd.Series) -> list[str]:
    """Format a column as text, with a number of decimals that suits its name and values."""
    if column.dtype.kind != "f":
        return [printable(str(value)) for value in column]
    values = column.to_numpy()
    finite = values[np.isfinite(values)]
    exact = next((d for d in range(3) if (finite.round(d) == finite).all()), None)
    if name.startswith("ess_") or exact is not None:
        return ["-" if np.isnan(v) else f"{v:.{exact or 0}f}" for v in values]
    if name in ("weight", "probability", "delta") or np.abs(finite).min() >= 100:
        return [f"{v:.{3 if name in ('weight', 'probability') else 2}f}" for v in values]
    return [f"{v:.2g}" if name == "p_value" and v < 0.01 else number(v) for v in values]


def layout(labels: Sequence[str], columns: Sequence[Sequence[str]], width: int) -> list[str]:
    """Return lines of labels and right-aligned cells. A long label takes several."""
    sizes = [2 + max(map(len, column)) for column in columns]
    if max(map(len, labels)) + sum(sizes) > width:
        sizes = [size - 1 for size in sizes]
    room, lines = min(max(map(len, labels)), max(width - sum(sizes), 20)), []
    for label, *cells in zip(labels, *columns, strict=True):
        if label.startswith(" ") and len(label.strip()) <= room < len(label):
            label = label.strip().rjust(room)  # It stays under the last level of the row above.
        indent = " " * (4 + min(len(label) - len(label.lstrip()), 2))
        wrapped = (
            textwrap.wrap(label, room, subsequent_indent=indent) if len(label) > room else [label]
        )
        row = "".join(cell.rjust(size) for cell, size in zip(cells, sizes, strict=True))
        lines += [*wrapped[:-1], (wrapped[-1].ljust(room) + row).rstrip()]
    return lines


class Summary(pd.DataFrame):  # type: ignore[misc]
    """A data frame that prints its main columns however narrow the screen."""

    @property
    def _constructor(self) -> Any:
        return Summary

    @classmethod
    def of(cls, table: pd.DataFrame, formulas: Iterable[str] = (), keep: str = "") -> "Summary":
        """Wrap a table. Terms are spelled as in `formulas`, and `keep` is a column to favour."""
        found = cls(table)
        found.attrs = {"formulas": " ".join(formulas), "keep": keep}
        return found

    def _labels(self) -> list[str]:
        levels = []
        for k in range(self.index.nlevels):
            keys = self.index.to_frame().iloc[:, : k + 1].astype(str)
            repeated = (keys == keys.shift()).all(axis=1) & (k < self.index.nlevels - 1)
            own = [
                "" if self.index.names[k] is None else str(self.index.names[k]),
                *keys.iloc[:, k].mask(repeated, ""),
            ]
            own = [printable(as_written(str(each), self.attrs.get("formulas", ""))) for each in own]
            levels.append([each.ljust(max(map(len, own))) for each in own])
        return [" ".join(parts).rstrip() for parts in zip(*levels, strict=True)]

    def __repr__(self) -> str:
        if (
            self.empty
            or self.columns.nlevels > 1
            or not self.columns.is_unique
            or self.shape[1] > 30
        ):
            return str(super().__repr__())
        limit = pd.get_option("display.max_rows") or len(self)
        shown = self.head(20) if len(self) > limit else self
        width, labels = max(WIDTH, shutil.get_terminal_size().columns), shown._labels()
        # Hide the column of estimators, which is too wide, and `converged` if it is all true.
        silent = ["model", "converged"] if np.all(self.get("converged", False)) else ["model"]
        names = [name for name in self if name not in silent] or list(self)
        cells = {name: [str(name), *_cells(str(name), shown[name])] for name in names}
        four = ["estimate", "se", "lower", "upper"]
        if names[:4] == four and not self["estimate"].round(2).equals(self["estimate"]):
            for row, values in enumerate(shown[four].to_numpy(float), start=1):
                for name, cell in zip(four, numbers(values), strict=True):
                    cells[name][row] = cell
        spare = [name for name in _SECONDARY if name in cells and name != self.attrs.get("keep")]
        spare += [name for name in reversed(names[1:]) if name not in spare]
        room = width - min(max(map(len, labels)), _NARROWEST_LABEL)
        while spare and sum(2 + max(map(len, each)) for each in cells.values()) > room:
            del cells[spare.pop(0)]
        lines = layout(labels, list(cells.values()), width)
        if len(shown) < len(self):
            lines.append(f"... and {len(self) - len(shown):,} more rows")
        if hidden := [str(name) for name in names if name not in cells]:
            lines += textwrap.wrap(f"Also has: {', '.join(hidden)}.", width)
        return "\n".join(lines)

    def _repr_html_(self) -> Any:
        return pd.DataFrame(
            self.drop(columns="model", errors="ignore") if self.shape[1] > 1 else self
        )._repr_html_()


#: A paragraph; or a table as rows of cells, the first of them its heading.
Block = str | list[list[str]]


class Description(str):
    """Text, which a notebook shows as HTML."""

    _html: str

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> "Description":
        texts, marked = [], []
        for block in blocks:
            if isinstance(block, str):
                texts.append(textwrap.fill(printable(block), WIDTH, break_on_hyphens=False))
                marked.append(f"<p>{html.escape(block)}</p>")
                continue
            rows = [
                [printable(" ".join(c.split())) for c in row] + [""] * (len(block[0]) - len(row))
                for row in block
            ]
            labels, *columns = zip(*rows, strict=True)
            indented = [labels[0], *("  " + label for label in labels[1:])]
            texts.append("\n".join(layout(indented, columns, WIDTH)))
            frame = pd.DataFrame([row[1:] for row in rows[1:]], labels[1:], rows[0][1:])
            marked.append(frame.rename_axis(columns=labels[0]).to_html())
        found = cls("\n\n".join(texts))
        found._html = "\n".join(marked)
        return found

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
