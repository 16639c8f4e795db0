"""Random surveys, written in every supported form and read again."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from occusk.io import read_survey

NEW_YEAR = datetime.date(2022, 12, 31)


class Sample:
    """A random survey, and a random way of spelling it."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        n_sites, self.n_visits = rng.integers(4, 15), int(rng.choice([2, 3, 5, 12]))
        shape = n_sites, self.n_visits
        made = rng.random(shape) > 0.2
        made[0] = True
        made[np.arange(n_sites), rng.integers(self.n_visits, size=n_sites)] = True
        self.y = np.where(made, rng.integers(2, size=shape), np.nan)
        self.y[0, :2] = 0, 1
        numbers = rng.permutation(90)[:n_sites] + 2
        kind = self.pick([int, "{:03}".format, "étang {}".format])
        self.ids = [kind(k) for k in numbers]
        self.elev = rng.normal(0, 900, n_sites).round(2)
        self.habitat = rng.choice(["forêt", "wet, open", 'the "moor"', "a;b"], n_sites).tolist()
        self.day = np.where(made, rng.integers(100, 200, shape), np.nan)
        self.day[0, :2] = 115, 150  # 25 April shows the order of day and month.
        self.missing = self.pick(["", "-", ".", "NA"])
        self.words = self.pick([(0, 1), ("no", "yes"), ("FALSE", "TRUE"), (False, True)])

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def detection(self, value):
        return self.missing if np.isnan(value) else self.words[int(value)]

    def date(self, day):
        return self.missing if np.isnan(day) else NEW_YEAR + datetime.timedelta(day)

    def history(self, row):
        return "".join("." if np.isnan(value) else str(int(value)) for value in row)

    def numbered(self, stem):
        joint = self.pick(["", "_", ".", " "])
        return [f"{stem}{joint}{k + 1}" for k in range(self.n_visits)]

    def table(self, layout):
        """Return the header and the rows, with the site id first."""
        sites = list(zip(self.ids, self.elev, self.habitat, self.y, self.day, strict=True))
        if layout == "long":
            rows = [
                [*site, k + 1, self.detection(y[k]), self.date(day[k])]
                for *site, y, day in sites
                for k in self.rng.permutation(self.n_visits).tolist()
                if not np.isnan(y[k]) or self.rng.random() < 0.5
            ]
            return ["site", "elev", "habitat", "visit", "detected", "date"], rows
        packed = layout == "history"
        visits = ["history"] if packed else self.numbered(self.pick(["y", "visit", "frog"]))
        rows = [
            [
                *site,
                *([self.history(y)] if packed else map(self.detection, y)),
                *map(self.date, day),
            ]
            for *site, y, day in sites
        ]
        return ["site", "elev", "habitat", *visits, *self.numbered("date")], rows

    def untidy(self, header, rows):
        case, order = self.pick([str, str.upper, str.title]), self.rng.permutation(len(header))
        rows = [[row[k] for k in order] for row in [list(map(case, header)), *rows]]
        rows.insert(self.rng.integers(1, len(rows)), [])
        margin = self.pick([[], [""]])
        return self.pick([[], [["Survey of 2023"], []]]) + [margin + row + margin for row in rows]

    def save_text(self, rows, path):
        mark = self.pick(".,")
        dates = self.pick(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y"])

        def spell(value):
            if isinstance(value, datetime.date):
                return value.strftime(dates)
            return str(value).replace(".", mark) if isinstance(value, float) else value

        text = io.StringIO()
        writer = csv.writer(
            text,
            delimiter=self.pick(",;\t"),
            lineterminator=self.pick(["\n", "\r\n", "\r"]),
            quoting=self.pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        )
        writer.writerows(map(spell, row) for row in rows)
        encoding = self.pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        path.write_bytes(text.getvalue().encode(encoding))
        return path

    def check(self, survey):
        X = survey.X.rename(columns=str.lower)
        assert list(X.index) == list(survey.y.index) == self.ids
        assert_array_equal(survey.y, self.y)
        assert_array_equal(X.elev, self.elev)
        assert X.habitat.tolist() == self.habitat
        [dates] = survey.visit_covariates.values()
        assert_array_equal(survey.X[dates], self.day)
        assert X.shape[1] == 2 + self.n_visits


def save_workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("layout", ["wide", "history", "long"])
@pytest.mark.parametrize("seed", range(30))
def test_text_files_are_read_back(tmp_path, layout, seed):
    sample = Sample(seed)
    rows = sample.untidy(*sample.table(layout))
    sample.check(read_survey(sample.save_text(rows, tmp_path / "a.csv")))


@pytest.mark.parametrize("layout", ["wide", "history", "long"])
@pytest.mark.parametrize("seed", range(6))
def test_workbooks_are_read_back(tmp_path, layout, seed):
    sample = Sample(seed)
    rows = sample.untidy(*sample.table(layout))
    sample.check(read_survey(save_workbook(tmp_path / "a.xlsx", survey=rows)))


@pytest.mark.parametrize("layout", ["wide", "history", "long"])
@pytest.mark.parametrize("seed", range(4))
def test_covariates_in_another_file_or_sheet_are_read_back(tmp_path, layout, seed):
    sample = Sample(seed)
    header, rows = sample.table(layout)
    visits = sample.untidy([header[0], *header[3:]], [[row[0], *row[3:]] for row in rows])
    sites = sample.untidy(header[:3], list({row[0]: row[:3] for row in rows[::-1]}.values()))
    second = sample.save_text(sites, tmp_path / "b.csv")
    sample.check(read_survey(sample.save_text(visits, tmp_path / "a.csv"), covariates=second))
    sample.check(read_survey(save_workbook(tmp_path / "a.xlsx", sites=sites, visits=visits)))


@pytest.mark.parametrize("seed", range(30))
def test_files_without_a_header_are_read_back(tmp_path, seed):
    sample = Sample(seed)
    rows = [[sample.history(y)] if seed % 3 == 0 else [*map(sample.detection, y)] for y in sample.y]
    if seed % 2:
        rows = [[site, *row] for site, row in zip(sample.ids, rows, strict=True)]
    X, y = read_survey(sample.save_text(rows, tmp_path / "a.txt"))
    assert_array_equal(y, sample.y)
    assert list(X.index) == (sample.ids if seed % 2 else list(range(len(y))))


@pytest.mark.parametrize("seed", range(10))
def test_inp_files_are_read_back(read, seed):
    sample = Sample(seed)
    counts = sample.rng.integers(1, 4, len(sample.y))
    records = zip(map(sample.history, sample.y), counts, sample.elev, strict=True)
    gap, end = sample.pick([" ", "\t", "   "]), sample.pick([";\n", " ;\r\n", "; /* a; b */\n"])
    X, y = read("".join(gap.join(map(str, record)) + end for record in records), "a.inp")
    assert_array_equal(y, sample.y.repeat(counts, axis=0))
    assert_array_equal(X.cov1, sample.elev.repeat(counts))


@pytest.mark.parametrize("seed", range(10))
def test_pao_files_are_read_back(read, seed):
    sample = Sample(seed)
    gap = sample.pick(["\t", " ", ","])

    def block(values):
        return [gap.join("-" if np.isnan(v) else f"{v:g}" for v in row) for row in values]

    lines = [*block([sample.y.shape]), *block(sample.y), 2, "elev", *sample.elev, "habitat"]
    lines += [*sample.habitat, 1, "date", *block(sample.day), sample.n_visits, "Title", *sample.ids]
    sample.check(read(sample.pick(["\n", "\r\n"]).join(map(str, lines)), "a.pao"))
