"""Run replications, and turn them into table cells."""

import warnings
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

from ivqte import IvqteError, IvqteWarning

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
ACCEPTED = (0.92, 0.98)
_BATCH = 25


def _batch(one, seeds):
    out = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IvqteWarning)
        for seed in seeds:
            try:
                out.append(one(np.random.default_rng(seed)))
            except IvqteError:
                out.append(None)
    return out


def replicate(one, count, n, n_jobs=-1):
    """`one(rng)` for each replication that gave an answer, stacked, and how many were refused."""
    seeds = [[2026, n, r] for r in range(max(2, round(count)))]
    jobs = (
        delayed(_batch)(one, seeds[start : start + _BATCH])
        for start in range(0, len(seeds), _BATCH)
    )
    results = [result for batch in Parallel(n_jobs)(jobs) for result in batch]
    return np.array([r for r in results if r is not None], dtype=float), sum(
        r is None for r in results
    )


def monte_carlo(count, rate=0.95):
    error = 100 * np.sqrt(rate * (1 - rate) / round(count))
    return f"{round(count):,} replications, Monte Carlo error {error:.1f} points"


def percent(rates, accepted=ACCEPTED):
    """The range of some rates, in bold if it leaves the accepted one."""
    low, high = np.min(rates), np.max(rates)
    text = f"{100 * low:.1f}" if low == high else f"{100 * low:.1f}–{100 * high:.1f}"
    return text if accepted[0] - 1e-9 <= low and high <= accepted[1] + 1e-9 else f"**{text}**"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def effect_rows(fit):
    rows = fit.tidy()
    return rows[rows.term == rows.term[0]]


def with_band(fit, level=None):
    """Rows for `Intervals`: the estimates, their errors, the uniform band and the intervals."""
    band = fit.band(level)
    rows = effect_rows(fit)
    return [band.estimate, rows.std_error, band.lower, band.upper, rows.conf_low, rows.conf_high]


@dataclass(frozen=True)
class Intervals:
    """Replications × (estimate, error[, the band's ends, the interval's[, warned]]) × estimates."""

    draws: np.ndarray
    refused: int
    truth: np.ndarray

    @property
    def reported(self):
        """The estimates that mostly get a standard error: those away from a mass point."""
        return np.isfinite(self.draws[:, 1]).mean(axis=0) > 0.9

    @property
    def coverage(self):
        errors = self.draws[:, 1]
        covered = np.abs(self.draws[:, 0] - self.truth) <= 1.959964 * errors
        if self.draws.shape[1] > 4:
            inside = (self.draws[:, 4] <= self.truth) & (self.truth <= self.draws[:, 5])
            covered = inside & np.isfinite(errors)
        return covered.sum(axis=0)[self.reported] / np.isfinite(errors).sum(axis=0)[self.reported]

    @property
    def band(self):
        missed = (self.draws[:, 2] > self.truth + 1e-9) | (self.draws[:, 3] < self.truth - 1e-9)
        return 1 - missed.any(axis=1).mean()

    @property
    def ratio(self):
        draws = self.draws[:, :, self.reported]
        ratios = np.nanmean(draws[:, 1], axis=0) / draws[:, 0].std(axis=0)
        return "–".join(dict.fromkeys(f"{r:.2f}" for r in (ratios.min(), ratios.max())))

    @property
    def cell(self):
        text = percent(self.coverage)
        if self.draws.shape[1] > 2 and self.draws.shape[2] > 1:
            text += f" ({percent(self.band)})"
        if self.draws.shape[1] > 6 and "**" in text:
            text += f" w {100 * self.draws[:, 6].mean():.0f}"
        return text + (f" [{self.refused}]" if self.refused else "")
