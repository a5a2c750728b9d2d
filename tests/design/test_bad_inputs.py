"""Bad input is refused with its cause and remedy, and doubtful input is flagged."""

import re
import time

import numpy as np
import pandas as pd
import pytest

import ivqte
from ivqte import IvqteError, IvqteWarning, Known, ivate
from tests.support import IV, NO_IV, draw, effect, for_calls, for_inputs, load, note


@pytest.fixture
def data():
    rows = draw()
    return rows.assign(b=(rows.y > 1.5) * 1)


def refused(message):
    return pytest.raises(IvqteError, match=message)


@for_inputs()
def test_misspellings_get_the_nearest_name(call, data):
    data = data.rename(columns={"x1": "income"})
    formula = call.formula(x="income")
    with refused("'incme'.*Did you mean 'income'"):
        call(data, call.formula(x="incme"))
    with refused("'incme'.*Did you mean 'income'"):
        call(data, call.formula(x="I(incme + 1)"))
    with refused("'incme'.*Did you mean 'income'"):
        call(data, formula, subset="incme > 0")
    with refused("Did you mean 'school'"):
        call(data, formula, cluster="schol")
    with refused("Did you mean 'cluster'"):
        call(data, formula, clusters="school")
    with refused("Did you mean 'analytic'"):
        call(data, formula, vcov="analitic")
    if call.entry_point != "attrition_bounds":  # which has one method
        with refused(f"Did you mean '{call.method}'"):
            getattr(ivqte, call.entry_point)(formula, data, call.method + "s")


@for_calls(lambda call: not call.any_treatment)
def test_a_treatment_that_is_not_binary(call, data):
    with refused(r"treatment d .*values 1, 2.*I\(d == 2\)"):
        call(data.assign(d=data.d + 1))
    with refused(r"treatment d .*values 0, 1, 2.*I\(d > 1\)"):
        call(data.assign(d=data.d + data.x2))
    if call.instrument or call.method not in ("weighting", "matching"):  # which take several arms
        with refused(r"'a', 'b', 'c'.*I\(d == 'c'\)"):
            call(data.assign(d=np.resize(["a", "b", "c"], len(data))))


@for_calls()
def test_a_treatment_with_one_value(call, data):
    with refused("treatment d takes one value, 1"):
        call(data, subset="d == 1")


@for_inputs(lambda call: call.instrument and not call.any_treatment)
def test_an_instrument_that_is_not_binary_shows_the_spelling_without_one(call, data):
    with refused(rf'instrument x1 .*I\(x1 > .*"{call.outcome} ~ d \+ x1 \+ x2"'):
        call(data, call.formula(z="x1", x="x2"))
    with refused("instrument z takes one value"):
        call(data, subset="z == 1")
    with refused(rf'"{call.outcome} ~ d \| z \+ x2 \+ x1".*2sls'):
        call(data, f"{call.outcome} ~ d + x1 | z + x2 + x1")


@for_inputs()
def test_malformed_formulas(call, data):
    y = call.outcome
    for formula, message in [
        (call.formula(x="x1 + x1^2"), r"I\(x1\*\*2\)"),
        (call.formula(x="x1**2"), r"I\(x1\*\*2\)"),
        (f"{y} d", 'no "~"'),
        ("~ d | z", "empty before"),
        (f"{y} ~ | z", "empty after"),
        (f"{y} ~ d + x1 |", "remove the bar"),
        (call.formula(x=f"x1 + {y}"), "both the outcome and a covariate"),
        (f"{y} ~ d | {y}", "both the outcome and the instrument"),
        (f"{y} ~ d | z + z:x1", "both the instrument and a covariate"),
        (call.formula(x="(" * 300 + "x1" + ")" * 300), "nested more than 50"),
    ]:
        with refused(message):
            call(data, formula)


@for_inputs()
def test_numbers_stored_as_text(call, data):
    for odd in ("1,200", ".", "n/a"):
        text = data.x1.round(3).astype(str).astype(object)
        text[3] = odd
        with refused(f"'x1' holds numbers stored as text, such as '{odd}'"):
            call(data.assign(x1=text))
        with refused(f"'{call.outcome}' holds numbers stored as text"):
            call(data.assign(**{call.outcome: text}))
        with refused("'x1' holds numbers stored as text"):
            call(data.assign(x1=text), call.formula(x="log(x1)"))


@for_inputs()
def test_infinite_values_and_bad_weights_are_counted(call, data):
    zeros = int((data.x2 == 0).sum())
    with refused(rf"log\(x2\) is infinite or undefined in {zeros} rows"):
        call(data, call.formula(x="log(x2)"))
    with refused("outcome .* is infinite or undefined in 1 row"):
        call(data.assign(**{call.outcome: np.r_[np.inf, data[call.outcome][1:]]}))
    with refused(f"negative in {zeros} rows"):
        call(data, weights=data.x2 - 0.5)
    with refused("zero in all 600 rows"):
        call(data, weights=np.zeros(600))
    with refused("one value for each row"):
        call(data, weights=np.ones(5))
    with refused("index of weights= does not match"):
        call(data, weights=pd.Series(1.0, index=range(1, 601)))


@for_inputs(lambda call: call.conditional)
def test_predict_refuses_what_the_fit_never_saw(call, data):
    data["group"] = np.resize(["a", "b"], len(data))
    for term in ("group", "C(group)"):
        fit = call(data, call.formula(x=f"x1 + {term}"))
        with refused("group.* never saw: 'c'"):
            fit.predict(data.assign(group="c"))
    with refused("no column 'x1' in the new data"):
        fit.predict(data.drop(columns="x1"))
    with refused("numbers stored as text"):
        fit.predict(data.assign(x1="1,200"))
    with refused(r"x1.mean\(\).* whole sample"):
        call(data, call.formula(x="I(x1 - x1.mean())")).predict(data.head(3))


@for_calls()
def test_too_little_data(call, data):
    with refused("No rows of the data are left: none was selected"):
        call(data, subset="x1 > 99")
    with refused("No rows of the data are left: every row has a missing value .x1: 600"):
        call(data.assign(x1=np.nan))
    with refused("fewer rows than the terms need: 4 rows for 4 terms"):
        call(data.groupby(["d", "z"]).head(1))
    with refused("one cluster"):
        call(data, cluster=np.ones(600))


@for_calls(lambda call: call.has_score)
def test_an_arm_emptied_by_trimming(call, data):
    assigned = data.z if call.instrument else data.d
    with refused("trim=0.1 leaves no rows with . = 1"):
        call(data, propensity=Known(np.where(assigned, 0.95, 0.5)), trim=0.1)


@for_inputs(lambda call: call.instrument)
def test_a_first_stage_of_zero(call, data):
    both = pd.concat([data.assign(z=0), data.assign(z=1)])
    with refused("first stage is exactly zero"):
        call(both)


@for_inputs(lambda call: call.instrument and not call.any_treatment and call.method != "biprobit")
def test_a_negative_first_stage_shows_the_flip(call, data):
    with refused(r"negative.*d \| I\(1 - z\) \+ x1 \+ x2"):
        call(data.assign(z=1 - data.z))
    with refused(r"I\(z == 'no'\)"):
        call(data.assign(z=np.where(data.z, "no", "yes")))
    flipped = call(data.assign(z=1 - data.z), call.formula(z="I(1 - z)"))
    np.testing.assert_allclose(effect(flipped), effect(call(data)))


@for_calls(lambda call: call.has_score)
def test_perfect_prediction_names_the_covariate(call, data):
    assigned = data.z if call.instrument else data.d
    with refused("leak predicts . perfectly"):
        call(data.assign(leak=assigned + data.x1 / 100), call.formula(x="x1 + leak"))
    cell = (assigned == 1) & (data.index < 60)
    formula = call.formula(x="x1 + x2 + cell")
    fit = call(data.assign(cell=cell), formula)
    (finding,) = (each for each in fit.findings if "cell predicts" in each.statement)
    assert f"perfectly in {cell.sum()} rows" in finding.statement
    assert finding.warns == (cell.mean() > 0.05)
    np.testing.assert_allclose(effect(fit), effect(call(data[~cell])), rtol=1e-6)
    with refused("cell predicts . perfectly.*trim="):
        call(data.assign(cell=cell), formula, trim=None)


@for_inputs(lambda call: call.entry_point == "ivqte")
def test_quantiles_outside_the_unit_interval(call, data):
    for quantiles, message in [
        (50, "write 0.5"),
        ([0, 0.5], "strictly"),
        (np.nan, "strictly"),
        ([], "not a number"),
        ("median", "not a number"),
    ]:
        with refused(message):
            call(data, quantiles=quantiles)


@for_inputs()
def test_a_design_larger_than_memory_is_refused_at_once(call):
    data = draw(300_000).assign(id=np.arange(300_000), b=lambda rows: rows.x2)
    began = time.process_time()
    with refused(r"[\d,.]+ GB of memory.*C\(id\)"):
        call(data, call.formula(x="x1 + C(id)"))
    assert time.process_time() - began < 20  # building it would take hours


@pytest.mark.parametrize(
    ("formula", "method", "keywords"),
    [
        (IV, "kappa", {"target": "treated"}),
        (IV, "weighting", {"noncrossing": True}),
        (IV, "weighting", {"solver": "auto"}),
        (NO_IV, "kappa", {"propensity": "logit"}),
        (NO_IV, "kappa", {"trim": 0.001}),
        (NO_IV, "weighting", {"projection": "series"}),
    ],
)
def test_a_keyword_that_would_be_ignored(formula, method, keywords, data):
    with refused(f"would ignore {next(iter(keywords))}="):
        ivqte.ivqte(formula, data, method, **keywords)


@for_calls(lambda call: not call.conditional)
def test_interactions_need_a_response_function(call, data):
    with refused('d:x1.*method="kappa"'):
        call(data, call.formula(d="d + d:x1"))


def doubted(message, fit):
    with pytest.warns(IvqteWarning, match=message) as caught:
        result = fit()
    assert {warning.category for warning in caught} == {IvqteWarning}
    assert all("tests" in warning.filename for warning in caught)
    assert all(f"Warning: {' '.join(str(w.message).split())}" in note(result) for w in caught)
    return result


@for_inputs(lambda call: call.instrument and call.method != "biprobit" and call.outcome == "y")
def test_a_weak_first_stage_is_doubted(call):
    doubted("first stage is weak.*weak_iv", lambda: call(draw(compliers=0.08)))


@for_inputs(lambda call: not call.conditional and call.has_score)
def test_a_weak_first_stage_of_the_wrong_sign_is_not_refused(call):
    data = draw(compliers=0.08).assign(z=lambda rows: 1 - rows.z)
    doubted("share -0", lambda: type(call)(call.entry_point, call.method, True)(data))


@for_inputs(lambda call: call.has_score and call.outcome == "y")
def test_poor_overlap_and_heavy_trimming_are_doubted(call):
    data = draw(1500, steepness=3, instrument=call.instrument)
    doubted("Overlap is poor.*diagnostics", lambda: call(data))
    doubted(r"rows with a score outside \[0.1, 0.9\] trimmed", lambda: call(data, trim=0.1))


@for_inputs(lambda call: not call.has_score and not call.conditional)
def test_poor_overlap_is_doubted_without_a_score_too(call):
    data = draw(1500, steepness=3, instrument=call.instrument)
    doubted("Overlap is poor.*both values occur", lambda: call(data))
    assert "Overlap" not in note(call(draw(1500, instrument=call.instrument)))


def test_overlap_is_judged_in_the_counterfactual_population():
    data = draw(1500, steepness=3, instrument=False)
    fit = ivate("y ~ d + x1 + x2", data, counterfactual=data[data.x1.abs() < 0.5])
    assert "Overlap" not in note(fit)


@for_inputs()
def test_many_missing_rows_and_few_clusters_are_doubted(call, data):
    doubted("300 rows .* missing", lambda: call(data.assign(x1=data.x1.where(data.index < 300))))
    doubted("few clusters.*bootstrap", lambda: call(data, cluster=data.school % 8))


@for_inputs(lambda call: call.entry_point == "ivqte" and call.method != "rif")  # which only warns
def test_a_mass_point_gets_no_standard_error(call):
    data = draw(1500, outcome="zeros").assign(y=lambda rows: rows.y * (rows.index % 2))
    fit = call(data, quantiles=[0.25, 0.9])
    finding = next(each for each in fit.findings if each.kind == "mass_point")
    assert re.search("mass point.* 0.25.*discrete", str(finding))
    assert finding.warns == bool(fit.conf_int().iloc[0].isna().any())  # an interval handles it
    (at_zero, no_error), (_, error) = effect(fit)
    assert at_zero == pytest.approx(0, abs=1e-9)
    assert np.isnan(no_error)
    assert error > 0


@for_inputs(lambda call: call.entry_point == "ivqte")
def test_an_extreme_quantile_is_doubted(call, data):
    doubted("Too few rows lie beyond quantile 0.99", lambda: call(data, quantiles=[0.5, 0.99]))


def test_a_score_that_leaves_the_arms_unlike_is_doubted():
    data, formula = load("k401k"), "nettfa ~ p401k | e401k + inc + age"
    doubted(
        r"still differ in inc \(-0",
        lambda: ivqte.ivate(formula, data, target="treated", propensity="logit"),
    )
    assert not ivqte.ivate(formula, data, target="treated").warnings


@for_inputs(lambda call: call.entry_point == "ivate" and call.outcome == "y")
def test_an_exact_fit_gets_no_standard_error_of_zero(call, data):
    fit = doubted("no variation", lambda: call(data.assign(y=2.0 * data.d)))
    np.testing.assert_allclose(effect(fit), [[2, np.nan]])


@for_calls()
def test_the_treatment_cannot_hide_among_the_covariates(call, data):
    with refused(r"both the treatment and part of a covariate.*C\(d\):x"):
        call(data, call.formula(d="C(d)", x="x1 + d:x1"))
