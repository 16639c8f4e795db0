"""Formulas mean what they do in R, whatever the columns are called."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from occusk import OccupancyGAM, OccupancyMLE
from occusk.datasets import make_survey
from occusk.exceptions import DataWarning
from occusk.preprocessing import VisitScaler

X, Y = make_survey(300, 4, occupancy={"a": 0.7, "b": -0.5}, random_state=0)
X = X.assign(L=X.index % 3 == 0, M=X.index % 2 == 0, g=list("uvw" + "wu") * 60, k=[3, 5, 9, 9] * 75)
a, b, L, M = (X[name] * 1.0 for name in "abLM")
G = pd.get_dummies(X["g"]) * 1.0


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("L:a", [1, (1 - L) * a, L * a]),
        ("L - 1", [1 - L, L]),
        ("L + L:a", [1, L, (1 - L) * a, L * a]),
        ("a + L:a", [1, a, L * a]),
        ("I(a > 0):b", [1, (a <= 0) * b, (a > 0) * b]),
        ("I((a > 0) + (b > 0))", [1, 1.0 * (a > 0) + (b > 0)]),
        ("I((a > 0) - (b > 0))", [1, 1.0 * (a > 0) - (b > 0)]),
        ("I(L & M)", [1, L * M]),
        ("I(~L | (a > 0))", [1, np.maximum(1 - L, a > 0)]),
        ("I(L * M):a", [1, L * M * a]),
        ("a %in% g", [1, G.u * a, G.v * a, G.w * a]),
        ("factor(k)", [1, X.k == 5, X.k == 9]),
        ("as.factor(k)", [1, X.k == 5, X.k == 9]),
        ("factor(k, levels=c(9, 3, 5))", [1, X.k == 3, X.k == 5]),
        ("relevel(g, ref='w')", [1, G.u, G.v]),
        ("relevel(factor(k), ref='5')", [1, X.k == 3, X.k == 9]),
        ("relevel(as.factor(k), 3)", [1, X.k == 3, X.k == 5]),
        ("log(k, 3)", [1, np.log(X.k) / np.log(3)]),
        ("poly(a, 2, raw=TRUE)", [1, a, a**2]),
        ("(1 + a)", [1, a]),
    ],
)
def test_a_formula_has_the_columns_that_r_gives_it(formula, columns):
    design = np.column_stack([np.broadcast_to(column, 300) for column in columns]) * 1.0
    plain = OccupancyMLE("0 + " + " + ".join(f"x{j}" for j in range(len(columns))))
    plain.fit(design, Y)
    model = OccupancyMLE(formula).fit(X, Y)
    assert_allclose(model.predict(X), plain.predict(design), atol=1e-7)
    assert model.predict(X[7:8]) == pytest.approx(plain.predict(design)[7])
    if formula != "L + L:a":
        assert_allclose(model.params_, plain.params_, atol=1e-6)


@pytest.mark.parametrize("kind", [bool, "boolean", object])
def test_a_boolean_of_any_type_or_by_visit_is_a_factor(kind):
    rain = {f"rain{t}": (X[f"wind{t % 4 + 1}"] > 0).astype(kind) for t in range(1, 5)}
    sites = X.assign(L=X["L"].astype(kind), **rain)
    model = OccupancyMLE("L:a", "rain - 1").fit(sites, Y)
    terms = ["Intercept", "L[False]:a", "L[True]:a", "rain[False]", "rain[True]"]
    assert list(model.params_.index.get_level_values("term")) == terms
    assert "L" in OccupancyMLE("L * a").fit(sites, Y).params_["occupancy"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + (-1)", "must stand alone"),
        ("(0 + a) + b", "must stand alone"),
        ("(1 + a):b", "must stand alone"),
        ("a %in% (g + L)", "single term"),
        ("I(a > 0 & L)", "each comparison in brackets"),
        ("relevel(g, ref='z')", "one of 'u', 'v', 'w'"),
        ("factor(k, levels=c(3, 5))", "level 9"),
    ],
)
def test_what_would_differ_from_r_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        OccupancyMLE(formula).fit(X, Y)


def test_a_level_that_r_would_drop_is_kept_with_a_warning():
    with pytest.warns(DataWarning, match="R would drop one.*Add g"):
        model = OccupancyMLE("a:g + M:g").fit(X, Y)
    whole = OccupancyMLE("g + a:g + M:g").fit(X, Y)
    assert model.log_likelihood_ == pytest.approx(whole.log_likelihood_)


@pytest.mark.parametrize("term", ["C(a > 9)", "np.where(a > 9, 'high', 'low')"])
def test_an_unseen_level_of_an_expression_is_an_error(term):
    with pytest.raises(ValueError, match="never saw"):
        OccupancyMLE(f"b + {term}").fit(X, Y).predict(X.assign(a=10))


@pytest.mark.parametrize(
    "names",
    [
        ("`cover %`", "`cover #`"),
        ("`a b`", "a_b"),
        ("area_m²", "area_m2"),
        ("class", "scale"),
        ("np", "lambda"),
        ("`1st`", "`_1st`"),
        ("`x:y`", "`I(z)`"),
        ("`it's`", '`a "b"`'),
        ("_variable_1_", "_weights"),
    ],
)
@pytest.mark.parametrize(
    "formula", ["scale({}) + scale({})", "I({} * {}) + g", "s(scale({}), k=5) + {}:g"]
)
def test_a_columns_name_never_matters(names, formula):
    renamed = X.rename(columns=dict(zip("ab", (name.strip("`") for name in names), strict=True)))
    model = OccupancyGAM(formula.format(*names)).fit(renamed, Y)
    expected = OccupancyGAM(formula.format("a", "b")).fit(X, Y)
    assert_allclose(model.params_, expected.params_, atol=1e-7)
    assert_allclose(model.predict(renamed), expected.predict(X), atol=1e-7)


@pytest.mark.parametrize("kind", [OccupancyMLE, lambda: VisitScaler([])])
def test_columns_matched_by_position_bring_a_warning(kind):
    frame = X[["a", "b"]]
    for fitted, given, message in [
        (frame.to_numpy(), frame[["b", "a"]], "X has feature names"),
        (frame, frame[["b", "a"]].to_numpy(), "X does not have valid feature names"),
    ]:
        model = kind().fit(fitted, Y)
        use = getattr(model, "predict", None) or model.transform
        with pytest.warns(DataWarning, match=message):
            found = use(given)
        assert not np.allclose(found, use(fitted))


def test_a_design_too_wide_to_fit_is_refused_before_it_is_built():
    y = np.random.default_rng(0).random((10_000, 2)) < 0.5
    sites = pd.DataFrame({"plot": np.arange(10_000) // 2})
    for formula in "C(plot)", "C(plot + 1)":
        with pytest.raises(ValueError, match=r"needs 4,999 columns.*limit is 2,000"):
            OccupancyMLE(formula).fit(sites, y)
    with pytest.raises(ValueError, match="'visit' has 10,000 levels"):
        OccupancyMLE("1", "visit").fit(None, y.T)


@pytest.mark.parametrize(
    ("in_r", "ours"),
    [
        ("C(habitat, sum)", "C(habitat, contr.sum)"),
        ("sin(pi * elev / 1000)", "sin(3.141592653589793 * elev / 1000)"),
        ("ifelse(elev > 1000, elev, 1000)", "np.maximum(elev, 1000)"),
        ("ifelse(elev > 1000, 'high', 'low')", "I(elev <= 1000)"),
        ("(1 | factor(region))", "(1 | region)"),
    ],
)
def test_spellings_of_r_give_the_same_model(groups, in_r, ours):
    X, y = groups
    X = X.assign(elev=1000 + 300 * X["elev"], habitat=np.resize(list("abc"), len(X)))
    first, second = (OccupancyMLE(formula, "1").fit(X, y) for formula in (in_r, ours))
    np.testing.assert_allclose(first.params_, second.params_, atol=1e-6)
    np.testing.assert_allclose(first.predict(X[:1]), second.predict(X)[:1], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("ns(elev, 3)", r"cr\(x"),
        ("cut(elev, 3)", "pandas.cut"),
        ("s(region, bs='re')", r"\(1 \| g\)"),
    ],
)
def test_other_spellings_of_r_are_answered_with_ours(groups, formula, spelling):
    with pytest.raises(ValueError, match=spelling):
        OccupancyGAM(formula, "1").fit(*groups)
