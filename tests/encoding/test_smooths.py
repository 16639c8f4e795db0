import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from occusk import OccupancyMLE
from occusk._encoding import splines
from occusk._encoding.smooths import learn_term

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "x": RNG.uniform(1, 23, 60),
        "z": RNG.normal(size=60),
        "tree.height": RNG.uniform(1, 9, 60),
        "soil": RNG.choice(["clay", "sand", "loam"], 60),
        "wet": RNG.random(60) < 0.5,
        "id": np.arange(60),
    }
)
Y = RNG.random((60, 4)) < 0.5


def learn(occupancy, detection="1"):
    options = {"occupancy": occupancy, "detection": detection, "learn_basis": learn_term}
    return OccupancyMLE()._encode(X, Y, None, **options).encoder


def design(encoder, table):
    return encoder.rows(pd.DataFrame(table), "occupancy").design


@pytest.mark.parametrize(
    "term",
    [
        "s(x)",
        "s(scale(x))",
        "s(log(tree.height), k=5)",
        "s(x, cyclic=True)",
        "te(x, z, k=(4, 6), cyclic=((0, 24), False))",
        "re(soil)",
    ],
)
def test_a_row_has_the_same_value_alone_as_in_a_batch(term):
    encoder = learn(term)
    new = X.assign(x=5 * X.x - 40, z=3 * X.z)
    batch = design(encoder, pd.concat([new] * 40))
    assert np.isfinite(batch).all()
    for row in (0, 17, 59):
        assert_allclose(design(encoder, new.iloc[[row]])[0], batch[row - 60], atol=1e-12)


@pytest.mark.parametrize("term", ["s(x)", "s(x, cyclic=(0, 24))", "te(x, z, k=4)"])
def test_a_smooth_is_centred_and_identifiable_beside_the_intercept(term):
    matrix = design(learn(term), X)
    assert_allclose(matrix[:, 1:].mean(axis=0), 0, atol=1e-12)
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


def test_a_smooth_goes_on_straight_past_its_ends():
    encoder = learn("s(x)")
    for end, outwards in ((X.x.min(), -1), (X.x.max(), 1)):
        inside, at, far = design(encoder, {"x": end + outwards * np.array([-1e-4, 0, 100])})
        assert_allclose((far - at) / 100, (at - inside) / 1e-4, atol=1e-4)


def test_a_cyclic_smooth_has_no_seam():
    encoder = learn("s(x, k=8, cyclic=(0, 24))")
    hours = np.linspace(0, 24, 49)
    matrix = design(encoder, {"x": hours})
    assert_allclose(design(encoder, {"x": hours - 48}), matrix, atol=1e-8)
    assert_allclose(*design(encoder, {"x": [-1e-9, 1e-9]}), atol=1e-7)
    # A curve moved on by one knot is as rough as before.
    curve = np.random.default_rng(0).normal(size=8)
    moved = np.linalg.lstsq(matrix, design(encoder, {"x": hours + 3}) @ curve)[0]
    [shape] = encoder.designs["occupancy"].bases[0].shapes
    assert shape @ moved[1:] ** 2 == pytest.approx(shape @ curve[1:] ** 2)
    assert shape.min() > 0.1


def test_an_expression_is_the_smooth_of_its_values():
    logs = X.assign(x=np.log(X.x))
    plain = OccupancyMLE()._encode(logs, Y, None, occupancy="s(x)", learn_basis=learn_term)
    encoder = learn("s(log(x))")
    assert_allclose(design(encoder, X), plain.problem.occupancy)
    assert np.isnan(design(encoder, {"x": [0.0]})[0, 1:]).all()
    assert encoder.designs["occupancy"].names[:2] == ("Intercept", "s(log(x))[1]")


def test_the_occasion_can_be_smoothed_or_grouped():
    matrix = learn("1", "s(visit, k=4) + re(visit, lam=1)").rows(X[:1], "detection").design
    assert_allclose(np.diff(matrix[:, 1], 2), 0, atol=1e-8)
    assert_allclose(matrix[:, 4:], np.eye(4))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, df=4)", "no option 'df', only k, lam, cyclic"),
        ("s(x, z)", r"te\(x, z\)"),
        ("s(x, 5)", r"s\(x, k=15\)"),
        ("te(x)", r"Write te\(x, z\)"),
        ("te(x, 5)", "not one covariate"),
        ("s(poly(x, 2))", "not one covariate"),
        ("s(x, k=3)", r"at least 4.*poly\(x, 2\)"),
        ("s(x, k=int('5'))", "as a plain number"),
        ("te(x, z, k=40)", "smaller k"),
        ("te(x, z, k=(4, 5, 6))", "one for each covariate"),
        ("s(x, lam=-1)", "lam must be"),
        ("s(x, cyclic=24)", r"\(0, 24\)"),
        ("s(x, cyclic=(24, 0))", r"\(0, 24\)"),
        ("s(log(z))", "not finite"),
        ("s(soil)", r"re\(soil\)"),
        ("s(wet)", "fewer than three distinct values"),
        ("re(id, lam=1)", "60 distinct values in 60 rows"),
        ("re(C(soil))", "one column of groups"),
        ("re(soil, k=4)", "only lam"),
        ("s(x) + s(x, k=5)", "one name"),
    ],
)
def test_a_bad_term_is_refused_with_the_way_out(term, message):
    with pytest.raises(ValueError, match=message):
        learn(term)


@pytest.mark.parametrize("size", [4, 5, 10, 23])
@pytest.mark.parametrize("cyclic", [False, True])
def test_scipy_gives_the_splines_and_penalty_of_pygam(size, cyclic, monkeypatch):
    pygam = pytest.importorskip("pygam", "0.12")
    place = np.concatenate([np.linspace(-0.7, 1.9, 201), [0, 1, 0.5]])
    assert splines.has_pygam()
    theirs = splines.basis(place, size, cyclic)
    monkeypatch.setattr(splines, "has_pygam", lambda: False)
    np.testing.assert_allclose(splines.basis(place, size, cyclic), theirs, atol=1e-11)
    expected = pygam.penalties.derivative(size, None).toarray()
    np.testing.assert_array_equal(splines.penalty(size, False), expected)
