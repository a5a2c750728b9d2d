"""A save never harms the data, and one that fails leaves the old file whole."""

import os

import numpy as np
import pytest

from ivqte import IvqteError, describe, ivate, read_data, table
from ivqte.cli import main
from tests.support import draw

TABLES = ["txt", "tex", "html", "md", "csv", "docx", "xlsx"]


def _full_disk(*_):
    raise OSError(28, "No space left on device")


@pytest.fixture(scope="module")
def fit():
    return ivate("y ~ d", draw())


@pytest.mark.parametrize("failing", ["fsync", "replace"])
@pytest.mark.parametrize("suffix", [*TABLES, "png", "pdf", "svg"])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, capsys, suffix, failing):
    (old := tmp_path / f"old.{suffix}").write_bytes(b"before")
    monkeypatch.setattr(os, failing, _full_disk)
    flag = "--output" if suffix in TABLES else "--plot"
    assert main(["re78 ~ treat", "nsw", "--quantiles", "0.7", "0.8", flag, str(old)]) == 2
    assert "No space left" in capsys.readouterr().err
    assert [(each, each.read_bytes()) for each in tmp_path.iterdir()] == [(old, b"before")]


@pytest.mark.parametrize("suffix", TABLES)
def test_a_write_that_the_system_cuts_short_leaves_the_old_file(fit, tmp_path, suffix):
    resource = pytest.importorskip("resource")
    fit.summary().save(old := tmp_path / f"old.{suffix}")
    before, limits = old.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(IvqteError, match="cannot be written"):
            fit.summary(title="Another").save(old)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("suffix", ["txt", "html", "csv"])
def test_text_that_cannot_be_encoded_leaves_the_old_file(fit, tmp_path, suffix):
    (old := tmp_path / f"old.{suffix}").write_bytes(b"before")
    with pytest.raises(IvqteError, match="cannot be written"):
        fit.summary(title="\udce9").save(old)
    assert old.read_bytes() == b"before"


def test_the_data_is_spared_however_its_path_is_spelled(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    draw().to_csv(data := tmp_path / "data.csv", index=False)
    before = data.read_bytes()
    (tmp_path / "soft.csv").symlink_to(data)
    os.link(data, tmp_path / "hard.csv")
    for name in (
        "~/data.csv",
        "./data.csv",
        "soft.csv",
        "hard.csv",
        f"../{tmp_path.name}/data.csv",
    ):
        assert main(["y ~ d", "~/data.csv", "--mean", f"--output={name}"]) == 2
        with pytest.raises(IvqteError, match="holds the data"):
            describe(read_data(data), "y").save(name)
    assert data.read_bytes() == before
    assert main(["y ~ d", "data.csv", "--plot=~/effect.png"]) == 0
    assert (tmp_path / "effect.png").exists()


def test_a_save_follows_a_link_and_keeps_the_files_permissions(fit, tmp_path):
    (real := tmp_path / "real.tex").touch(0o640)
    (link := tmp_path / "link.tex").symlink_to(real)
    fit.summary().save(link)
    assert link.is_symlink()
    assert (real.stat().st_mode & 0o777, "tabular" in real.read_text()) == (0o640, True)


@pytest.mark.parametrize("down", ["terms", "fits"])
def test_names_stay_as_typed(fit, down):
    names = ["09:00", "1:1 matching", "f(x)[1]", "I(a*b)"]
    shown = table({names[0]: {names[1]: fit, names[2]: fit}}, extra={names[3]: [1, 2]}, down=down)
    assert all(name in shown.to_csv() for name in names)
    data = draw().assign(shift=lambda r: np.where(r.x2, "09:00", "17:30"))
    for each in (
        ivate("y ~ d", data, by="shift").summary(down=down),
        ivate("y ~ d + shift", data, "ols").summary(),
        describe(data, "y", by="shift"),
    ):
        assert "17:30" in each.to_csv()


def test_a_level_in_single_precision_is_shown_as_it_was_typed():
    data = draw().assign(dose=lambda r: (0.1 + 0.1 * r.x2).astype("float32"))
    for shown in (
        ivate("y ~ d + C(dose)", data, "ols").summary(),
        ivate("y ~ d", data, by="dose").summary(),
    ):
        assert "0.2" in shown.to_csv()
        assert "0.2000000" not in str(shown) + shown.to_csv()


def test_a_note_is_no_list_in_markdown(fit):
    assert (
        fit.summary(notes=["1. First", "- Second"])
        .to_markdown()
        .endswith("1\\. First\n\n\\- Second\n")
    )


def test_a_saved_table_may_be_read_back_but_data_in_its_place_is_spared(fit, tmp_path):
    shown, path = fit.summary(notes=False), tmp_path / "t.csv"
    shown.save(path)
    read_data(path, header=3)
    shown.save(path)
    draw().to_csv(path)
    with pytest.raises(IvqteError, match="holds the data"):
        ivate("y ~ d", path).summary().save(path)
