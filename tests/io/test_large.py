"""The quick way through a large file gives what the general way does."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from occusk.io import _clean, _dates, read_survey

N = 1200


def table():
    rng = np.random.default_rng(0)
    columns = {"site": np.arange(N) + 5, "elev": rng.normal(900, 300, N).round(2)}
    columns |= {
        "cover": rng.random(N),
        "soil": rng.choice(["clay", "wet, sand", "Clay", "forêt"], N),
    }
    columns |= {f"y{k}": rng.choice(["0", "1", ""], N) for k in (1, 2)}
    columns |= {f"wind{k}": rng.integers(5000, size=N) for k in (1, 2)}
    return pd.DataFrame(columns).astype(object)


def changed(column, value):
    return lambda frame: frame.assign(**{column: frame[column].mask(frame.index == 700, value)})


def with_line(line, at=700):
    return lambda text: "\n".join(np.insert(np.array(text.split("\n"), object), at, line))


def same(text):
    return text


#: A change to the table, one to its text, and whether the quick way still serves.
CASES = {
    "plain": (same, same, True),
    "windows": (same, lambda text: "\ufeffSurvey\r\n\r\n" + text.replace("\n", "\r\n"), True),
    "a late padded id": (changed("site", "007"), same, True),
    "a late gap": (changed("elev", "NA"), same, True),
    "late spaces": (changed("soil", " clay "), same, True),
    "a late word": (changed("elev", "about 900"), same, False),
    "late thousands": (changed("wind1", "1,234"), same, False),
    "a line break in a cell": (changed("soil", "wet\nsand"), same, False),
    "a blank line": (same, with_line(""), False),
    "an empty row": (same, with_line(",,,,,,,"), False),
    "a short line": (same, with_line("1,900.5,0.5,clay,1"), None),
    "a second header": (same, with_line("site,elev,cover,soil,y1,y2,wind1,wind2"), False),
    "a total": (same, lambda text: text + "Total,,,,400,400,,\n", False),
    "a bad detection": (changed("y2", "maybe"), same, True),
    "a long line": (same, with_line("1,900.5,0.5,clay,1,0,3,4,5"), False),
}


def outcome(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return *read_survey(path), [str(each.message) for each in caught]
        except ValueError as error:
            return pd.DataFrame(), pd.DataFrame(), str(error)


def check_both_ways(path, monkeypatch):
    """Return whether the quick way served."""
    tables, quick = [], _clean.clean_table
    monkeypatch.setattr(_clean, "clean_table", lambda *a: tables.append(quick(*a)) or tables[0])
    monkeypatch.setattr(_clean, "FEWEST_BYTES", 10**9)
    *general, said = outcome(path)
    monkeypatch.setattr(_clean, "FEWEST_BYTES", 0)
    *ours, also_said = outcome(path)
    assert also_said == said
    for pair in zip(ours, general, strict=True):
        pd.testing.assert_frame_equal(*pair, check_exact=True)
    return tables[0] is not None


@pytest.mark.filterwarnings("ignore:Lines .* end early")
@pytest.mark.parametrize("case", CASES)
def test_a_late_irregularity_is_not_missed(case, save, monkeypatch):
    of_table, of_text, serves = CASES[case]
    path = save(of_text(of_table(table()).to_csv(index=False, lineterminator="\n")))
    assert serves in (None, check_both_ways(path, monkeypatch))


def test_decimal_commas_and_thousands(save, monkeypatch):
    frame = table().infer_objects()
    frame["area"] = [f"{k % 9 + 1}.{k:04}"[:-1] for k in range(N)]
    assert check_both_ways(save(frame.to_csv(index=False, sep=";", decimal=",")), monkeypatch)


@pytest.mark.parametrize("zone", ["", "Z", "+02:00"])
def test_many_timestamps_are_read_as_few_are(zone):
    times = np.datetime64("2024-02-27T00:00:00") + np.timedelta64(997, "s") * np.arange(N)
    cells = np.array([f"{time}{zone}" for time in times], dtype=object)
    many, few = (_dates.parse_dates(part, bool) for part in (cells, cells[:900]))
    for name, values in vars(few).items():
        np.testing.assert_array_equal(vars(many)[name][:900], values)


@pytest.mark.parametrize("shape", [(40_000, 25), (4000, 400)])
def test_a_cell_takes_under_30_bytes(tmp_path, shape):
    cells = np.random.default_rng(0).integers(2, size=shape)
    pd.DataFrame(cells).add_prefix("y").to_csv(path := tmp_path / "a.csv", index=False)
    tracemalloc.start()
    y = read_survey(path).y
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(y, cells)
    assert peak < 30 * cells.size
