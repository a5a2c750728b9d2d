"""Every example in the README, the docs and the notebooks runs, and says what the package says."""

import inspect
import re
import shlex

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import ivqte
from ivqte import cli
from tests.support import ROOT, draw, load

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "vignettes").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    plt.close("all")
    printed = capsys.readouterr().out
    assert all(output in printed for output in blocks(page, "text"))
    for command in re.findall(r"(?:^|python -m )ivqte (.*)", "".join(blocks(page, "sh")), re.M):
        assert cli.main(shlex.split(command)) == 0
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ]


def test_every_translated_call_runs():
    rows = (ROOT / "docs" / "coming-from.md").read_text(encoding="utf-8")
    calls = re.findall(r"\| `(iv(?:qte|ate)\(\".*)` \| (?:un)?checked", rows)
    data = draw(1000).assign(
        x=lambda r: r.x1, g=lambda r: r.x2, b=lambda r: r.y > 1.5, w=1.0, n=2, id=lambda r: r.school
    )
    assert len(calls) == rows.count("\n| ") - 2 * rows.count("\n| --- ") > 20
    for call in calls:
        assert "0." in str(eval(call.replace(r"\|", "|"), {**vars(ivqte), "df": data}))


def test_the_readmes_test_command_is_the_one_that_ci_runs():
    (command,) = (
        line for block in blocks(PAGES[0], "sh") for line in block.splitlines() if "pytest" in line
    )
    script = (ROOT / ".ci" / "run").read_text().splitlines()
    assert all(step in script for step in command.split(" && "))


def test_every_public_name_has_an_example_and_a_place_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in ivqte.__all__:
        assert ">>>" in inspect.getdoc(getattr(ivqte, name)), name
        assert f"`{name}`" in page


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_executed_and_executes_again(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code)
    for name in notebook.metadata.get("datasets", []):
        load(name)
    assert not re.search(
        r"ivqte\.\w+ import|import ivqte\.|\._", "".join(cell.source for cell in code)
    )
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert not [
        out
        for cell in code
        for out in cell.outputs
        if out.get("name") == "stderr" and "Warning" in out.text
    ]
