"""The bands for mass points and the sets for weak instruments."""

import numpy as np

from benchmarks.designs import Population, many
from benchmarks.studies.harness import (
    QUANTILES,
    Intervals,
    markdown,
    monte_carlo,
    percent,
    replicate,
)
from benchmarks.studies.intervals import MEAN, QUANTILE

N = 2000
AT_LEAST = (0.93, 1.0)


def _discrete(estimator, design, count):
    def one(rng):
        band = estimator.fit(design, estimator.population(design).sample(N, rng)).band(
            kind="discrete"
        )
        return [band.estimate, band.upper - band.lower, band.lower, band.upper]

    return Intervals(*replicate(one, count, N), estimator.truth(design))


def _cdfs(design, count):
    people = many(design).query("complier")
    ordered = {"Y0": np.sort(people.y0.to_numpy())[::20], "Y1": np.sort(people.y1.to_numpy())[::20]}

    def one(rng):
        band = QUANTILE["Weighting, IV"].fit(design, design.sample(N, rng)).distributions.band()
        truth = [
            np.searchsorted(ordered[arm], y, side="right") / len(ordered[arm])
            for arm, y in band.index
        ]
        return np.all((band.lower <= truth) & (band.upper >= truth))

    return replicate(one, count, N)[0].mean()


def _weak(estimator, design, count):
    def one(rng):
        fit = estimator.fit(design, design.sample(N, rng))
        band = fit.band(kind="weak_iv")
        return [band.estimate, fit.std_errors[: len(band)], band.lower, band.upper]

    found = Intervals(*replicate(one, count, N), estimator.truth(design))
    _, errors, lower, upper = found.draws.transpose(1, 0, 2)
    covered = ((lower <= found.truth) & (found.truth <= upper)).mean(axis=0)
    widths = np.nanmedian((upper - lower) / (2 * 1.96 * errors), axis=0).max()
    bounded = np.isfinite(upper - lower).all(axis=1).mean()
    return [
        percent(covered, AT_LEAST) + (f" [{found.refused}]" if found.refused else ""),
        percent(found.coverage),
        f"{100 * bounded:.0f}",
        f"{widths:.2f}" if np.isfinite(widths) else "∞",
    ]


def run(scale):
    count = 400 * scale
    yield (
        f'## Mass points\n\nCoverage of `band(kind="discrete")` over the quantiles {QUANTILES}, and '
        f"of `distributions.band()`. n = {N:,}; {monte_carlo(count)}. Bold is below 93."
    )
    names = ["Weighting, IV", "Weighting", "Matching, IV", "Counterfactual"]
    rows = []
    for label, outcome in (
        ("A quarter of Y0 at zero", "zeros"),
        ("Counts", "count"),
        ("Continuous", "linear"),
    ):
        design = Population(outcome=outcome)
        bands = [_discrete(QUANTILE[name], design, count).band for name in names]
        rows.append([label, *(percent(rate, AT_LEAST) for rate in (*bands, _cdfs(design, count)))])
    yield markdown(["Outcome", *names, "Both cdfs (weighting, IV)"], rows)

    yield (
        f"## Weak instruments\n\nn = {N:,}; {monte_carlo(count)}. The width is the median "
        "ratio to the usual interval's, at the worst quantile. A mean's set counts by its outer ends."
    )
    rows = []
    for share in (0.02, 0.1, 0.5):
        for name, estimator in {
            "Quantiles, weighting": QUANTILE["Weighting, IV"],
            "Quantiles, matching": QUANTILE["Matching, IV"],
            "LATE, weighting": MEAN["Weighting, IV"],
            "LATE, matching": MEAN["Matching, IV"],
        }.items():
            rows.append([share, name, *_weak(estimator, Population(compliers=share), count)])
    yield markdown(
        ["Compliers", "Estimate", "`weak_iv` covers", "Usual covers", "Bounded, %", "Width"], rows
    )
