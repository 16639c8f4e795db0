"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests import released

RELEASES = sorted((Path(__file__).parent / "data").glob("released_*.json"))
#: Defaults that gave wrong results, and were corrected.
CORRECTED = {("occusk.SpatialOccupancy", "tau_prior"), ("occusk.PenalizedOccupancyCV", "alphas")}
#: Defaults that are spelled anew, and mean what they did for every model that a release could fit.
RESPELLED = {("occusk.BayesianOccupancy.to_arviz", "log_likelihood")}


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_every_name_takes_the_arguments_that_it_took(release):
    today = released.signatures()
    assert release["signatures"].keys() - today.keys() == set()
    for name, old in release["signatures"].items():
        new = {argument[0]: argument for argument in today[name] or ()}
        for place, (argument, kind, default) in enumerate(old or ()):
            _, new_kind, new_default = new.pop(argument)
            assert kind == new_kind or kind == "KEYWORD_ONLY", (name, argument)
            assert "POSITIONAL" not in kind or today[name][place][0] == argument, (name, argument)
            changed = (name, argument) in CORRECTED | RESPELLED
            assert default in (None, new_default) or changed, (name, argument)
        assert [added for added in new if new[added][2] is None] == [], name


def test_every_flag_is_still_there(release):
    today = released.flags()
    for command, flags in release["flags"].items():
        assert flags.items() - today[command].items() == set()


def test_fits_have_the_same_attributes_labels_and_values(release):
    today = released.fits()
    for name, old in release["fits"].items():
        assert set(old["attributes"]) <= set(today[name]["attributes"]), name
        assert set(old["columns"]) <= set(today[name]["columns"]), name
        assert old["terms"] == today[name]["terms"], name
        assert_allclose(today[name].get("values", []), old.get("values", []), 1e-5, err_msg=name)


@pytest.mark.filterwarnings("ignore:The approximation is too narrow")
def test_tools_give_the_same_results(release):
    today = released.tools()
    for name, old in release["tools"].items():
        assert_allclose(today[name], old, rtol=1e-5, err_msg=name)
