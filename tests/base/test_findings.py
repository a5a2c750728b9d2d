"""Findings: a kind, a statement for a journal, and a remedy for the programmer."""

import ast
import re
from typing import get_args

from ivqte import ivate, table
from ivqte.base.findings import Kind
from ivqte.first_step.checks import balance, common_support, overlap, scores, strength
from tests.support import ROOT, draw, for_calls, load, note


def test_a_remedy_shows_on_the_screen_and_stays_out_of_every_export(tmp_path):
    fit = ivate("wage ~ I(educ > 12) | nearc2 + black + smsa66", load("card"))
    (weak,) = (finding for finding in fit.findings if finding.warns)
    assert weak.kind == "first_stage"
    assert fit.warnings == (f"{weak.statement} {weak.remedy}",)
    for shown in (fit.summary(), table(fit, fit)):
        assert weak.remedy in note(shown)
        assert "band(kind" in shown._repr_html_()
        shown.save(tmp_path / "table.txt")
        saved = " ".join((tmp_path / "table.txt").read_text("utf-8").split())
        for text in (shown.to_latex(), shown.to_html(), shown.to_markdown(), shown.to_csv(), saved):
            assert "Caution: the first stage is weak" in text
            assert "band(" not in text


def test_no_statement_in_the_source_holds_python():
    calls = [
        node
        for path in (ROOT / "ivqte").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("note", "doubt")
    ]
    assert len(calls) > 60
    for call in calls:
        parts = call.args[1].values if isinstance(call.args[1], ast.JoinedStr) else call.args[1:2]
        words = " ".join(part.value for part in parts if isinstance(part, ast.Constant))
        assert not re.search(r"\w=|\w\(", words), words


def test_the_manual_explains_every_kind():
    page = (ROOT / "docs" / "inference.md").read_text("utf-8")
    assert [kind for kind in get_args(Kind) if f"`{kind}`" not in page] == []


@for_calls(lambda call: call.has_score or call.method in ("counterfactual", "2sls"))
def test_the_checks_run_once_however_many_draws_there_are(call, monkeypatch):
    ran = []
    for module, name in (
        (balance, "check"),
        (overlap, "check"),
        (common_support, "check_support"),
        (scores, "warn_if_rejected"),
        (strength, "_warn_if_weak"),
        (strength, "check_each_column"),
    ):
        monkeypatch.setattr(module, name, lambda *_, key=(module, name), **__: ran.append(key))
    keywords = {"propensity": "logit"} if call.has_score else {}
    call(draw().assign(b=lambda rows: rows.y > 1.5), vcov="bootstrap", draws=3, **keywords)
    assert len(ran) == len(set(ran)) > 0
