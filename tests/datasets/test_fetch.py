"""Downloads, from a server on loopback that holds made-up files."""

import functools
import hashlib
import http.server
import threading
from pathlib import Path

import pandas as pd
import pytest

from occusk.datasets import _catalog, _download, fetch_survey, list_surveys

pytest.importorskip("pooch")
rdata = pytest.importorskip("rdata")


class Handler(http.server.BaseHTTPRequestHandler):
    def __init__(self, served, *arguments):
        self.served = served
        super().__init__(*arguments)

    def do_GET(self):
        self.served["paths"].append(self.path)
        self.send_response(self.served["status"])
        self.send_header("Content-Length", str(self.served["length"]))
        self.end_headers()
        self.wfile.write(self.served["body"])

    def log_message(self, *_):
        pass


@pytest.fixture
def served(monkeypatch, tmp_path_factory):
    file = tmp_path_factory.mktemp("source") / "made_up.rda"
    table = pd.DataFrame({"ele": [300.0, 900, 500], "y1": [0.0, 3, 1], "y2": [0.0, 0, 2]})
    rdata.write_rda(file, {"made_up": table})
    body = file.read_bytes()
    state = {"body": body, "length": len(body), "status": 200, "paths": []}
    entry = _catalog.SURVEYS["crossbill"]._replace(
        file=file.name, sha256=hashlib.sha256(body).hexdigest(), size=(1, 3, 1, 2)
    )
    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, state))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setitem(_catalog.SURVEYS, "made_up", entry)
    monkeypatch.setattr(_download, "_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield state
    server.shutdown()
    server.server_close()


def test_a_survey_is_downloaded_once_and_tidied(served, tmp_path, monkeypatch):
    monkeypatch.setenv("OCCUSK_DATA", str(tmp_path / "new" / "home"))
    assert not list_surveys().loc["made_up", "downloaded"]
    for _ in range(2):
        survey = fetch_survey("made_up")
    assert served["paths"] == [f"/{_catalog._UNMARKED}/data/made_up.rda"]
    assert survey.X["elev"].tolist() == [300, 900, 500]
    assert survey.y.to_numpy().tolist() == [[0, 0], [1, 0], [1, 1]]
    assert "Schmid" in survey.citation
    assert list_surveys().loc["made_up", "downloaded"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda body: {"status": 404}, "404"),
        (lambda body: {"body": body[:50]}, "Incomplete|checksum"),
        (lambda body: {"body": body[:-1] + b"!"}, "checksum is wrong"),
    ],
    ids=["failed", "cut", "altered"],
)
def test_a_bad_download_leaves_nothing_and_says_what_to_do(served, tmp_path, change, cause):
    served |= change(served["body"])
    with pytest.raises(OSError, match=rf"(?s)({cause}).*by hand, save http.*made_up.rda as "):
        fetch_survey("made_up", data_home=tmp_path / "new" / "home")
    assert list(tmp_path.iterdir()) == []


def test_a_wrong_file_in_place_is_refused_and_kept(served, tmp_path):
    Path(tmp_path, "made_up.rda").write_text("mine")
    with pytest.raises(OSError, match="SHA-256"):
        fetch_survey("made_up", data_home=tmp_path)
    assert Path(tmp_path, "made_up.rda").read_text() == "mine"
    with pytest.raises(FileNotFoundError, match="by hand"):
        fetch_survey("made_up", data_home=tmp_path / "other", download_if_missing=False)
    assert served["paths"] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"season": 2015}, "one season"), ({"counts": True}, "no counts"), ({"name": "x"}, "one of")],
)
def test_an_argument_that_does_not_apply_is_refused(served, tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        fetch_survey(**{"name": "made_up", "data_home": tmp_path} | arguments)
