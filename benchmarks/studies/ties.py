"""Rounded outcomes and mass points, with the ties kept and with them interpolated."""

import numpy as np

from benchmarks import rounded
from benchmarks.studies.harness import effect_rows, markdown, monte_carlo, percent, replicate
from ivqte import ivqte

QUANTILES = (0.1, 0.25, 0.3, 0.5, 0.75, 0.9)
ESTIMATORS = {
    "Weighting, IV": ("weighting", True),
    "Weighting": ("weighting", False),
    "Matching": ("matching", False),
    "Kappa, IV": ("kappa", True),
    "Quantile regression": ("kappa", False),
}
_AT_LEAST = (0.93, 1.0)


def truth(outcome, ties):
    everyone = rounded.population(outcome)
    if ties == "interpolate":
        return ivqte("y ~ d", everyone, quantiles=QUANTILES, ties=ties).params.to_numpy()
    low, high = (
        np.quantile(arm.y, QUANTILES, method="inverted_cdf") for _, arm in everyone.groupby("d")
    )
    return high - low


def measure(outcome, estimator, ties, n, count, n_jobs=-1):
    """Replications × (covers, width, the band's cover, its width, has an error) × quantiles."""
    (method, instrument), true = estimator, truth(outcome, ties)
    formula = f"y ~ d {'| z ' * instrument}+ x"

    def one(rng):
        data = rounded.sample(rng, outcome, n, instrument)
        fit = ivqte(formula, data, method, QUANTILES, ties=ties, progress=False, draws=1000)
        rows = effect_rows(fit)
        band = fit.band(kind="discrete" if ties == "keep" and method != "kappa" else "uniform")
        pairs = ((rows.conf_low.to_numpy(), rows.conf_high.to_numpy()), (band.lower, band.upper))
        found = [[(low - 1e-9 <= true) & (true <= high + 1e-9), high - low] for low, high in pairs]
        return [*found[0], *found[1], rows.std_error.notna()]

    return replicate(one, count, n, n_jobs)[0]


def _cell(draws, ties, method):
    text = percent(draws[:, 0].mean(axis=0), _AT_LEAST if ties == "keep" else (0.92, 1.0))
    if ties == "interpolate":
        together = ((draws[:, 2] == 1) | (draws[:, 4] == 0)).all(axis=1).mean()
        return f"{text} ({percent(together, (0.92, 1.0))})"
    return text if method == "kappa" else f"{text}, {draws[:, 1].mean() / draws[:, 3].mean():.2f}"


def run(scale):
    count = 400 * scale
    for ties in ("keep", "interpolate"):
        yield f'## Tied outcomes, `ties="{ties}"`\n\nn = 2,000; {monte_carlo(count)}.'
        rows = [
            [
                name,
                *(
                    _cell(measure(name, e, ties, 2000, count), ties, e[0])
                    for e in ESTIMATORS.values()
                ),
            ]
            for name in rounded.OUTCOMES
        ]
        yield markdown(["Outcome", *ESTIMATORS], rows)
