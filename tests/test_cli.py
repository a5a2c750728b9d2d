import signal
import subprocess
import sys

import pytest

from ivqte import cli, ivate, ivqte
from tests.support import IV, ROOT, draw


@pytest.fixture
def file(tmp_path):
    draw(weighted=True).to_csv(tmp_path / "study.csv", index=False)
    return str(tmp_path / "study.csv")


def test_the_options_reach_the_fit(file, capsys):
    options = "--method kappa --quantiles 0.25,0.5 0.75 --weights w --cluster school --format latex"
    assert cli.main([IV, file, *options.split()]) == 0
    expected = ivqte(IV, file, "kappa", [0.25, 0.5, 0.75], weights="w", cluster="school")
    assert capsys.readouterr() == (expected.summary().to_latex(), "")
    assert cli.main([IV, file, "--method", "2sls"]) == 0
    assert capsys.readouterr().out == f"{ivate(IV, file, '2sls')}\n"


def test_a_table_and_a_plot_are_saved(file, tmp_path):
    assert (
        cli.main([IV, file, "--output", str(tmp_path / "t.md"), "--plot", str(tmp_path / "p.png")])
        == 0
    )
    assert (tmp_path / "t.md").read_text() == ivqte(IV, file).summary().to_markdown()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required: formula, data"),
        (["y ~ d | z + given", "FILE"], "no column 'given'"),
        ([IV, "k401"], "Did you mean 'k401k'"),
        ([IV, "absent.csv"], "no file"),
        ([IV, "FILE", "--quantiles", "half"], "takes numbers"),
        ([IV, "FILE", "--quantiles", "50"], "write 0.5"),
        ([IV, "FILE", "--format", "latx"], "Did you mean 'latex'"),
        ([IV, "FILE", "--plot", "p.xyz"], "no figure format"),
        ([IV, "FILE", "--plot", "no/such/folder/p.png"], "cannot be written"),
        ([IV, "FILE", "--output", "FILE"], "would be overwritten"),
        (["replicate", "aai2003"], "Did you mean"),
        (["replicate", "abadie2003", "--full"], "no simulation"),
    ],
)
def test_an_error_is_one_line_and_a_nonzero_status(arguments, message, file, capsys):
    assert cli.main([file if part == "FILE" else part for part in arguments]) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert message in error


def test_replicate_prints_tables_and_a_verdict_and_saves_files(tmp_path, capsys):
    assert cli.main(["replicate", "abadie2003", "--output", str(tmp_path / "out")]) == 0
    out = capsys.readouterr().out
    assert "10,800.25" in out
    assert "234 of 236 cells agree" in out
    assert {"abadie2003_table_2.tex", "abadie2003_figure_1.png"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_stops_a_parallel_bootstrap_cleanly(file):
    command = [
        sys.executable,
        "-m",
        "ivqte",
        IV,
        file,
        "--vcov",
        "bootstrap",
        "--draws",
        "1000000",
        "--n-jobs",
        "2",
    ]

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        command, cwd=ROOT, stderr=subprocess.PIPE, preexec_fn=as_in_a_terminal
    ) as process:
        try:
            assert b"Bootstrap" in process.stderr.read(40)
            process.send_signal(signal.SIGINT)
            rest = process.communicate(timeout=60)[1].decode()
        finally:
            process.kill()
    assert process.returncode == 130
    assert rest.endswith("ivqte: error: Interrupted.\n")
    assert "Traceback" not in rest
