"""Tables of a trial that go into a paper as they come: their notes, their rows and their headings."""

import csv
import pickle
import re
import shutil
import subprocess
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from ivqte import IvqteError, Logit, compare, datasets, ivate, ivqte, table
from ivqte.base.findings import Kind
from ivqte.report import notes
from tests.support import IV, NO_IV, QUARTILES, draw, outside

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
SCHOOLS = {"absorb": "school", "cluster": "school"}
MAIN = ["d", "Y0", "F", "Fixed effects", "Clusters", "Observations"]


def lines(shown):
    return list(csv.reader(shown.to_csv().splitlines()))


def row(shown, label, below=0):
    found = lines(shown)
    return found[[line[0] for line in found].index(label) + below][1:]


def header(shown):
    return next(line[1:] for line in lines(shown) if line[1:])


def note_of(shown):
    return " ".join(line[0] for line in lines(shown) if line[0].startswith(("Note", "Caution")))


def numbers(cells):
    return [float(re.sub(r"[,()*']", "", cell) or "nan") for cell in cells]


@cache
def trial():
    return draw(1500).assign(
        w=lambda rows: 40 + 3 * rows.y + np.sin(rows.index),
        sex=lambda rows: np.where(rows.x2, "f", "m"),
        arm=lambda rows: np.array(["a", "b", "c"])[rows.index % 3],
        year=lambda rows: rows.index % 7,
    )


@cache
def methods():
    return {
        "OLS": ivate("y + w ~ d + x1 + x2", trial(), "ols", **SCHOOLS),
        "2SLS": ivate("y + w ~ d | z + x1 + x2", trial(), "2sls", **SCHOOLS),
        "Weighting": ivate("y + w ~ d | z + x1 + x2", trial(), **SCHOOLS),
    }


def test_the_note_of_a_grown_score_is_short_and_detail_gives_the_rest():
    fit = ivqte("nettfa ~ p401k | e401k + inc + age + marr + fsize", datasets.load("k401k"))
    short, whole = note_of(fit.summary()), note_of(fit.summary(detail=True))
    assert len(short.split()) <= 80
    assert all(part in short for part in ("compliers", "e401k", "fsize", "curvature in", "robust"))
    assert all(finding.statement in whole for finding in fit.findings if not finding.warns)


def test_the_note_of_four_star_fits_is_short():
    star = outside("star.csv").dropna(subset=["stark", "star1"])
    star = star.assign(offer=star.stark == "small", small=star.star1 == "small")
    formula = "read1 + math1 ~ small | offer + gender + lunchk + experiencek"
    fits = [
        ivate(formula, star, m, absorb="schoolidk", cluster="schoolidk") for m in ("2sls", "auto")
    ]
    text = note_of(table(fits, stars=True))
    assert len(text.split()) <= 80
    assert "clustered by schoolidk" in text
    assert "fixed effects for schoolidk" in text


def test_a_warning_is_whole_on_the_screen_whatever_the_notes_and_brief_in_an_export():
    fit = ivate(IV, draw(compliers=0.03))
    (weak,) = (finding for finding in fit.findings if finding.kind == "first_stage")
    for keywords in ({}, {"notes": False}, {"notes": ["Mine."]}):
        for shown in (fit.summary(**keywords), table(fit, ivate(IV, draw()), **keywords)):
            assert str(weak) in " ".join(str(shown).split())
    assert re.search(
        r"Caution: .*the first stage is weak for \(1\)", note_of(table(fit, ivate(IV, draw())))
    )
    assert weak.statement in fit.summary(detail=True).to_csv()
    assert set(notes._CAUTIONS) == set(Kind.__args__) - {"unclassified", "method", "undefined"}


def test_the_screen_says_what_was_dropped():
    fit = ivate("y ~ d + x1 + I(2 * x1)", draw().assign(y=lambda r: r.y.mask(r.index < 7)), "ols")
    assert all(part in " ".join(str(fit).split()) for part in ("7 rows", "collinear"))


def test_outcomes_stand_over_methods_over_numbers():
    expected = [f"{y} {m}" for y in "yw" for m in methods()]
    expected = [f"{heading} ({j})" for j, heading in enumerate(expected, 1)]
    effects = [methods()[m][y].params["d"] for y in "yw" for m in methods()]
    for given in (methods(), list(methods().values())):
        shown = table(given, rows=MAIN, digits=6)
        assert header(shown) == expected
        assert numbers(row(shown, "d")) == pytest.approx(effects, abs=1e-6)
        assert header(pickle.loads(pickle.dumps(shown))) == expected
    assert header(table(methods()["OLS"]["w"], methods()["OLS"]["y"])) == ["w (1)", "y (2)"]


def test_values_that_go_by_place_keep_the_panels_that_they_were_given_for():
    shown = table(methods(), rows=["d", "Unit"], extra={"Unit": ["sd", "points"]})
    assert [header(shown), row(shown, "Unit")] == [["y", "w"], ["sd", "points"]]


def test_values_that_go_by_place_stay_under_their_fits_in_a_list():
    shown = table(methods()["OLS"], methods()["2SLS"], rows=["By"], extra={"By": list("aabb")})
    assert [name.split()[1] for name in header(shown)] == ["OLS", "OLS", "2SLS", "2SLS"]


def test_a_first_stage_runs_down_beside_fits_that_have_none():
    assert "First stage" in header(table(methods(), rows=["d", "First stage"], down="fits"))
    stage = methods()["2SLS"]["y"].first_stage
    assert header(table(stage, methods()["OLS"]["y"]))[0] == "d First stage (1)"


def test_an_export_explains_a_percentage_of_a_log_and_an_interacted_treatment():
    shown = ivate("log(w) ~ d * x1", trial(), "ols").summary(rows=["d", "percent"])
    assert "not of the variable inside it" in note_of(shown)
    assert "its effect apart from d × x1" in note_of(shown)
    assert row(shown, "Average effect of d, in percent")


def test_controls_count_wherever_they_entered():
    fits = [
        ivate("y ~ d", trial(), propensity=Logit("x1")),
        ivate("y ~ d", trial(), adjust="x1"),
        ivate("y ~ d + I(0 * x1)", trial(), "ols"),
        ivate("y ~ d", trial(), absorb="school"),
    ]
    assert row(table(fits, rows=["Controls"]), "Controls") == ["Yes", "Yes", "No", "No"]


def test_panels_with_different_outcomes_say_so_in_a_row():
    y, w = methods()["OLS"].values()
    shown = table({"A": [y, w], "B": [w, y]}, rows=["d"])
    assert [line[1:] for line in lines(shown) if line[0] == "Outcome"] == [["y", "w"], ["w", "y"]]


def test_groups_head_the_columns_and_labels_reach_their_levels():
    groups = [ivate("y ~ d + x1", trial(), method, by="sex") for method in ("ols", "weighting")]
    assert header(table(groups, labels={"sex": {"f": "Women"}, "m": "Men"})) == [
        "Women OLS (1)", "Women Weighting (2)", "Men OLS (3)", "Men Weighting (4)",
    ]  # fmt: skip
    assert header(table(groups[0]["m"], groups[0]["f"])) == ["sex = m (1)", "sex = f (2)"]
    fit = ivate("y ~ d + d:sex + sex + C(arm)", trial(), "ols")
    shown = fit.summary(labels={"d": "Drug", "sex = m": "Man", "arm": "Site", "b": "Boston"})
    for text in (str(shown), shown.to_csv()):
        assert all(part in text for part in ("Drug × Man", "Site: Boston", "Site: c"))


def test_the_usual_rows_match_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    ols, iv = (
        pyfixest.feols(formula, trial(), vcov={"CRV1": "school"})
        for formula in ("y ~ d + x1 + x2 | school", "d ~ z + x1 + x2 | school")
    )
    fits = [
        ivate(f, trial(), m, vcov="analytic", **SCHOOLS) for f, m in ((NO_IV, "ols"), (IV, "2sls"))
    ]
    shown = table(fits, rows=["F", "First stage", "R2", "Clusters"], digits=5)
    assert numbers(row(shown, "R²"))[0] == round(ols._r2, 3)
    assert row(shown, "First-stage F")[0] == ""
    assert numbers(row(shown, "First-stage F"))[1] == round(iv.tstat()["z"] ** 2, 1)
    stage = [numbers(row(shown, "First stage", below))[1] for below in (0, 1)]
    assert stage == pytest.approx([iv.coef()["z"], iv.se()["z"]], abs=1e-5)
    assert numbers(row(shown, "Clusters")) == [trial().school.nunique()] * 2


def test_the_first_stage_of_an_experiment_is_the_difference_in_take_up():
    peer = smf.ols("d ~ z", trial()).fit(cov_type="HC0")
    shown = ivqte("y ~ d | z", trial(), quantiles=QUARTILES).summary(
        rows=["First stage", "F"], digits=6
    )
    assert numbers(row(shown, "First stage"))[0] == pytest.approx(peer.params["z"], abs=1e-6)
    assert numbers(row(shown, "First-stage F"))[0] == round(peer.tvalues["z"] ** 2, 1)


def test_controls_and_fixed_effects_and_a_users_own_row():
    fits = [
        ivate("y ~ d", trial(), "ols"),
        ivate("y ~ d + x1", trial(), "ols", absorb="school"),
        ivate("y ~ d", trial(), "ols", absorb="school + year"),
    ]
    shown = table(
        fits, rows=["Controls", "Fixed effects", "F", "Wave"], extra={"F": "a", "Wave": 1991}
    )
    assert lines(shown)[2:7] == [
        ["Controls", "No", "Yes", "No"],
        ["Fixed effects: school", "No", "Yes", "Yes"],
        ["Fixed effects: year", "No", "No", "Yes"],
        ["F", "a", "a", "a"],
        ["Wave", "1991", "1991", "1991"],
    ]
    for rows, message in [(["F"], "none has an instrument"), (["Control mean"], 'use "Y0"')]:
        with pytest.raises(IvqteError, match=message):
            table(fits, rows=rows)


@pytest.mark.parametrize("levels", [4, 150])
@pytest.mark.parametrize(("formula", "method"), [(NO_IV, "ols"), (IV, "2sls"), (IV, "kappa")])
def test_the_mean_without_treatment_is_that_with_dummies_made_by_hand(formula, method, levels):
    data = draw(4500).assign(g=lambda rows: rows.index % levels)
    data = data.assign(y=data.y + np.sin(data.g)).join(pd.get_dummies(data.g, "g", dtype=float))
    dummies = " + ".join(f"g_{level}" for level in range(1, levels))
    keywords = {"propensity": "logit"} if method == "kappa" else {}
    absorbed, by_hand = (
        fit.summary(rows=["Y0"], digits=8)
        for fit in (
            ivate(formula, data, method, absorb="g", **keywords),
            ivate(f"{formula} + {dummies}", data, method, **keywords),
        )
    )
    label = "Without treatment"
    assert numbers(row(absorbed, label)) == pytest.approx(numbers(row(by_hand, label)), abs=1e-6)
    if method != "kappa" or levels == 4:  # the two differ by their degrees of freedom, 150 in 4,500
        errors = [numbers(row(shown, label, 1)) for shown in (absorbed, by_hand)]
        assert errors[0] == pytest.approx(errors[1], rel=0.03)


@pytest.mark.parametrize("method", ["qr", "rif", "ivqr", "kappa"])
def test_a_quantile_without_treatment_is_the_treateds_mean_prediction(method):
    data = draw(3000).assign(g=lambda rows: rows.index % 60)
    fit = ivqte(NO_IV if method in ("qr", "rif") else IV, data, method, 0.5, absorb="g")
    expected = fit.predict(data.query("d == 1").assign(d=0)).mean().tolist()
    shown = fit.summary(rows=["Y0"], digits=8)
    assert numbers(row(shown, "Without treatment")) == pytest.approx(expected, abs=1e-7)


def test_a_probit_and_several_arms_have_a_control_mean():
    data = trial().assign(b=lambda rows: 1 * (rows.y > 1.5))
    share, count = data.b[data.d == 0].mean(), (data.d == 0).sum()
    shown = ivate("b ~ d", data, "kappa", link="probit").summary(rows=["Y0"], digits=8)
    found = [numbers(row(shown, "Without treatment", below))[0] for below in (0, 1)]
    assert found == pytest.approx([share, np.sqrt(share * (1 - share) / count)], rel=2e-3)
    shown = ivate("y ~ C(arm)", data, "ols").summary(rows=["Y0"], digits=8)
    assert numbers(row(shown, "Without treatment")) == pytest.approx(
        [data.y[data.arm == "a"].mean()]
    )


def test_intervals_or_p_values_stand_beneath():
    fit = ivate(IV, draw(), "2sls")
    for term, known in fit.tidy().set_index("term").iloc[:3].iterrows():
        low, high = row(fit.summary(beneath="interval", digits=4), term, 1)[0][1:-1].split(", ")
        assert [low, high] == [f"{known.conf_low:.4f}", f"{known.conf_high:.4f}"]
        p_value = "<0.001" if known.p_value < 0.001 else f"{known.p_value:.3f}"
        assert row(fit.summary(beneath="p"), term, 1) == [f"[{p_value}]"]
    with pytest.raises(IvqteError, match="Did you mean 'interval'"):
        fit.summary(beneath="intervals")


def test_ties_give_one_line_beneath():
    fit = ivqte(IV, trial().assign(y=lambda rows: (4 * rows.y).round()), quantiles=QUARTILES)
    for beneath, opening in ((None, "["), ("se", "("), ("p", "[")):
        shown = fit.summary(beneath=beneath)
        assert {cell[0] for cell in row(shown, "d", 1)} == {opening}
        assert row(shown, "d", 2) == []
        assert "tied" in note_of(shown)


def test_fits_down_the_rows_keep_every_treatment():
    fit = ivate("y ~ C(arm) + x1", trial(), "ols")
    assert header(table(fit, fit, down="fits")) == ["arm: b", "arm: c", "Observations"]


def test_a_difference_names_both_sides():
    fits = ivate("y ~ d + x1", trial(), by="sex")
    gap = compare(fits["m"], fits["f"])
    assert "Gap is Men less Women." in note_of(
        table({"Women": fits["f"], "Men": fits["m"], "Gap": gap})
    )
    assert "for sex = m less the effect for sex = f" in note_of(gap.without_data().summary())
    ols, iv = methods()["OLS"]["y"], methods()["2SLS"]["y"]
    assert "by 2SLS less the effect by OLS" in note_of(compare(iv, ols).summary())
    parts = compare(*(ivate("y ~ d", trial(), subset=f"arm == '{arm}'") for arm in "ab"))
    assert "with arm == 'a' less" in note_of(parts.summary())
    assert b"arm ==" not in pickle.dumps(parts.without_data())


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX"
)
def test_compiled_latex_keeps_its_points_in_line_and_a_wide_table_its_size(tmp_path):
    fit = ivate("I(1000 * y) ~ d + x1 + I(x2 * 1e5)", trial(), "ols")
    narrow = table(
        {"A heading that is much wider than its numbers": fit}, stars=True, digits=2, notes=False
    )
    wide = table(
        {name: ivqte(IV, trial(), "kappa") for name in "AB"}, beneath="interval", down="terms"
    )
    body = f"{narrow.to_latex()}\\clearpage {wide.to_latex()}"
    packages = r"\usepackage[margin=1in]{geometry}\usepackage{booktabs}"
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}"
    )
    for command in (["pdflatex", "-halt-on-error", "t.tex"], ["pdftotext", "-bbox", "t.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    first, *others = (tmp_path / "t.html").read_text().split("<page ")[1:]
    assert max(map(float, re.findall(r'xMax="([\d.]+)"', "".join(others)))) < 7.5 * 72 + 1
    ends = [float(x) for x in re.findall(r'xMax="([\d.]+)"[^>]*>\([\d,]+\.\d\d\)<', first)]
    assert len(ends) == 3  # the fourth error is too small for two decimals
    assert np.ptp(ends) < 0.01
