"""How strong the instrument is, who the compliers are, and how well the weights balance."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ivqte.core.potential import WeightedSum
from ivqte.design.data import Design
from ivqte.design.several_arms import pair
from ivqte.diagnostics.arms import balance_table, described, has_two_arms, with_dummies, with_score
from ivqte.first_step.checks import balance as balancing
from ivqte.first_step.checks.strength import conditional_f, first_stage_statistics
from ivqte.first_step.scores import compliers
from ivqte.first_step.scores.multinomial import MultinomialScore
from ivqte.first_step.scores.score import IndexScore, Score, on_columns
from ivqte.formula.roles import CONSTANT
from ivqte.numerics.arrays import Floats
from ivqte.numerics.distribution import weighted_distribution
from ivqte.record.record import Record, Rows

LINEAR_FIRST_STAGE = ("2sls", "ivqr")
# The smallest rank above zero gives the lowest score that has any weight.
_RANKS = {"min": 1e-300, "5%": 0.05, "median": 0.5, "95%": 0.95}
_NO_ERROR = 1e-12  # under full compliance, the first stage's standard error is only rounding


@dataclass(frozen=True, repr=False, kw_only=True)
class Diagnosis:
    """The attributes of `Diagnostics`, which explains them."""

    first_stage: pd.Series | None = None
    shares: pd.DataFrame | None = None
    complier_means: pd.DataFrame | None = None
    overlap: pd.DataFrame = field(default_factory=pd.DataFrame)
    balance: pd.DataFrame = field(default_factory=pd.DataFrame)
    effective_sample_size: pd.DataFrame = field(default_factory=pd.DataFrame)
    propensity: pd.DataFrame | None = None
    log_likelihood: float | None = None
    _note: str = ""  # which score the overlap is of
    strength: pd.DataFrame | None = None


def diagnose(record: Record) -> Diagnosis:
    rows = record.rows_for("diagnostics()")
    if rows.arms is not None:
        return _of_several_arms(rows.design, rows.arms.weights, rows.score)
    if record.method not in LINEAR_FIRST_STAGE:
        return _of_two_arms(rows)
    design, columns = rows.design, ["partial_R2", "F", "effective_F"]
    strength = pd.DataFrame(first_stage_statistics(design), list(design.endogenous_names), columns)
    strength["conditional_F"] = conditional_f(design)
    if has_two_arms(design):
        return replace(_of_two_arms(rows), strength=strength)
    return Diagnosis(first_stage=strength.iloc[0], strength=strength)


def _of_several_arms(design: Design, weights: Floats, score: Score | None) -> Diagnosis:
    """The balance is of each arm with the base, and the overlap is everyone's chance of each arm."""
    labels, balance, effective = design.arm_labels, dict[str, Floats](), dict[int, float]()
    for arm in range(1, len(labels)):
        two_arms, rows = pair(design, 0, arm)
        before, after, sizes = balancing.differences(shown := described(two_arms), weights[rows])
        balance |= {f"{labels[arm]}: before": before, f"{labels[arm]}: after": after}
        effective |= dict(zip((0, arm), sizes, strict=True))
    names = [f"{design.assignment_name} = {label}" for label in labels]
    counts = [design.units.count(design.arm_ids == arm) for arm in range(len(labels))]
    diagnosis = Diagnosis(
        balance=pd.DataFrame(balance, list(shown.covariates.names)),
        effective_sample_size=pd.DataFrame(
            {"rows": counts, "effective": effective.values()}, names
        ),
    )
    if not isinstance(score, MultinomialScore):
        return diagnosis
    overlap = pd.DataFrame([_quantiles_of(each, design.weights) for each in score.chances.T], names)
    note = f"Everyone's chance of each arm. Score: {score.description}."
    return replace(diagnosis, overlap=overlap, log_likelihood=score.log_likelihood, _note=note)


def _of_two_arms(rows: Rows) -> Diagnosis:
    design, score = with_score(rows.design, rows.score)
    contrast = compliers.by_contrast(design, score)
    balance, sizes = balance_table(rows.design, design, contrast, rows.outcomes)
    design = described(design)
    propensity, log_likelihood = _coefficients(design, score)
    source = "Score" if rows.score else "The fit uses no score, so this is the default one"
    diagnosis = Diagnosis(
        overlap=pd.DataFrame([_score_quantiles(design, score, arm) for arm in (0, 1)], sizes.index),
        balance=balance,
        effective_sample_size=sizes,
        propensity=propensity,
        log_likelihood=log_likelihood,
        _note=f"{source}: {score.description}.",
    )
    if design.instruments is None:
        return diagnosis
    shares, means = _type_shares(design, contrast), _complier_means(design, score)
    first_stage = _first_stage(design, shares)
    return replace(diagnosis, first_stage=first_stage, shares=shares, complier_means=means)


def first_stage_of_two_arms(rows: Rows) -> pd.Series:
    """The share of compliers, its standard error and its F."""
    design, score = with_score(rows.design, rows.score)
    return _first_stage(design, _type_shares(design, compliers.by_contrast(design, score)))


def _first_stage(design: Design, shares: pd.DataFrame) -> pd.Series:
    share, error = shares.iloc[0]
    f_statistic = (share / error) ** 2 if error > _NO_ERROR else np.inf
    return pd.Series({**shares.iloc[0], "F": f_statistic}, name=design.assignment_name)


def _type_shares(design: Design, contrast: WeightedSum) -> pd.DataFrame:
    estimates, deviations = compliers.type_shares(design, contrast)
    errors = design.variance.errors(contrast.influence(deviations))
    types = ["compliers", "always-takers", "never-takers"]
    return pd.DataFrame({"estimate": estimates, "std_error": errors}, types)


def _score_quantiles(design: Design, score: Score, arm: int) -> dict[str, float]:
    rows = design.assignment == arm
    return _quantiles_of(score.values[rows], design.weights[rows])


def _quantiles_of(scores: Floats, weights: Floats) -> dict[str, float]:
    values = weighted_distribution(scores, weights).quantile(np.array(list(_RANKS.values())))
    return {**dict(zip(_RANKS, values.tolist(), strict=True)), "max": float(scores.max())}


def _complier_means(design: Design, score: Score) -> pd.DataFrame:
    """E[X | complier] = E[κX] / E[κ] (Abadie 2003, Theorem 3.1)."""
    kappa, values = compliers.by_kappa(design, score), design.covariates.values
    everyone = design.weights @ values
    means = everyone + kappa.weights @ (values - everyone) / kappa.weights.sum()
    errors = design.variance.errors(kappa.influence((values - means) / kappa.weights.sum()))
    columns = {"everyone": everyone, "compliers": means, "std_error": errors}
    return pd.DataFrame(columns, list(design.covariates.names))


def _coefficients(design: Design, score: Score | None) -> tuple[pd.DataFrame | None, float | None]:
    """Those of a logit or probit score, and its log-likelihood.

    Their covariance is the inverse information matrix. With weights or clusters that is wrong, and
    it is the sandwich.
    """
    if not isinstance(score, IndexScore) or (equation := score.equation) is None:
        return None, None
    if equation.fixed_effects:  # absorbed factors have coefficients only as dummies
        link, terms = equation.fixed_effects
        if (dummies := with_dummies(design, terms)) is not terms:
            return _coefficients(design, on_columns(design, dummies, link, ""))
    to_columns, names = equation.to_columns, list(equation.names)
    errors = np.sqrt(np.diag(to_columns @ score.bread @ to_columns.T) / design.observations)
    if design.weighted or design.clusters is not None or equation.log_likelihood is None:
        moments = score.basis[:] * score.residual[:, None]
        errors = design.variance.errors(moments @ score.bread @ to_columns.T)
    table = pd.DataFrame({"estimate": to_columns @ equation.point, "std_error": errors}, names)
    constant = CONSTANT if design.roles.absorbed else None
    absorbed = [name for name in names if design.is_absorbed(name) or name == constant]
    return table.drop(absorbed), equation.log_likelihood
