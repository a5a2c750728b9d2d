"""Whether the instruments move the treatment, and each of its interactions apart from the rest."""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import WeightedSum
from ivqte.core.reduced import Reduced
from ivqte.design.data import Design
from ivqte.errors import IvqteError, listing
from ivqte.first_step.scores.compliers import type_shares
from ivqte.numerics.arrays import Floats
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units

WEAK_F = 10.0  # Staiger and Stock's rule of thumb
_PROJECTION_F = 30.0  # below it, kappa's quantiles lean towards the fit without an instrument
_USED_UP = 0.1  # of the variance of independent rows; less means that the clusters' sums are fitted
_EXACT = 1e-20  # a first stage that leaves this share of the variance has no error at all
_BIASED = 0.5  # standard errors, at which a 95% interval covers 92%
_SIGNIFICANT = 2.576  # two-sided 1%: an irrelevant instrument is seldom called a reversed one


def require_first_stage(design: Design, weighted: WeightedSum, log: Log) -> None:
    """Refuse an instrument that does nothing or works backwards, and warn of a weak one."""
    (share,), deviations = type_shares(design, weighted, 1)
    roles, name = design.roles, design.assignment_name

    def error() -> float:
        return float(design.variance.errors(weighted.influence(deviations))[0])

    if abs(share) < 1e-10:
        raise IvqteError(
            f"The first stage is exactly zero: {name} does not move {roles.treatment}, so there "
            "are no compliers. Use another instrument."
        )
    if share < 0 and share < -_SIGNIFICANT * error():
        raise IvqteError(
            f"The first stage is negative: {name} = 1 lowers the chance of {roles.treatment} by "
            f'{-share:.3f} (standard error {error():.3f}). Flip the instrument: "'
            f'{roles.spelled(_flipped(design))}".'
        )
    log.later(lambda: _warn_if_weak(share, error(), log))


def _flipped(design: Design) -> str:
    """The instrument with its two values exchanged, as a formula would write it."""
    factor, *others = term = design.roles.instruments[0]
    if others:
        return f"I(1 - {' * '.join(map(str, term))})"
    if labels := design.encoder.instrument_labels:
        control = next((label for label, value in labels.items() if value == 0), None)
        return f"I({factor} == {control!r})"
    return f"I(1 - {factor})" if factor.is_name else f"I({factor} == 0)"


def _warn_if_weak(share: float, error: float, log: Log) -> None:
    if share**2 < WEAK_F * error**2:
        log.warn(
            "first_stage",
            f"The first stage is weak: compliers are a share {share:.3f} (standard error "
            f"{error:.3f}, F = {(share / error) ** 2:.1f}), so the usual intervals may mislead.",
            'Use band(kind="weak_iv") on a fit by weighting or matching.',
        )


def check_for_projection(design: Design, weighted: WeightedSum, log: Log) -> None:
    """Kappa's quantiles lean towards the plain regression's well before the usual rule warns."""
    (share,), deviations = type_shares(design, weighted, 1)
    statistic = (share / design.variance.errors(weighted.influence(deviations))[0]) ** 2
    if WEAK_F <= statistic < _PROJECTION_F:
        log.warn(
            "first_stage",
            f"The first stage is weak for kappa's quantiles (F = {statistic:.1f}, and they need "
            f"{_PROJECTION_F:.0f}), so they are biased towards the fit without an instrument.",
            'Use method="weighting", and band(kind="weak_iv").',
        )


def _slopes_cov(reduced: Reduced, residual: Floats, variance: Variance) -> tuple[Floats, bool]:
    """Of a first stage's slopes, and whether it has to ignore the clusters. With about as many
    instruments as clusters, such as a dummy for each judge, nothing is left of their sums."""
    moments, count = reduced.moments(residual), len(reduced.slopes)
    cov = replace(variance, fitted_terms=reduced.first_stage_terms).covariance(moments)
    units = variance.units
    if count == 1 or not units.ways:
        return cov, False
    by_row = Variance(Units((), units.repeats), reduced.first_stage_terms).covariance(moments)
    used_up = min(units.counts) <= count + 1 or np.trace(cov) < _USED_UP * np.trace(by_row)
    return (by_row, True) if used_up else (cov, False)


def check_several(
    design: Design, variance: Variance, estimates: Floats, robust: float, log: Log
) -> tuple[str, float]:
    """With several instruments: the treatment's F statistics in words, and the lesser."""
    reduced = Reduced.of(design)
    slopes, residual, weights = reduced.slopes[:, 0], reduced.unexplained[:, 0], reduced.weights
    cov, by_row = _slopes_cov(reduced, residual, variance)
    robust = float(slopes @ np.linalg.pinv(cov) @ slopes) / len(slopes) if by_row else robust
    effective, count = slopes @ slopes / np.trace(cov), len(slopes)
    # Nagar's bias of two-stage least squares, in standard errors, is ρ (K - 2) / √(K F) for K
    # instruments, where ρ is the correlation of the two equations' errors.
    error = reduced.outcome - reduced.endogenous @ estimates[: reduced.endogenous.shape[1]]
    deviations = np.sqrt((weights @ error**2) * (weights @ residual**2))
    correlation = (weights * error) @ residual / deviations
    bias = abs(correlation) * (count - 2) / np.sqrt(count * effective)
    if effective >= WEAK_F and bias > _BIASED:
        log.warn(
            "first_stage",
            f"With {count} instruments of this strength, the estimate leans towards the one without "
            f"any by about {bias:.1f} standard errors, so the usual intervals may mislead.",
            'Use fewer and stronger instruments, or band(kind="weak_iv").',
        )
    text = f"F = {robust:,.1f}; effective F = {effective:,.1f}"
    if by_row:
        text += ", without the clusters, which are too few for the instruments"
    return text, float(min(robust, effective))


def conditional_f(design: Design, instruments: Floats | None = None) -> Floats:
    """Sanderson and Windmeijer's (2016) F for each endogenous term, robust to heteroskedasticity
    and clusters. It is the Wald statistic, over its degrees of freedom, of the part of the term's
    first-stage slopes that the other terms' slopes do not span."""
    reduced = Reduced.of(design, instruments)
    scales = np.sqrt(reduced.weights @ reduced.endogenous**2)
    reduced = replace(reduced, endogenous=reduced.endogenous / scales)
    slopes, statistics = reduced.slopes, np.zeros(reduced.endogenous.shape[1])
    for j in range(len(statistics)):
        others = np.delete(slopes, j, axis=1)
        mix = np.insert(-np.linalg.lstsq(others, slopes[:, j], rcond=None)[0], j, 1.0)
        residual = reduced.unexplained @ mix
        # Only the part of the first stage that the other columns have not used is tested.
        spare = np.linalg.svd(others)[0][:, others.shape[1] :]
        if reduced.weights @ residual**2 < _EXACT:
            statistics[j] = np.inf
        elif spare.shape[1]:
            cov = _slopes_cov(reduced, residual, design.variance)[0]
            # The efficient (GMM) form: what is left once the other columns have had the best fit.
            left = spare.T @ slopes[:, j]
            statistics[j] = left @ np.linalg.pinv(spare.T @ cov @ spare) @ left / spare.shape[1]
    return statistics


def first_stage_statistics(design: Design) -> Floats:
    """Endogenous terms × (partial R², robust F, the effective F of Montiel Olea and Pflueger 2013)."""
    reduced, table = Reduced.of(design), []
    for slopes, residual in zip(reduced.slopes.T, reduced.unexplained.T, strict=True):
        explained, unexplained = slopes @ slopes, reduced.weights @ residual**2
        robust = effective = np.inf
        if unexplained > _EXACT * explained:
            cov = _slopes_cov(reduced, residual, design.variance)[0]
            robust = slopes @ np.linalg.pinv(cov) @ slopes / len(slopes)
            effective = explained / np.trace(cov)
        table.append((explained / (explained + unexplained), robust, effective))
    return np.array(table)


def check_each_column(design: Design, instruments: Floats, log: Log) -> None:
    """A strong pooled first stage can hide a subgroup that the instrument hardly moves."""
    names = design.endogenous_names
    if len(names) == 1:
        return
    pairs = zip(names, conditional_f(design, instruments), strict=True)
    if weak := [f"{name} (F = {f:.1f})" for name, f in pairs if f < WEAK_F]:
        others = "terms that contain the treatment"
        remedy = (
            "Drop or merge that interaction, or fit each group by itself with subset= and "
            'method="weighting", and use band(kind="weak_iv").'
        )
        if design.roles.further or design.encoder.lead:
            others, remedy = "endogenous terms", "Each needs an instrument of its own. Drop one."
        log.warn(
            "first_stage",
            f"The first stage is weak for {listing(weak)}, given the other {others}, so the usual "
            "intervals may mislead.",
            remedy,
        )


def check_interactions(design: Design, score: Floats, log: Log) -> None:
    """Kappa's instruments are the instrument's residual times what multiplies the treatment."""
    if design.interactions.observed.names:
        modifiers = design.interactions.treated - design.interactions.untreated
        modifiers = np.column_stack([np.ones(design.size), modifiers - design.weights @ modifiers])
        check_each_column(design, modifiers * (design.assignment - score)[:, None], log)
