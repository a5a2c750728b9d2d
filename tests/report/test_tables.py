import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

from ivqte import IvqteError, describe, ivate, ivqte, table
from ivqte.report import numbers
from tests.support import IV, QUARTILES, draw, note

AWKWARD = ["a_b & 5% of $x", "<script>|#\\{~^", "=SUM(A1)", "[*é τ 工资]"]


@pytest.fixture(scope="module")
def fits():
    data = draw().assign(y=lambda rows: 5000 * rows.y, x1=lambda rows: 1e5 * rows.x1)
    return {"2SLS": ivate(IV, data, "2sls"), "QTE": ivqte(IV, data, "kappa", QUARTILES)}


@pytest.fixture(scope="module")
def awkward():
    data = draw().rename(columns=dict(zip(["y", "d", "x1", "x2"], AWKWARD, strict=True)))
    y, d, x1, x2 = (f"`{name}`" for name in AWKWARD)
    fit = ivqte(f"{y} ~ {d} | z + {x1} + {x2}", data, "kappa", QUARTILES)
    return [
        fit.summary(title=AWKWARD[0], stars=True),
        table(
            {AWKWARD[3]: {AWKWARD[1]: fit}},
            extra={AWKWARD[2]: ["-x", -1.5, None]},
            notes=AWKWARD[0],
        ),
        describe(data, AWKWARD, by=AWKWARD[1]),
    ]


def test_a_summary_has_the_journals_parts(fits):
    lines = str(fits["QTE"].summary()).splitlines()
    assert [line.strip() for line in lines[:2]] == [
        "Conditional Quantile Treatment Effects",
        "Dependent variable: y",
    ]
    assert lines[5].split() == ["0.25", "0.50", "0.75"]
    rows = fits["QTE"].tidy().query("term == 'd'")
    assert lines[7].split() == ["d", *(f"{value:,.0f}" for value in rows.estimate)]
    assert lines[8].split() == [f"({value:,.0f})" for value in rows.std_error]
    assert "compliers, by kappa weighting, on 600 observations" in note(fits["QTE"])
    assert "The treatment is d. The instrument is z. The controls are x1 and x2." in note(
        fits["QTE"]
    )
    assert "*" not in repr(fits["QTE"])
    assert "***" in str(fits["QTE"].summary(stars=True))


def test_decimal_points_line_up_and_each_row_has_its_own_digits(fits):
    lines = str(fits["2SLS"].summary()).splitlines()[5:13]
    points = {re.search(r"\d(?=\.|\)|$)", line[10:]).end() for line in lines}
    assert len(points) == 1
    assert re.search(r"0\.\d{5}$", lines[2])


def test_numbers():
    assert [numbers.show(value, 1) for value in (-0.01, 1234.56, np.nan, 3e15)] == [
        "0.0",
        "1,234.6",
        "n/a",
        "3.000e+15",
    ]
    assert numbers.show_nonzero(0.0003, 2) == "0.0003"
    assert numbers.quantile_labels(np.array([0.025, 0.5])) == ["0.025", "0.500"]


@pytest.mark.parametrize("method", ["weighting", "kappa"])
def test_81_quantiles_fit_on_a_page(method):
    fit = ivqte(IV, draw(2000), method, np.arange(10, 91) / 100)
    text = str(fit)
    assert max(map(len, text.splitlines())) < 100
    assert len(text.splitlines()) < 60
    assert all(f"{tau:.2f}" in text for tau in fit.params["d"].index)


def test_panels_rows_labels_and_extra_rows(fits):
    shown = table(
        {"A. Men": fits, "B. Women": fits},
        rows=["d", "Twice", "Fixed", "Observations"],
        labels={"d": "Training"},
        extra={"Twice": lambda fit: 2 * fit.params["d"], "Fixed": {"B. Women": [1, None, "x", 2]}},
    )
    rows = list(csv.reader(io.StringIO(shown.to_csv())))
    assert rows[1] == ["", "2SLS", "QTE 0.25", "QTE 0.50", "QTE 0.75"]
    assert [row[0] for row in rows[2:9]] == [
        "A. Men",
        "Training",
        "",
        "Twice",
        "Fixed",
        "Observations",
        "B. Women",
    ]
    assert rows[5][1] == f"{2 * fits['2SLS'].params['d']:,.0f}"
    assert rows[12][1:] == ["1", "", "x", "2"]


def test_bad_tables(fits):
    for call, message in [
        (lambda: table(fits, rows=["x11"]), "Did you mean"),
        (lambda: table(fits, extra={"Row": [1]}), "1 value for 4 columns"),
        (lambda: table({"A": fits, "B": [fits["2SLS"]]}), "different columns"),
        (lambda: table("fit"), "not a str"),
        (lambda: table(), "no fits"),
        (lambda: table(fits).save("table.odt"), "names no table format"),
    ]:
        with pytest.raises(IvqteError, match=message):
            call()


def test_saving_goes_by_the_extension(fits, tmp_path):
    shown = table(fits)
    for extension, content in {
        "txt": str(shown),
        "tex": shown.to_latex(),
        "html": shown.to_html(),
        "md": shown.to_markdown(),
        "csv": shown.to_csv(),
    }.items():
        shown.save(tmp_path / f"t.{extension}")
        assert content in (tmp_path / f"t.{extension}").read_text(encoding="utf-8-sig")


def test_text_stays_text(awkward):
    for shown in awkward:
        html = ElementTree.fromstring(shown.to_html())
        assert AWKWARD[1] in "".join(html.itertext())
        assert not re.search(r"color:(?!inherit)|background:(?!transparent)", shown.to_html())
        rows = [line for line in shown.to_markdown().splitlines() if line.startswith("|")]
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1
        assert "<script>" not in shown.to_markdown()
        assert r"a\_b \& 5\% of \$x" in shown.to_latex()
        assert "'=SUM(A1)" in shown.to_csv()
    assert "'-x,-1.50," in awkward[1].to_csv()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_with_booktabs_alone(awkward, fits, tmp_path):
    many = ivqte(IV, draw(outcome="zeros"), quantiles=np.arange(10, 91) / 100).summary()
    body = "\n\\clearpage\n".join(shown.to_latex() for shown in (*awkward, table(fits), many))
    document = f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\\end{{document}}"
    (tmp_path / "t.tex").write_text(document, encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert run.returncode == 0, run.stdout[-1500:]


def test_maketables_reads_a_result(fits):
    maketables = pytest.importorskip("maketables")
    latex = maketables.ETable(list(fits.values())).make(type="tex")
    assert "d (0.25)" in latex
    assert "600" in latex
    assert fits["2SLS"].__maketables_coef_table__.b.tolist() == fits["2SLS"].params.tolist()
