"""The loader runs no code from a file, and refuses a damaged one quickly and clearly."""

import contextlib
import io
import json
import pickle
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from occusk import load
from occusk._storage.archive import pack, unpack
from occusk.datasets import make_survey
from tests.storage.fuzzing import outcomes

FOLDER = Path(__file__).with_name("version_1")


def rewritten(kind, change, tmp_path):
    """Change the text of a file's model, and give the file a correct checksum again."""
    document, attachments = unpack(FOLDER / f"{kind}.occusk", np.inf)
    text = json.dumps(document)
    assert change(text) != text
    (path := tmp_path / "model.occusk").write_bytes(pack(json.loads(change(text)), attachments, {}))
    return path


def zipped(members, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "model.occusk", "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def members_of(kind):
    with zipfile.ZipFile(FOLDER / f"{kind}.occusk") as file:
        return {name: file.read(name) for name in file.namelist()}


CODE = [
    "I(__import__('pathlib').Path('ran').touch())",
    "I(np.save('ran', wind))",
    "I(wind.to_csv('ran'))",
    "I(np.lib.npyio.save('ran', wind))",
    "I([open('ran', 'w') for _ in wind])",
    "C(wind, open('ran', 'w'))",
    "C(wind, [eval][0])",
    "s(open('ran', 'w'))",
    "gp(wind, elev, by=open('ran', 'w'))",
    "offset(open('ran', 'w'))",
    "(open('ran', 'w') | wind)",
    "{open('ran', 'w')}",
    "scale(wind, _state=1)",
    "scale(wind, '\" + 1 + \"')",
]


@pytest.mark.parametrize("code", CODE)
def test_a_formula_from_a_file_is_checked_before_it_is_evaluated(code, tmp_path):
    written = json.dumps(code)
    with contextlib.chdir(tmp_path):
        in_terms = rewritten("transforms", lambda t: t.replace('"scale(wind)"', written), tmp_path)
        with pytest.raises(ValueError, match=r"Cannot load .* a saved formula may not have"):
            load(in_terms)
        argument = '"detection": "wind"', f'"detection": {written}'
        model = load(rewritten("mle", lambda text: text.replace(*argument), tmp_path))
        with pytest.raises(ValueError, match="a saved formula may not have"):
            pickle.loads(pickle.dumps(clone(model))).fit(*make_survey(30, random_state=0))
    assert not list(tmp_path.glob("ran*"))


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("mle", '"class": "OccupancyMLE"', '"class": "os.system"', "os.system"),
        ("mle", '"class": "OccupancyMLE"', '"custom": "system"', r"custom=\[system\]"),
        ("mle", '"n_iter_"', '"predict"', "no attribute predict"),
        ("pipeline", '"memory": null', '"memory": "folder"', "names a cache"),
        ("bayesian_field", '"name": "lognorm"', '"name": "describe"', "not a distribution"),
    ],
)
def test_a_file_cannot_name_code(kind, old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        load(rewritten(kind, lambda text: text.replace(old, new), tmp_path))


def test_skops_is_not_told_to_trust_what_a_file_names(tmp_path):
    import skops.io
    from sklearn.preprocessing import FunctionTransformer

    document, attachments = unpack(FOLDER / "pipeline.occusk", np.inf)
    name = next(name for name in attachments.members if name.endswith(".skops"))
    attachments.members[name] = skops.io.dumps(FunctionTransformer(json.loads))
    (path := tmp_path / "model.occusk").write_bytes(pack(document, attachments, {}))
    with pytest.raises(ValueError, match=r"'json.loads', which is not known to be safe"):
        load(path)


def test_each_kind_of_wrong_file_has_its_own_refusal(tmp_path):
    good, array = members_of("mle"), io.BytesIO()
    newer = good["manifest.json"].replace(b'"format_version": 1', b'"format_version": 2')
    for members, message in [
        (good | {"manifest.json": newer}, "format version 2.*Upgrade occusk"),
        (good | {"model.json": good["model.json"].replace(b"0.", b"1.", 1)}, "has been altered"),
        (good | {"extra": b""}, "has been altered"),
        (good | {"data/0.npy": bytes(20_000_000)}, "which no saved model does"),
        ({"word/document.xml": b""}, "a zip file, but not a model"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(zipped(members, tmp_path))
    with pytest.raises(ValueError, match="above max_megabytes"):
        load(FOLDER / "mle.occusk", max_megabytes=0.001)
    for content, message in [
        (pickle.dumps(1), "a pickle"),
        (b"", "not a model"),
        (b"PK\3\4", "cut short"),
    ]:
        (path := tmp_path / "other").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)
    document, attachments = unpack(FOLDER / "field.occusk", np.inf)
    np.save(array, np.array([None]), allow_pickle=True)
    attachments.members["data/0.npy"] = array.getvalue()
    path.write_bytes(pack(document, attachments, {}))
    with pytest.raises(ValueError, match="not a plain array"):
        load(path)


def test_fuzzing_gives_only_clear_errors_in_little_memory(tmp_path):
    """benchmarks/study_loading.py runs many more, under a cap on time too."""
    paths = [
        FOLDER / f"{kind}.occusk" for kind in ("transforms", "sources", "icar", "royle_nichols")
    ]
    for path in paths:
        load(path)
    tracemalloc.start()
    try:
        found = list(outcomes(paths, 160, tmp_path))
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert sum(outcome == "refused" for _, outcome in found) > 80
    assert ("bytes", "loaded") not in found
