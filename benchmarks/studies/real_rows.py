"""Default calls on real rows, and in designs that were drawn to break them."""

import warnings

import numpy as np

from benchmarks import untidy
from benchmarks.real_rows import RealRows
from benchmarks.studies.harness import effect_rows, markdown, monte_carlo, percent, replicate
from ivqte import IvqteWarning, ivate, ivqte

SIZES = {"k401k": 3000, "card": 2220, "nsw": 445, "cps": 2000}
# The method, whether it has an instrument, whether it is for quantiles, and its target.
COLUMNS = {
    "Weighting, IV: mean": ("weighting", True, False, "all"),
    "Weighting, IV: quantiles": ("weighting", True, True, "all"),
    "Matching, treated: mean": ("matching", False, False, "treated"),
    "Kappa, IV: quantiles": ("kappa", True, True, "all"),
    "Counterfactual: mean": ("counterfactual", False, False, "all"),
    "Counterfactual: quantiles": ("counterfactual", False, True, "all"),
}
UNTIDY = {
    "A plain logit is right": (untidy.plain, {}),
    "Treatment peaks in middle age": (untidy.life_cycle, {}),
    "The same, n = 200": (lambda rng: untidy.life_cycle(rng, 200), {}),
    "A slope whose sign differs by group": (untidy.opposed, {}),
    "A score with a floor and a ceiling": (untidy.floored, {}),
    "A covariate with a mass at zero": (untidy.zero_earnings, {}),
    "A jump at age 65": (untidy.entitlement, {}),
    "A jump at two thresholds together": (untidy.two_thresholds, {}),
    "A site's number typed as a quantity": (untidy.site_numbers, {}),
    "Counterfactual, the same": (untidy.site_numbers, {"method": "counterfactual"}),
    "Counterfactual, a jump at age 65": (untidy.entitlement, {"method": "counterfactual"}),
    "Counterfactual, eight continuous covariates": (
        untidy.wide,
        {"counterfactual": untidy.shifted},
    ),
    "Counterfactual, mostly empty cells": (
        untidy.rare_cells,
        {"counterfactual": untidy.switched_on},
    ),
}


def _cell(fit, truth, count, n):
    """Coverage among the intervals that were given, and how often the fit warned or changed."""

    def one(rng):
        found = fit(rng)
        rows, note = effect_rows(found), " ".join(str(found).split())
        covered = (rows.conf_low <= truth + 1e-9) & (truth - 1e-9 <= rows.conf_high)
        changed = "data reject" in note or "Linear distribution regression" in note
        return [bool(found.warnings), changed, *covered.astype(float).where(rows.std_error > 0)]

    draws, refused = replicate(one, count, n)
    warned, changed = draws[:, :2].mean(axis=0)
    text = percent(np.nanmean(draws[:, 2:], axis=0)) + f" [{refused}]" * bool(refused)
    return text, warned, changed


def _real(design, method, instrument, for_quantiles, target, count):
    quantiles = design.source.quantiles if for_quantiles else None

    def fit(rng):
        arguments = (design.formula(instrument), design.sample(rng, instrument), method)
        keywords = {"progress": False} | ({"target": target} if target != "all" else {})
        if method == "counterfactual":
            keywords["counterfactual"] = design.others(rng)
        return (
            ivqte(*arguments, quantiles, **keywords) if quantiles else ivate(*arguments, **keywords)
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IvqteWarning)
        truth = design.truth(method, instrument, quantiles, target)
    text, warned, _ = _cell(fit, truth, count, design.n)
    return text + f" (w {100 * warned:.0f})" * bool(warned >= 0.1)


def run(scale):
    count = 400 * scale
    yield f"## Real rows\n\n{monte_carlo(count)}."
    rows = []
    for name, n in SIZES.items():
        for planted in (False, True):
            cells = [
                # The study of the regressions has kappa's placebos.
                _real(RealRows(name, n, planted), *column, count)
                if planted or column[0] != "kappa"
                else ""
                for column in COLUMNS.values()
            ]
            rows.append([f"`{name}`, {'planted' if planted else 'placebo'}", f"{n:,}", *cells])
    yield markdown(["Data", "n", *COLUMNS], rows)
    yield f"## Designs drawn to break the defaults\n\n{monte_carlo(count)}."
    rows = []
    for name, (sample, keywords) in UNTIDY.items():
        mean, warned, changed = _cell(
            lambda rng, s=sample, k=keywords: ivate("y ~ d + .", s(rng), **k), 1, count, 0
        )
        quantiles = _cell(
            lambda rng, s=sample, k=keywords: ivqte(
                "y ~ d + .", s(rng), quantiles=(0.25, 0.5, 0.75), **k
            ),
            1,
            count,
            0,
        )[0]
        rows.append([name, mean, quantiles, f"{100 * changed:.0f}", f"{100 * warned:.0f}"])
    yield markdown(["Design", "Mean", "Quartiles", "Changed, %", "Warned, %"], rows)
