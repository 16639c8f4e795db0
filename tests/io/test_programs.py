import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from occusk.exceptions import DataWarning

PAO = (
    "2\t2\n0\t1\n1\t-\n1\ndepth\n0.5\n2\n1\nObs1\n1\t2\n3\t-\n2\nFrogs\nnorth\nsouth\n1-1\n1-2\n0\n"
)


def test_a_frequency_is_that_many_sites(read):
    X, y = read(
        "/* two;\nlines **/\n01. 2 0.5; 110 0 1.5;\n000 1\n 2.5 ;", "a.inp", names=["depth"]
    )
    assert_array_equal(y, [[0, 1, nan], [0, 1, nan], [0, 0, 0]])
    assert X.depth.tolist() == [0.5, 0.5, 2.5]


def test_comments_on_the_records_are_site_ids(read):
    assert list(read("/* Frogs */\n/* b */ 01 1;\n/* a */ 10 1;", "a.INP").y.index) == ["b", "a"]


def test_groups_must_be_told_from_covariates(read):
    text = "01 2 1;\n11 0 1;"
    with pytest.raises(ValueError, match="n_groups="):
        read(text, "a.inp")
    X, y = read(text, "a.inp", n_groups=2)
    assert X.group.tolist() == ["group1", "group1", "group2", "group2"]
    assert y.y1.tolist() == [0, 0, 0, 1]


def test_a_pao_file_brings_its_covariates_and_site_names(read):
    survey = read(PAO, "a.pao")
    assert survey.visit_covariates == {"Obs1": ["Obs1_1", "Obs1_2"]}
    assert_array_equal(survey.X.loc[["north", "south"]], [[0.5, 1, 2], [2, 3, nan]])
    assert list(read(PAO.replace("Frogs", ""), "a.pao").X.index) == ["north", "south"]


def test_several_seasons_are_reported(read):
    with pytest.warns(DataWarning, match="seasons"):
        read(PAO.replace("2\nFrogs", "1\nFrogs"), "a.pao")


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("01 1;\n10 1", "a.inp", "line 2 .* semicolon"),
        ("01 1;\n10 1\n11 1;", "a.inp", "line 2 .* 4 fields"),
        ("01 1;\n101 1;", "a.inp", "'01' on line 1 .* 2 visits"),
        ("01 -1;", "a.inp", "frequency on line 1"),
        ("0A 1;", "a.inp", "visit 2 on line 1 .* 'A'"),
        ("/* open\n01 1;", "a.inp", "not closed"),
        ("3\t2\n0\t1\n", "a.pao", "ends before"),
        (PAO.replace("2\t2", "3\t2"), "a.pao", "Line 4"),
        ("site,y1\n", "a.pao", "numbers of sites and surveys"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(read, text, name, message):
    with pytest.raises(ValueError, match=message):
        read(text, name)
