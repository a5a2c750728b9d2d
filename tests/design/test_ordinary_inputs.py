"""Inputs that differ only in form give the clean input's result, for every method."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ivqte
from tests.support import assert_same, draw, effect, for_calls, for_inputs, note


@pytest.fixture
def data():
    rows = draw()
    rng = np.random.default_rng(2)
    return rows.assign(
        age=rng.integers(18, 65, len(rows)),
        group=rng.choice(["a", "b", "c"], len(rows)),
        w=rng.uniform(1, 3, len(rows)),
        b=(rows.y > 1.5) * 1,
    )


@for_calls()
def test_binary_columns_of_any_type(call, data):
    clean = call(data)
    for dtype in (
        bool,
        float,
        "int8",
        "Int64",
        "boolean",
        "Float32",
        "int64[pyarrow]",
        "bool[pyarrow]",
        object,
        "category",
    ):
        assert_same(call(data.astype({"d": dtype, "z": dtype})), clean)


@for_calls()
def test_treatment_labels(call, data):
    clean = call(data)
    for no, yes in [
        ("no", "yes"),
        ("FALSE", "True"),
        ("Control", "TREATED"),
        ("untreated", "treated"),
    ]:
        labelled = data.assign(d=np.where(data.d, yes, no))
        assert_same(call(labelled), clean)
        reverse = pd.Categorical(labelled.d, [yes, no])
        assert_same(call(labelled.assign(d=reverse)), clean)
    other = call(
        data.assign(d=pd.Categorical(np.where(data.d, "early", "late"), ["late", "early"]))
    )
    assert_same(other, clean)
    assert "1 for 'early'" in note(other)
    assert_same(call(data.assign(educ=10 + 6 * data.d), call.formula(d="I(educ > 12)")), clean)


@for_inputs()
def test_narrow_types_are_widened_and_a_caret_is_a_power(call, data):
    data["x1"] = data.x1.astype("float32").astype(float)
    clean = call(data.assign(square=data.age**2.0), call.formula(x="x1 + square"))
    narrow = data.astype({"age": "int8", "x1": "float32"})
    for term in ("I(age**2)", "I(age^2)"):
        assert_same(call(narrow, call.formula(x=f"x1 + {term}")), clean)


@for_inputs(lambda call: call.conditional)
def test_integer_powers_and_boolean_sums_are_arithmetic(call, data):
    data = data.assign(big=data.age * 10**6, p=data.age > 30, q=data.x2 == 1)
    clean = call(data.assign(u=data.big**3.0, v=1 * data.p + data.q), call.formula(x="u + v"))
    assert_same(call(data, call.formula(x="I(big**3) + I(p + q)")), clean)


@for_inputs()
def test_one_mask_covers_missing_values_everywhere(call, data):
    holes = [call.outcome, "d", "x1", "w", "school", *(["z"] if call.instrument else [])]
    holes = holes[
        call.entry_point == "attrition_bounds" :
    ]  # which keeps the rows without an outcome
    gappy = data.astype(dict.fromkeys(holes, float)).astype({"x1": "Float64"})
    for row, name in enumerate(holes):
        gappy.loc[row, name] = np.nan
    keywords = {"formula": call.formula(x="center(x1) + x2"), "weights": "w", "cluster": "school"}
    fit = call(gappy, **keywords)
    assert_same(fit, call(data.iloc[len(holes) :], **keywords))
    assert f"{len(holes)} rows of the data with missing values dropped" in note(fit)


@for_inputs()
def test_any_index_and_any_order_of_rows(call, data):
    clean = call(data, weights="w")
    shuffled = data.sample(frac=1, random_state=0)
    assert_same(call(shuffled, weights=data.w), clean)
    assert_same(call(shuffled, weights=shuffled.w.to_numpy()), clean)
    for indexed in (data.set_axis([7] * len(data)), data.set_index(["school", "group"])):
        assert_same(call(indexed, weights=indexed.w), clean)


@for_inputs()
def test_text_and_category_columns_with_unused_levels(call, data):
    formula = call.formula(x="x1 + group")
    clean = call(data[data.group != "a"].astype({"group": object}), formula)
    for dtype in ("string", str, "string[pyarrow]", pd.CategoricalDtype(["unused", "a", "b", "c"])):
        fit = call(data.astype({"group": dtype}), formula, subset="group != 'a'")
        assert_same(fit, clean)
        assert "collinear" not in note(fit)


@for_calls()
def test_awkward_names_in_backticks(call, data):
    names = {call.outcome: "net ~ pay", "d": "a|b", "z": "été", "x1": "x.1", "x2": "class"}
    formula = call.formula("`net ~ pay`", "`a|b`", "`été`", "I(2 * `x.1`) + I(`class` > 0)")
    fit = call(data.rename(columns=names), formula)
    assert_same(fit, call(data))
    assert fit.tidy().term[0] == "a|b"


@for_inputs(lambda call: call.instrument)
def test_the_first_term_after_the_bar_is_the_instrument_whatever_its_degree(call, data):
    assert_same(call(data.assign(one=1), call.formula(z="z:one")), call(data))


@for_calls()
def test_a_dot_is_the_remaining_columns(call, data):
    keywords = {"weights": "w", "cluster": "school"}
    used = [call.outcome, "d", "x1", "x2", "w", "school", *(["z"] if call.instrument else [])]
    assert_same(call(data[used], call.formula(x="."), **keywords), call(data, **keywords))


@for_inputs()
def test_names_from_the_callers_scope(call, data):
    def double(values):
        return 2 * values

    shift, outside = 3.0, data.x2.to_numpy()
    formula = call.formula(x="double(x1 + shift) + outside")
    front = getattr(ivqte, call.entry_point)
    keywords = {
        **call.keywords,
        **({"quantiles": [0.25, 0.5, 0.75]} if call.entry_point == "ivqte" else {}),
        **({} if call.entry_point == "attrition_bounds" else {"method": call.method}),
    }
    clean = call(data, subset="age > 20")
    assert_same(front(formula, data, subset="age > 17 + shift", **keywords), clean)
    context = {"double": double, "shift": shift, "outside": outside}
    assert_same(call(data, formula, subset=data.age > 20, context=context), clean)


@for_inputs()
def test_other_kinds_of_table(call, data):
    clean = call(data)
    arrays = {name: data[name].to_numpy() for name in data.select_dtypes("number")}
    for table in (arrays, pl.DataFrame(arrays), pl.DataFrame(arrays).lazy(), pa.table(arrays)):
        assert_same(call(table), clean)


@for_inputs()
def test_string_cluster_ids(call, data):
    named = data.assign(school=data.school.map("s{:03}".format))
    assert_same(call(named, cluster="school"), call(data, cluster="school"))


@for_inputs()
def test_collinear_and_constant_covariates_are_dropped_and_named(call, data):
    fit = call(data.assign(twin=2 * data.x1 + 1, flat=0.1), call.formula(x="x1 + twin + flat + x2"))
    assert_same(fit, call(data))
    assert "collinear: twin, flat" in note(fit)


@for_inputs(lambda call: call.conditional or call.instrument)
def test_a_copy_of_the_treatment_is_dropped_instead_of_the_treatment(call, data):
    fit = call(data.assign(copy=data.d), call.formula(x="copy + x1 + x2"))
    assert_same(fit, call(data))
    assert "collinear: copy" in note(fit)


@for_inputs()
def test_rescaling_and_shifting(call, data):
    # On a grid of binary fractions, adding 1e9 loses no digit.
    data = data.assign(y=np.round(data.y * 2**20) / 2**20, x1=np.round(data.x1 * 2**20) / 2**20)
    clean = call(data)
    for x1 in (data.x1 * 1e8, data.x1 * 1e-8, data.x1 + 1e9):
        assert_same(call(data.assign(x1=x1)), clean, rtol=1e-5)
    if call.outcome == "y":
        for scale in (1e8, 1e-8):
            assert_same(call(data.assign(y=data.y * scale)), clean, scale)
        assert_same(call(data.assign(y=data.y + 1e9)), clean, rtol=1e-5)


@for_inputs(lambda call: call.instrument and call.method not in ("biprobit", "ivqr"))
def test_full_compliance_equals_no_instrument(call, data):
    full = data.assign(z=data.d)
    method = "kappa" if call.method == "2sls" else call.method
    without = type(call)(call.entry_point, method, False, call.keywords, call.outcome)(full)
    np.testing.assert_allclose(effect(call(full))[:, 0], effect(without)[:, 0], rtol=1e-7)
    np.testing.assert_allclose(effect(call(full))[:, 1], effect(without)[:, 1], rtol=0.01)


@for_inputs(lambda call: call.instrument and call.outcome == "y")
def test_one_sided_noncompliance_recovers_a_constant_effect(call):
    rng = np.random.default_rng(5)
    data = draw(4000)
    willing = rng.random(4000) < 0.6
    data["d"] = data.z * willing
    data["y"] = data.x1 + 2 * data.d + willing + rng.normal(size=4000)
    estimate, error = effect(call(data)).T
    assert np.all(np.abs(estimate - 2) < 3.5 * error)
    assert np.all(error < 0.2)


@for_calls(lambda call: call.entry_point == "ivqte")
def test_quantiles_get_clean_labels(call, data):
    def labels(quantiles):
        return call(data, quantiles=quantiles).params["d"].index.tolist()

    assert labels(0.5) == [0.5]
    assert labels([0.7, 0.3, 0.7, 0.1 + 0.2]) == [0.3, 0.7]
    assert labels(np.arange(0.1, 0.45, 0.1)) == [0.1, 0.2, 0.3, 0.4]
    assert labels(np.array([0.3], dtype="float32")) == [0.3]


@for_inputs()
def test_the_frame_is_left_alone_and_the_result_owns_its_data(call, data):
    before = data.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ivqte.IvqteWarning)
        fit = call(data, weights="w")
    pd.testing.assert_frame_equal(data, before)
    stored = pickle.dumps(fit)
    data.loc[:, ["y", "x1", "w"]] = 0.0
    assert pickle.dumps(fit) == stored
