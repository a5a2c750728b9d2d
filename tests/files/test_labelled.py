"""The files of statistical programs, and columns that have both codes and labels.

`Rscript tests/files/haven.R tests/files/written_by_r` writes the files that are read here.
"""

import importlib.util
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteError, IvqteWarning, describe, ivate, read_data, table
from tests.support import assert_same, draw, note

BY_R = Path(__file__).parent / "written_by_r"
JOBS = ["ouvrière", "cadre", "élève", "ouvrière"]


@pytest.mark.parametrize("version", range(8, 16))
def test_each_stata_version_reads_as_haven_reads_it(version):
    found = read_data(BY_R / f"v{version}.dta")
    expected = pd.read_csv(BY_R / f"v{version}.csv", parse_dates=["day"])
    assert found.job.tolist() == JOBS
    assert found.attrs["variable_labels"] == {"job": "Métier"}
    codes = {label: code for code, label in found.attrs["value_labels"]["job"].items()}
    found["job"] = found.job.map(codes).astype(float)
    pd.testing.assert_frame_equal(
        found, expected.astype({"day": found.day.dtype}), check_dtype=False
    )


@pytest.mark.parametrize("suffix", ["sav", "zsav", "rds", "RData", "xpt", "sas7bdat", "txt"])
def test_the_files_of_spss_sas_and_r(suffix):
    found = read_data(BY_R / f"t.{suffix}")
    np.testing.assert_array_equal(
        found[["wage", "kids"]], [[12.5, 1], [np.nan, 200], [-0.25, np.nan], [1e6, 70000]]
    )
    assert found.city[[0, 2, 3]].tolist() == ["Zürich", "Malmö", "São Paulo"]
    assert pd.Timestamp(found.day[2]) == pd.Timestamp("1959-12-31")
    assert found.job.tolist() == (JOBS if suffix[:3] not in ("xpt", "sas", "txt") else [1, 2, 5, 1])


def test_one_of_several_tables_by_name_or_place_and_a_parquet_folder(tmp_path):
    with pytest.raises(IvqteError, match="'table', 'other'.*sheet="):
        read_data(BY_R / "two.RData")
    other = read_data(BY_R / "two.RData", sheet="other")
    assert other.f.cat.categories.tolist() == ["b", "a"]
    assert other.isna().sum().tolist() == [1, 1, 1]
    data = draw(40)[["y", "x2"]]
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        data.head(9).to_excel(book, sheet_name="first", index=False)
        data.to_excel(book, sheet_name="second", index=False)
    assert [len(read_data(tmp_path / "t.xlsx", sheet=place)) for place in (0, 1)] == [9, 40]
    data.to_parquet(tmp_path / "parts", partition_cols=["x2"])
    found = read_data(tmp_path / "parts").sort_values("y")
    np.testing.assert_array_equal(found[["y", "x2"]], data.sort_values("y"))


@pytest.mark.parametrize(("name", "extra"), [("t.sav", "spss"), ("t.xpt", "sas"), ("t.rds", "r")])
def test_an_absent_library_is_named(name, extra, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(IvqteError, match=f'extra "{extra}" or "all"'):
        read_data(BY_R / name)


def test_an_old_stata_file_in_a_code_page(tmp_path):
    pd.DataFrame({"s": ["Zürich", "\x80 5"]}).to_stata(tmp_path / "t.dta", write_index=False)
    assert read_data(tmp_path / "t.dta").s.tolist() == ["Zürich", "€ 5"]
    assert read_data(tmp_path / "t.dta", encoding="cp1251").s[0] == "Zьrich"


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """A Stata file's path, and its codes."""
    rng, codes = np.random.default_rng(0), draw()[["y", "d", "z", "x1"]]
    codes = codes.assign(
        female=rng.integers(2, size=600),
        educ=rng.integers(10, 16, 600),
        job=1 * (codes.y > 1.5),
        kids=rng.choice([0, 1, 2, 9], 600),
        region=rng.choice(["", *(f"r{j}" for j in range(40))], 600),
        share=rng.choice([0.1, 0.2], 600).astype(np.float32),
    )
    labels = {
        "female": {0: "male", 1: "female"},
        "educ": {years: f"{years} years" for years in range(10, 16)},
        "job": {0: "unemployed", 1: "employed"},
        "d": {0: "Placebo", 1: "Drug"},
        "kids": {9: "refused"},
    }
    path = tmp_path_factory.mktemp("stata") / "survey.dta"
    titles = {"y": "Hourly wage", "d": "Took the drug", "educ": "Schooling"}
    codes.to_stata(
        path, write_index=False, value_labels=labels, variable_labels=titles, version=118
    )
    return path, codes.assign(region=codes.region.mask(codes.region == ""))


@pytest.mark.parametrize(
    ("written", "in_codes"),
    [
        ("female != 1", None),
        ("female == 'male'", "female == 0"),
        ("female", "female == 1"),
        ("educ in [10, 12] | educ >= 14", None),
        ("11 < educ <= '14 years' and female == 1", "11 < educ <= 14 and female == 1"),
        ("educ % 2 == 0", None),
        ("female != z and educ != 6 * 2", None),
        ("region != ''", "region.notna()"),
        ("educ not in [10, 99]", None),
        ("educ.isin(['10 years', 11])", "educ < 12"),
        ("kids != 'refused'", "kids != 9"),
        ("share == 0.1", "share < 0.15"),
    ],
)
def test_a_subset_takes_codes_and_labels(survey, written, in_codes):
    path, codes = survey
    expected = ivate("y ~ d + x1", codes.query(in_codes or written))
    for given in (path, read_data(path).iloc[::-1]):
        assert_same(ivate("y ~ d + x1", given, subset=written), expected)


@pytest.mark.parametrize(
    ("written", "in_codes"),
    [
        ("y ~ d + I(female == 1) + I(educ > 12)", None),
        ("y ~ d + I(female == 'female')", "y ~ d + female"),
        ("y ~ d + I(educ) + I(educ**2) + female", None),
        ("y ~ d + poly(educ, 2) + I(female * log(educ))", None),
        ("y ~ d + I(educ.isin(range(12, 14))) + np.where(female, x1, 0) + I(female != z)", None),
        ("y ~ d + np.where(female == 1, educ, 0) + I(educ.replace(15, 12))", None),
        ("y ~ d + C(educ, contr.treatment(12))", None),
        ("y ~ d + I(female.map({'male': 0, 'female': 1}).astype(int))", "y ~ d + female"),
        ("y ~ d + educ", "y ~ d + C(educ)"),
        ("y ~ d + I(educ.str.startswith('10'))", "y ~ d + I(educ == 10)"),
        ("job ~ d + C(region)", None),
        ("educ ~ d", None),
    ],
)
def test_a_formula_takes_codes_and_labels(survey, written, in_codes):
    path, codes = survey
    fit, expected = ivate(written, path, "kappa"), ivate(in_codes or written, codes, "kappa")
    np.testing.assert_allclose(fit.params, expected.params)
    again = pickle.loads(pickle.dumps(fit))
    for new in (read_data(path), codes):
        np.testing.assert_allclose(again.predict(new), expected.predict(codes))


def test_a_use_that_could_mean_either_says_which_was_taken(survey):
    path, codes = survey
    with pytest.warns(IvqteWarning, match=r"educ has value labels.*I\(\+educ\) for the codes"):
        ivate("y ~ d + educ", path)
    fit = ivate("job ~ d + C(educ)", path)
    assert not fit.warnings
    assert "its codes are used" in note(fit)
    assert "is 1 for 'Drug'" in note(fit)
    assert_same(ivate("y ~ educ | z", path, "2sls"), ivate("y ~ educ | z", codes, "2sls"))
    assert_same(ivate("y ~ d", path, cluster="region"), ivate("y ~ d", codes, cluster="region"))
    women = {"counterfactual": lambda rows: rows.assign(female=1)}
    assert_same(ivate("y ~ d + female", path, **women), ivate("y ~ d + female", codes, **women))


def test_variable_labels_reach_tables_and_plots(survey):
    fit = ivate("y ~ d + C(educ)", survey[0], "kappa")
    for shown in (fit.without_data().summary(), table(fit, fit), describe(survey[0], "y + d", "z")):
        assert "Hourly wage" in str(shown)
    assert "Schooling: 11 years" in str(fit)
    assert "Took the drug" not in str(fit.summary(labels={"d": "Drug"}))
    assert fit.plot().get_xlabel().startswith("Effect of Took the drug on Hourly wage")
    assert fit.params.index[0] == "d"


def test_what_the_user_has_done_to_a_labelled_column_comes_first(survey):
    data, codes = read_data(survey[0]), survey[1]
    with pytest.raises(IvqteError, match="cannot hold"):
        ivate("y ~ d", data.assign(female=1 * (data.female == "male")), subset="female == 'female'")
    turned = data.assign(educ=data.educ.cat.reorder_categories(data.educ.cat.categories[::-1]))
    assert ivate("y ~ d", turned, subset="educ > '12 years'").nobs == (codes.educ < 12).sum()
    own = ivate("y ~ d + is_one(female)", data, context={"is_one": lambda values: values == 1})
    assert "is given the labels of female" in own.warnings[0]
    with pytest.raises(IvqteError, match="no label '12 Years'. Did you mean '12 years'"):
        ivate(
            "y ~ d + I(educ > 12)", data, counterfactual=lambda rows: rows.assign(educ="12 Years")
        )


def test_yes_coded_before_no_keeps_its_sign(tmp_path):
    data = draw()[["y", "d"]]
    data.assign(d=2 - data.d).to_stata(tmp_path / "t.dta", value_labels={"d": {1: "Yes", 2: "No"}})
    for formula in ("y ~ d", "y ~ I(d)"):
        assert_same(ivate(formula, tmp_path / "t.dta"), ivate("y ~ d", data))
