"""A fitted model as tables that an ecologist can read."""

import textwrap

from occusk._cli._messages import printable
from occusk._cli._results import FitTest, Results, Rows, number


def _table(title: str, rows: Rows, percent: str) -> str:
    labels = ["  " + printable(" ".join(label.split())) for label in rows]
    width = max(map(len, [title, *labels]))
    heads = ["estimate", "se", f"lower {percent}", f"upper {percent}"]
    lines = [title.ljust(width) + "".join(f" {head:>10}" for head in heads)]
    for label, values in zip(labels, rows.values(), strict=True):
        lines.append(label.ljust(width) + "".join(f" {number(value):>10}" for value in values))
    return "\n".join(lines)


def describe(results: Results, test: FitTest | None = None) -> str:
    """Return the fit in brief, its coefficients, and what they mean as probabilities."""
    tables = [_table(title, rows, results.percent) for title, rows in results.tables().items()]
    remarks = [*results.remarks(), *([test.text] if test else [])]
    paragraphs = [textwrap.fill(printable(remark), 100) for remark in remarks]
    return "\n\n".join([results.headline(), *tables, *paragraphs])
