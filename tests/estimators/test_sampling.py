"""Weights, clusters and subsets reach the first step, the estimator and the covariance."""

import numpy as np
import pandas as pd

from ivqte import Kernel, Series
from tests.support import assert_same, draw, effect, for_calls


def fixed_first_step(call):
    if (call.entry_point, call.method, call.instrument) == ("ivqte", "kappa", True):
        return {"projection": Series("poly(y, 3) + x1 + x2")}
    if call.method in ("matching", "counterfactual"):
        return {"smoother": Kernel(bandwidth=0.8)}
    return {"bandwidth": 0.5} if call.method in ("ivqr", "rif") else {}


@for_calls()
def test_integer_weights_equal_repeated_rows(call):
    data = draw().assign(b=lambda rows: (rows.y > 1.5) * 1)
    counts = np.random.default_rng(3).integers(0, 4, len(data))
    keywords = fixed_first_step(call)
    weighted = call(data, weights=counts, **keywords)
    repeated = call(data.loc[data.index.repeat(counts)], **keywords)
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-7)
    assert not np.allclose(weighted.params, call(data, **keywords).params)


@for_calls()
def test_doubled_rows_in_clusters_keep_the_standard_errors(call):
    data = draw(2000).assign(b=lambda rows: (rows.y > 1.5) * 1).reset_index(names="id")
    once, twice = call(data), call(pd.concat([data, data]), cluster="id")
    np.testing.assert_allclose(twice.std_errors, once.std_errors, rtol=0.1)
    assert np.all(effect(call(pd.concat([data, data])))[:, 1] < 0.85 * effect(once)[:, 1])


@for_calls()
def test_a_subset_equals_the_filtered_frame(call):
    data = draw().assign(keep=lambda rows: rows.x1 > -1, b=lambda rows: (rows.y > 1.5) * 1)
    expected = call(data[data.keep])
    for subset in (
        "keep",
        "x1 > -1 and d >= 0",
        data.keep,
        data.keep.to_numpy(),
        (data.keep * 1).tolist(),
    ):
        assert_same(call(data, subset=subset), expected)


@for_calls()
def test_the_scale_of_the_weights_is_irrelevant(call):
    data = draw(weighted=True).assign(b=lambda rows: (rows.y > 1.5) * 1)
    assert_same(call(data, weights=data.w * 1e9), call(data, weights="w"))
