import functools
import hashlib
import threading
from dataclasses import replace
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

from ivqte import IvqteError, datasets
from ivqte.datasets import loading
from ivqte.datasets.catalogue import CATALOGUE
from tests.support import load

ROWS = {
    "k401k": 9275,
    "card": 3010,
    "nsw": 445,
    "cps": 15992,
    "jtpa": 11204,
    "card_full": 3613,
    "jobcorps": 11313,
}


@pytest.mark.parametrize("name", ROWS)
def test_each_data_set_has_its_published_size_and_its_credit(name):
    assert all(key in datasets.describe(name) for key in ("Collected by", "Cite", "Terms of use"))
    data = load(name)
    assert len(data) == ROWS[name]
    assert not {"recid", "bdate", "radate"} & set(data)


def test_a_misspelt_name():
    with pytest.raises(IvqteError, match="Did you mean 'k401k'"):
        datasets.load("401k")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up jtpa.dta on a local server, with an empty cache."""
    public = tmp_path / "public"
    public.mkdir()
    pd.DataFrame({"recid": ["a"], "earnings": [5.0]}).to_stata(
        public / "jtpa.dta", write_index=False
    )
    server = HTTPServer(
        ("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=public)
    )
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    digest = hashlib.sha256((public / "jtpa.dta").read_bytes()).hexdigest()
    url = f"http://127.0.0.1:{server.server_port}/jtpa.dta"
    monkeypatch.setitem(CATALOGUE, "jtpa", replace(CATALOGUE["jtpa"], url=url, sha256=digest))
    monkeypatch.setattr(loading, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.delenv("IVQTE_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield public / "jtpa.dta"
    server.shutdown()
    server.server_close()


def test_a_download_is_cached(served):
    assert datasets.load("jtpa").to_dict("list") == {"earnings": [5.0]}
    served.unlink()
    assert len(datasets.load("jtpa")) == 1


def test_the_named_folder_comes_before_the_download(served, monkeypatch, tmp_path):
    monkeypatch.setenv("IVQTE_DATA", str(served.parent))
    assert len(datasets.load("jtpa")) == 1
    assert not (tmp_path / "cache").exists()
    served.write_bytes(b"something else")
    with pytest.raises(IvqteError, match="SHA-256 differs"):
        datasets.load("jtpa")


def test_a_wrong_or_failed_download_says_which_file_to_put_where(served, tmp_path):
    served.write_bytes(b"something else")
    with pytest.raises(IvqteError, match="SHA-256 differs.*jtpa.dta.*IVQTE_DATA"):
        datasets.load("jtpa")
    assert not (tmp_path / "cache" / "jtpa.dta").exists()
    served.unlink()
    with pytest.raises(IvqteError, match="could not be downloaded.*jtpa.dta.*cache"):
        datasets.load("jtpa")
    with pytest.raises(IvqteError, match="no download.*jobcorps.csv.*EARNY4"):
        datasets.load("jobcorps")


def test_a_busy_server_is_asked_again(served, monkeypatch):
    answer, asked = SimpleHTTPRequestHandler.do_GET, []

    def busy_at_first(handler):
        asked.append(handler.path)
        return handler.send_error(503) if len(asked) < 3 else answer(handler)

    monkeypatch.setattr(SimpleHTTPRequestHandler, "do_GET", busy_at_first)
    monkeypatch.setattr(loading, "_PAUSES", (0, 0))
    assert len(datasets.load("jtpa")) == 1
    assert len(asked) == 3
