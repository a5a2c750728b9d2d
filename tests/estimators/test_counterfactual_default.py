"""The default smoother, the checks of support and balance, and rows that are the data's own."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks import untidy
from benchmarks.designs import move
from ivqte import IvqteWarning, Series, ivate, ivqte
from tests.support import NO_IV, assert_covers, assert_same, draw, load, note

ALL = "y ~ d + ."


@pytest.mark.parametrize(
    ("sample", "change"), [(untidy.wide, untidy.shifted), (untidy.rare_cells, untidy.switched_on)]
)
def test_intervals_cover_where_a_kernel_would_fail(sample, change):
    assert_covers(lambda rng: ivate(ALL, sample(rng), counterfactual=change), 1, 60)


def test_a_biased_kernel_is_replaced_by_default_and_doubted_when_named():
    data, formula = untidy.wide(np.random.default_rng(0)), "y ~ d + x0 + x1 + x2 + x3"
    fit = ivqte(formula, data, quantiles=0.5, counterfactual=untidy.shifted)
    assert "Linear distribution regression in the covariates, with" in note(fit)
    assert str(pickle.loads(pickle.dumps(fit)).test("status_quo")) == str(fit.test("status_quo"))
    with pytest.warns(IvqteWarning, match='implies a bias.*smoother="auto"'):
        ivate(formula, data, counterfactual=untidy.shifted, smoother="kernel")


def test_support_is_checked_jointly_and_by_arm():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=1500), rng.integers(2, size=1500)
    data = pd.DataFrame(
        {"y": rng.normal(size=1500), "d": d, "x": x, "v": x + 0.2 * rng.normal(size=1500)}
    )
    with pytest.warns(IvqteWarning, match="outside the joint support"):
        ivate(ALL, data, counterfactual=lambda rows: rows.assign(v=-rows.v))
    with pytest.warns(IvqteWarning, match="joint support of the rows with d = 1"):
        ivate("y ~ d + x", data[(d == 0) | (abs(x) > 0.7)], "counterfactual")
    assert not ivate(ALL, data, counterfactual=lambda rows: 0.9 * rows).warnings


def test_a_changed_copy_of_the_data_is_the_same_people():
    data = draw(instrument=False)
    function, frame = (ivate(NO_IV, data, counterfactual=c) for c in (move, move(data)))
    assert_same(frame, function)
    assert_same(ivate(NO_IV, data, counterfactual=move(data)[["x1", "x2"]].iloc[::-1]), function)
    assert_same(ivate(NO_IV, data, counterfactual=move(data).assign(y=np.nan)), function)
    assert frame.test("status_quo").p_value == pytest.approx(function.test("status_quo").p_value)
    for other, keywords in ((move(draw(seed=2)), {}), (move(data), {"cluster": (None, None)})):
        assert "independent sample" in note(ivate(NO_IV, data, counterfactual=other, **keywords))


def test_rows_that_the_fit_leaves_out_stay_in_a_copy_of_the_data():
    data = draw(instrument=False).assign(
        y=lambda rows: (rows.y + 3 * rows.d * rows.x1).mask(rows.index % 3 == 0)
    )
    paired, apart, resampled = (
        ivate(NO_IV, data, counterfactual=move(data), **keywords)
        for keywords in ({}, {"cluster": (None, None)}, {"vcov": "bootstrap", "draws": 100})
    )
    assert paired.params["d"] == pytest.approx(apart.params["d"])
    assert resampled.std_errors["d"] == pytest.approx(paired.std_errors["d"], rel=0.25)


def test_rows_off_the_support_leave_both_sides_of_the_status_quo_test():
    def rejects(rng):
        talent, d = rng.normal(size=1500), rng.integers(2, size=1500)
        grade = np.clip(np.round(2 * talent + rng.normal(size=1500)), -3, 3)
        data = {
            "y": 2 * d * talent + rng.normal(size=1500),
            "d": d,
            "talent": talent,
            "grade": grade,
        }
        fit = ivate(
            ALL,
            data,
            counterfactual=lambda rows: rows.assign(grade=rows.grade + 1),
            smoother=Series("talent + grade"),
        )
        return fit.test("status_quo").p_value < 0.05

    assert np.mean([rejects(np.random.default_rng(r)) for r in range(40)]) < 0.17


def test_the_treated_are_found_by_a_logit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    d = (rng.random(1000) < expit(1.5 * x - 1)) * 1
    data = pd.DataFrame({"y": d * x + rng.normal(size=1000), "d": d, "x": x})
    other = pd.DataFrame({"x": 0.6 * x[:500] - 0.5})
    arms = [smf.ols("y ~ x", data[d == arm]).fit().predict(other) for arm in (0, 1)]
    chance = smf.logit("d ~ x", data).fit(disp=0).predict(other)
    fit = ivate(ALL, data, counterfactual=other, target="treated", smoother=Series("x"))
    assert fit.params["d"] == pytest.approx(np.average(arms[1] - arms[0], weights=chance))


def test_leverage_is_allowed_for_as_hc3_does():
    data = untidy.wide(np.random.default_rng(0), 120)
    point, terms = data.iloc[:, 2:].mean().to_frame().T, " + ".join(data.columns[2:])
    for vcov, kind in (("auto", "HC3"), ("analytic", "HC0")):
        arms = (smf.ols(f"y ~ {terms}", data[data.d == arm]).fit(cov_type=kind) for arm in (0, 1))
        expected = np.sqrt(sum(arm.get_prediction(point).var_pred_mean[0] for arm in arms))
        fit = ivate(ALL, data, counterfactual=point, smoother=Series(terms), vcov=vcov)
        assert fit.std_errors["d"] == pytest.approx(expected)


def test_a_target_of_five_rows_gets_students_t():
    def fit(rng):
        x, d = rng.uniform(-4, 4, 1000), rng.integers(2, size=1000)
        data = {"y": d * (1 + 2 * x) + rng.normal(size=1000), "d": d, "x": x}
        return ivate(ALL, data, counterfactual={"x": rng.normal(size=5)}, smoother=Series("x"))

    assert_covers(fit, 1, 150)
    row = fit(np.random.default_rng(0)).tidy().iloc[0]
    assert (row.conf_high - row.estimate) / row.std_error == pytest.approx(2.776, abs=0.05)
    with pytest.warns(IvqteWarning, match='only 5 rows.*vcov="auto"'):
        ivate(NO_IV, draw(), counterfactual=draw(5, seed=2), vcov="bootstrap", draws=5)


def test_squares_do_not_count_as_variables_of_a_kernel():
    data, keywords = load("k401k").iloc[::6], {"method": "counterfactual", "smoother": "kernel"}
    squared = ivate("nettfa ~ p401k + inc + I(inc**2) + age + agesq + fsize", data, **keywords)
    assert_same(squared, ivate("nettfa ~ p401k + inc + age + fsize", data, **keywords))


@pytest.mark.parametrize("code", [999, 9_999_999])
def test_a_missing_value_code_in_a_covariate_is_dropped_from_the_target(code):
    clean, formula = load("k401k").iloc[::3], "pira ~ e401k + inc + age + marr + fsize"
    data = clean.assign(inc=clean.inc.mask(clean.index == clean.index[clean.e401k == 0][0], code))
    fit, expected = (ivate(formula, rows, "counterfactual") for rows in (data, clean))
    assert "inc far from every row with e401k = 1: 1" in note(fit)
    assert abs(fit.params["e401k"] - expected.params["e401k"]) < 0.25 * fit.std_errors["e401k"]
    if code > 999:
        with pytest.warns(IvqteWarning, match="e401k = 1 reach the target only by extrapolating"):
            ivate(formula, data, "counterfactual", support="none")


def test_a_copy_is_known_by_its_values_and_keeps_its_weights_and_clusters():
    data, rng = draw(instrument=False), np.random.default_rng(0)
    sampling = {"weights": rng.uniform(1, 3, len(data)), "cluster": np.arange(len(data)) // 4}
    copy = move(data).sort_values("y", ignore_index=True)
    frame, function = (ivate(NO_IV, data, counterfactual=c, **sampling) for c in (copy, move))
    assert_same(frame, function)
    assert frame.warnings == function.warnings
    coarse = [draw(seed=seed, instrument=False).round() for seed in (1, 2)]
    assert "independent" in note(ivate(NO_IV, coarse[0], counterfactual=coarse[1].head(30)))


def test_copies_are_paired_through_ties_new_rows_and_a_file(tmp_path):
    data, formula = load("nsw").sample(frac=1, random_state=0), "re78 ~ treat + age + educ"
    copy = data.assign(age=data.age + 1)
    copy.assign(re78=copy.re78.clip(upper=40_000)).to_csv(tmp_path / "copy.csv", index=False)
    for rows, other in ((data, tmp_path / "copy.csv"), (data.iloc[3:], copy)):
        assert "paired with its original" in note(ivate(formula, rows, counterfactual=other))


@pytest.mark.parametrize("pattern", [np.arange(600) // 200 % 2, np.arange(600) % 2])
def test_samples_that_share_only_a_sorted_or_repeating_column_are_not_paired(pattern):
    data, other = (draw(seed=seed, instrument=False).assign(x2=pattern) for seed in (1, 2))
    assert "independent" in note(ivate(NO_IV, data, counterfactual=other[["x1", "x2"]]))


def test_neither_the_order_of_tied_rows_nor_an_origin_moves_the_estimate():
    data = load("nsw")
    kernel = [
        ivate("re78 ~ treat + educ + black + marr", rows, "counterfactual", smoother="kernel")
        for rows in (data.sample(frac=1, random_state=seed) for seed in range(4))
    ]
    for fit in kernel[1:]:
        assert_same(fit, kernel[0])
    data, formula = load("k401k").iloc[::4], "nettfa ~ e401k + inc * marr + age * fsize"
    moved = data.assign(inc=data.inc + 1000, age=data.age - 40)
    assert_same(ivate(formula, moved, "counterfactual"), ivate(formula, data, "counterfactual"))


def test_a_slight_change_does_not_fool_the_status_quo_test_of_quantiles():
    def rejects(rng):
        x, d = rng.normal(size=400), rng.integers(2, size=400)
        data = {"y": d + x + rng.normal(size=400), "d": d, "x": x}
        fit = ivqte(ALL, data, counterfactual=lambda rows: rows + 0.02, smoother=Series("x"))
        return fit.test("status_quo").p_value < 0.05

    assert np.mean([rejects(np.random.default_rng(r)) for r in range(100)]) < 0.1
