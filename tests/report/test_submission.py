"""Tables that need no edit: their digits, arrangement, notes, and the Word and Excel files."""

import csv
import re
from functools import cache
from itertools import pairwise

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivqte import IvqteError, cli, ivate, ivqte, table
from tests.support import IV, QUARTILES, draw

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")


def cells(shown):
    return list(csv.reader(shown.to_csv().splitlines()))


def value(text):
    return float(re.sub(r"[(),*']", "", text))


def last_place(text):
    """The power of ten of the last digit that is printed."""
    digits, _, power = re.sub(r"[(),*']", "", text).partition("e")
    return int(power or 0) - len(digits.partition(".")[2])


SIZES = st.tuples(st.floats(-12, 12), st.floats(-30, 30))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.lists(SIZES, min_size=2, max_size=2), min_size=1, max_size=4),
    st.sampled_from(["terms", "quantiles", "fits"]),
)
def test_no_mix_of_scales_stars_a_zero_or_prints_idle_digits(fits, down):
    frames = [
        pd.DataFrame(
            [
                ("d", tau, t * 10**size, 10**size)
                for tau, (size, t) in zip((0.2, 0.8), fit, strict=True)
            ],
            columns=["term", "quantile", "estimate", "std_error"],
        )
        for fit in fits
    ]
    lines = cells(table(frames, stars=True, down=down, notes=False))
    pairs = [
        (above[j], text)
        for above, line in pairwise(lines)
        if not line[0] and any(above[:1])
        for j, text in enumerate(line)
        if text.startswith("(")
    ]
    assert len(pairs) == 2 * len(fits)
    for estimate, error in pairs:
        assert value(error) > 0
        assert value(estimate) != 0 or "*" not in estimate
        assert value(error) / 10.0 ** last_place(error) >= 9.5  # two figures at the least
        if last_place(estimate) < 0:  # a whole number is printed whole
            assert value(error) / 10.0 ** last_place(estimate) < 10_001


@cache
def two_scales():
    data = draw(2000).assign(big=lambda rows: 5000 * rows.y, small=lambda rows: rows.y / 40)
    return ivate("big + small ~ d | z + x1 + x2", data, cluster="school")


def test_each_outcome_has_its_own_decimals():
    (row,) = (line for line in cells(two_scales().summary(stars=True)) if line[0] == "d")
    assert re.fullmatch(r"\d,\d{3}\*\*\*", row[1])
    assert re.fullmatch(r"0\.0\d{3,4}\*\*\*", row[2])


def test_a_wide_table_breaks_between_models():
    fits = {name: ivqte(IV, draw(), quantiles=[0.2, 0.4, 0.6, 0.8]) for name in "ABC"}
    shown = table(fits, extra={"Controls": ["Yes", "No", "Yes"]})
    assert re.findall(r"\\multicolumn\{4\}\{c\}\{(\w+)\}", shown.to_latex()) == [
        "A", "B", "Yes", "No", "600", "600", "C", "Yes", "600",
    ]  # fmt: skip


def test_an_export_names_the_clusters_and_holds_no_python():
    data = draw(1000).assign(g=lambda rows: rows.index % 3)
    data.attrs["variable_labels"] = {"x1": "Age", "school": "School"}
    fit = ivate("y ~ d | z + x1 + I(x1**2) + C(g)", data, "2sls", cluster="school")
    text = fit.summary().to_markdown()
    assert all(part in text for part in ("Age²", "g: 1", "clustered by School"))
    assert not re.search(r"I\(|C\(|\[T\.|\w=", text)


def test_notes_can_be_added_replaced_or_removed():
    fit = ivate(IV, draw())
    added, replaced, removed = (str(fit.summary(notes=n)) for n in ("Mine.", ["Mine."], False))
    assert [("Note:" in t, "Mine." in t) for t in (added, replaced, removed)] == [
        (True, True),
        (False, True),
        (False, False),
    ]


def test_latex_takes_a_label_or_is_the_bare_tabular():
    shown = two_scales().summary()
    assert r"\label{tab:a}" in shown.to_latex("tab:a")
    assert re.fullmatch(
        r"\\begin\{tabular\}.*\\end\{tabular\}\n", shown.to_latex(tabular=True), re.S
    )
    with pytest.raises(IvqteError, match="cannot be a LaTeX label"):
        shown.to_latex("a}b")


def test_excel_holds_numbers_in_full_and_text_as_text(tmp_path):
    fits = two_scales()
    fits.summary(stars=True, labels={"d": "=1+1"}, extra={"Code": ["007", "1e5"]}).save(
        tmp_path / "t.xlsx"
    )
    rows = {row[0].value: row for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active.rows}
    assert rows["=1+1"][0].data_type == "s"
    np.testing.assert_allclose(
        [c.value for c in rows["=1+1"][1:]], fits.tidy().estimate, rtol=1e-14
    )
    assert "***" in rows["=1+1"][1].number_format
    assert [c.value for c in rows["Code"][1:]] == ["007", "1e5"]


def test_word_holds_the_printed_cells(tmp_path):
    shown = table(dict(two_scales()), stars=True, title="Effects")
    shown.save(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    assert [[c.text for c in row.cells] for row in document.tables[0].rows] == [
        line for line in cells(shown) if any(line[1:])
    ]
    assert document.paragraphs[0].text == "Effects"


def test_a_mass_point_is_marked_in_a_plot():
    fit = ivqte(
        IV, draw(1500).assign(y=lambda rows: rows.y.clip(rows.y.median())), quantiles=QUARTILES
    )
    for band, what in (("uniform", "pointwise interval only"), (None, "no standard error")):
        assert f"Mass point: {what}" in fit.plot(band=band).get_legend_handles_labels()[1]


def test_the_command_line_has_the_new_options(tmp_path, capsys):
    draw(1500).assign(w=lambda rows: rows.y + 9).to_csv(path := tmp_path / "data.csv", index=False)
    call = ["y + w ~ d | z + x1", str(path), "--by", "x2", "--quantiles", "0.5", "0.75"]
    assert (
        cli.main([*call, "--rows", "d", "Y0", "--stars", "--format", "latex", "--label", "tab:a"])
        == 0
    )
    assert all(
        part in out
        for out in [capsys.readouterr().out]
        for part in ("tab:a", "Without treatment", "x2 = 1")
    )
    assert (
        cli.main([*call, "--output", str(tmp_path / "t.docx"), "--plot", str(tmp_path / "p.png")])
        == 0
    )
    assert len(docx.Document(tmp_path / "t.docx").tables) == 1
    assert (tmp_path / "p.png").stat().st_size > 10_000


def test_the_line_for_the_mean_is_of_the_plotted_term_and_outcome():
    fit, mean = ivqte(IV, draw(), "kappa", QUARTILES), ivate(IV, draw(), "2sls")
    (line,) = (each for each in fit.plot(term="x1", mean=mean).lines if each.get_gid() == "mean")
    assert line.get_ydata()[0] == mean.params["x1"]
    with pytest.raises(IvqteError, match="another outcome"):
        fit.plot(mean=ivate("I(2 * y) ~ d", draw()))
