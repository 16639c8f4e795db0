"""A parsed formula and its terms.

A term is a product of factors, as `a:log(b)` is of `a` and `log(b)`. Here a `Factor` need not be
categorical. Smooths, offsets and random terms are kept apart from the ordinary terms. Among the
random terms are fields, written gp(east, north), and series, written ar1(season) or rw(season).
"""

import keyword
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

#: Calls that make their first argument categorical. Other arguments are contrasts and levels.
CODING_CALLS = ("C", "factor", "relevel")
_CODED = re.compile(rf"(?:(?:{'|'.join(CODING_CALLS)})\(\s*)+(`[^`]*`|\w+)\s*[,)]")
#: The widest design matrix allowed. It is dense, and fitting time grows as its width cubed.
MOST_COLUMNS = 2000


def is_plain_name(name: str) -> bool:
    """Say whether Python would read this as a variable of that very name."""
    same = unicodedata.normalize("NFKC", name) == name
    return same and name.isidentifier() and not keyword.iskeyword(name)


class Factor(NamedTuple):
    """One part of a term: a plain column, or an expression to evaluate."""

    text: str
    is_column: bool
    variables: tuple[str, ...]
    #: Whether its value in one row is known not to depend on the other rows.
    row_wise: bool = True

    def written(self) -> str:
        return f"`{self.text}`" if self.is_column and not is_plain_name(self.text) else self.text

    @property
    def coded(self) -> str | None:
        """The variable that this makes categorical, as C(x) does, or else None."""
        return self.variables[0] if not self.is_column and _CODED.match(self.text) else None


Term = tuple[Factor, ...]


def texts_of(term: Term) -> frozenset[str]:
    """Return what identifies a term, whatever the order of its factors."""
    return frozenset(factor.text for factor in term)


class FieldOptions(NamedTuple):
    """The text and the options of a term gp(east, north, …), except for `by`."""

    text: str
    #: None if the user has not said, and then it is Matérn 3/2.
    covariance: str | None = None
    #: Whether the coordinates are degrees. None if the user has not said.
    lonlat: bool | None = None
    #: The largest number of knots.
    k: int = 10_000


class SeriesOptions(NamedTuple):
    """The text of a term ar1(season) or rw(season), its kind, and the variable that orders it."""

    text: str
    kind: str
    variable: str
    #: Whether the variable is the built-in `season`, whose labels are in order even if text.
    is_built_in: bool = False


class Random(NamedTuple):
    """A random term such as (1 + x | g). The `groups` of a field are its coordinates."""

    effects: "Formula"
    #: The columns whose combinations are the groups.
    groups: tuple[str, ...]
    correlated: bool
    field: FieldOptions | None = None
    #: Whether it was written re(g), which is another spelling of (1 | g).
    is_call: bool = False
    series: SeriesOptions | None = None
    #: Whether its effects belong to seasons alone. They then apply whatever `groups=` asks for.
    is_seasonal: bool = False
    #: In a community: whether each species has its "own" effects, all have "shared" ones, or the
    #: effects are the values of latent "factors".
    scope: str = "own"

    @property
    def variables(self) -> tuple[str, ...]:
        return *self.effects.variables, *self.groups, *self.needed_for_new_groups

    @property
    def needed_for_new_groups(self) -> tuple[str, ...]:
        """The variables that say which season a row is in."""
        return (self.series.variable,) if self.series else self.groups * self.is_seasonal

    @property
    def without_groups(self) -> "Random":
        return self._replace(groups=(), series=None)

    @property
    def name(self) -> str:
        """The label of the term in tables and in `sd_prior`."""
        if self.scope == "factors":
            return "factors"
        if self.field or self.series:
            return self.text
        return ("shared({})" if self.scope == "shared" else "{}").format(":".join(self.groups))

    @property
    def text(self) -> str:
        if self.scope == "shared":
            inner = self._replace(scope="own").text
            return f"shared{inner}" if inner.startswith("(") else f"shared({inner})"
        if special := self.field or self.series:
            return special.text
        terms = [":".join(map(Factor.written, term)) for term in self.effects.terms]
        groups = ":".join(name if is_plain_name(name) else f"`{name}`" for name in self.groups)
        if self.is_call:
            return f"re({groups})"
        effects = " + ".join([str(int(self.effects.intercept)), *terms])
        return f"({effects} {'|' if self.correlated else '||'} {groups})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula: the right-hand side of one linear predictor."""

    intercept: bool
    terms: tuple[Term, ...]
    #: Penalised terms such as s(x), which build their own columns without formulaic.
    bases: tuple[Factor, ...] = ()
    #: The variables that hold true and false.
    booleans: frozenset[str] = frozenset()
    #: The offsets, each stored with offset(…) rewritten as I(…).
    offsets: tuple[Factor, ...] = ()
    random: tuple[Random, ...] = ()
    #: Whether its terms are the features of a learner that accepts missing values and factors.
    is_table: bool = False
    #: For a table: the variables that the fit saw missing, and so has learnt to do without. It is
    #: None, which stands for all of them, until the rows of the fit are known.
    optional: frozenset[str] | None = None
    #: The most columns that the estimator can fit.
    most_columns: int = MOST_COLUMNS
    #: In a community: the terms that do not vary among species, each as the texts of its factors,
    #: and the terms that hold a trait of the species. The latter are not among `terms`.
    shared: frozenset[frozenset[str]] = frozenset()
    traits: tuple[Term, ...] = ()

    def required(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Return the columns in which a missing value makes a row unusable."""
        if not self.is_table:
            return dict(columns)
        optional = set(columns if self.optional is None else self.optional)
        optional -= {name for factor in self.offsets for name in factor.variables}
        return {name: column for name, column in columns.items() if name not in optional}

    @classmethod
    def of_columns(cls, names: Sequence[str]) -> "Formula":
        """Return the sum of these columns. Nothing is parsed, so any name is safe."""
        return cls(True, tuple((Factor(name, True, (name,)),) for name in dict.fromkeys(names)))

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term]

    @property
    def variables(self) -> list[str]:
        parts: list[Factor | Random] = [*self.factors, *self.bases, *self.offsets, *self.random]
        return list(dict.fromkeys(name for part in parts for name in part.variables))

    @property
    def only_groups(self) -> set[str]:
        """The variables that do nothing but name groups."""
        bare = tuple(term.without_groups for term in self.random)
        return set(self.variables) - set(replace(self, random=bare).variables)

    @property
    def optional_groups(self) -> set[str]:
        """The variables that are not needed to predict for typical or new groups."""
        return self.only_groups.difference(*(term.needed_for_new_groups for term in self.random))

    @property
    def added(self) -> list[str]:
        """The offsets and random terms, as they are written."""
        return [
            *(f"offset{f.text[1:]}" for f in self.offsets),
            *(term.text for term in self.random if term.scope != "factors"),
        ]
