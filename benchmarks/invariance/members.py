"""What a result says, as frames of numbers in the sample's original units."""

import numpy as np
import pandas as pd

from benchmarks.invariance.calls import QUANTILES
from ivqte import multiple_testing

_IN_UNITS = ["estimate", "std_error", "conf_low", "conf_high", "lower", "upper", "Y0", "Y1"]
_X1 = np.array([-0.5, 0.5])


def _divided(frame, units, index=None):
    """Each row's amounts, over its units. Test statistics and p-values have none."""
    columns = {
        name: values.to_numpy(float) / (units if name in _IN_UNITS else 1)
        for name, values in frame.items()
        if name not in ("term", "quantile", "set")
    }
    return pd.DataFrame(columns, frame.index if index is None else index)


def _by_term(tidy, outcome, covariate=1.0):
    terms = tidy.term.tolist()
    units = [1 if t == "percent" else outcome / covariate if "x1" in t else outcome for t in terms]
    labels = [f"{term} at {tau}" for term, tau in zip(terms, tidy["quantile"], strict=True)]
    return _divided(tidy, np.array(units), labels)


def _test(test):
    return pd.DataFrame({"statistic": [test.statistic], "p_value": [test.p_value]})


def _by_row(values):
    """One row for each label of the data. Copies of a row have one label and the same values."""
    return pd.DataFrame(values)[~values.index.duplicated()].dropna(how="all")


def _predictions(values, units):
    return _by_row(values).add_prefix("estimate ") / units.outcome


def _contrast(fit, units):
    if np.isnan(fit.tidy()["quantile"][0]):
        return _by_term(fit.contrast({fit.tidy().term[0]: 2.0}), units.outcome)
    return _by_term(fit.contrast(QUANTILES[2], QUANTILES[1]), units.outcome)


def _inequality(fit, units):
    powers = {"Q(0.9) - Q(0.1)": 1, "Variance": 2}
    table = fit.distributions.inequality()
    return _divided(table, [units.outcome ** powers.get(name, 0) for name in table.index])


def _curve(fit, units):
    curve = fit.effect_by("x1", units.origin + units.covariate * _X1)
    return _divided(curve.set_axis(_X1), units.outcome)


def _cdf(fit, units):
    return fit.distributions.cdf(units.outcome * np.array([0, 1.3, 2.6])).reset_index(drop=True)


def _diagnostics(fit):
    found = fit.diagnostics()
    parts = [found.first_stage, found.shares, found.overlap, found.effective_sample_size]
    return pd.DataFrame({"value": np.concatenate([np.ravel(p) for p in parts if p is not None])})


def _sensitivity(fit, units):
    """With an instrument the violation is in the outcome's units, and without one it has none."""
    violation = 0.2 * units.outcome if fit._record.sample.instruments else 1.5
    rows = fit.sensitivity([violation], progress=False).tidy()
    return _divided(rows.drop(columns=["delta", "gamma"], errors="ignore"), units.outcome)


def _family(fit):
    return multiple_testing(fit, draws=200)[["p_holm", "p_stepdown", "q_value"]]


def _band(kind):
    return lambda fit, units, data: _divided(
        fit.band(kind=kind).reset_index(drop=True), units.outcome
    )


def _margins(at):
    return lambda fit, units, data: _by_term(fit.margins(at), units.outcome, units.covariate)


def _tested(null):
    return lambda fit, units, data: _test(fit.test(null))


# Each takes the fit, the units of its data, and the data.
READINGS = {
    "tidy()": lambda fit, u, data: _by_term(fit.tidy(), u.outcome, u.covariate),
    "nobs": lambda fit, u, data: pd.DataFrame({"estimate": [fit.nobs]}),
    "predict()": lambda fit, u, data: _predictions(fit.predict(), u),
    "predict(data)": lambda fit, u, data: _predictions(fit.predict(data), u),
    "margins()": _margins("means"),
    "margins('compliers')": _margins("compliers"),
    "contrast()": lambda fit, u, data: _contrast(fit, u),
    **{f"band(kind={kind!r})": _band(kind) for kind in ("uniform", "discrete", "weak_iv")},
    **{f"test({n!r})": _tested(n) for n in ("no_effect", "constant", "exogeneity", "status_quo")},
    "first_stage": lambda fit, u, data: _by_term(fit.first_stage.tidy(), 1.0, u.covariate),
    "distributions.tidy()": lambda fit, u, data: _by_term(fit.distributions.tidy(), u.outcome),
    "distributions.cdf()": lambda fit, u, data: _cdf(fit, u),
    "distributions.inequality()": lambda fit, u, data: _inequality(fit, u),
    "distributions.test('equal')": lambda fit, u, data: _test(fit.distributions.test("equal")),
    "distributions.share_gaining()": lambda fit, u, data: fit.distributions.share_gaining(),
    "sensitivity()": lambda fit, u, data: _sensitivity(fit, u),
    "decomposition()": lambda fit, u, data: _by_term(fit.decomposition().tidy(), u.outcome),
    "effect_by('x1')": lambda fit, u, data: _curve(fit, u),
    "effect_by_score()": lambda fit, u, data: _divided(fit.effect_by_score([0.4, 0.6]), u.outcome),
    "augment().score": lambda fit, u, data: _by_row(fit.augment().filter(["score"])),
    "multiple_testing()": lambda fit, u, data: _family(fit),
    "diagnostics()": lambda fit, u, data: _diagnostics(fit),
}
# These are about the treatment's own coefficient, which with d:x1 is the effect at x1 = 0.
OF_THE_COEFFICIENT = ("contrast", "band", "test", "multiple_testing")

# The rest need only answer or refuse.
OTHERS = [
    "params", "std_errors", "pvalues", "cov", "conf_int(0.9)", "coef()", "se()", "confint()",
    "method", "formula", "format_version", "warnings", "findings", "compliers()",
    "margins('treated')", "margins('complier_means')", "test('nonnegative')",
    "test('overidentification')", "distributions.quantiles()", "distributions.mean()",
    "distributions.band()", "effect_by('region')", "diagnostics().__repr__()",
]  # fmt: skip
PLOTS = ["effect", "distributions", "overlap", "balance", "coefficients", "score"]
