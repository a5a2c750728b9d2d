"""How strong the instrument is, who the compliers are, and how well the weights balance."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design
from ivqte.diagnostics.arms import balance_table, described, has_two_arms, with_dummies, with_score
from ivqte.first_step.checks.strength import conditional_f, of_each_term
from ivqte.first_step.scores import compliers
from ivqte.first_step.scores.score import IndexScore, Score, on_columns
from ivqte.formula.roles import CONSTANT
from ivqte.numerics.arrays import Floats
from ivqte.numerics.distribution import weighted_distribution
from ivqte.report.frames import frame_table
from ivqte.report.table import Table

_MOST_NUMBERS = 2 * 10**8
_RANKS = {"min": 1e-300, "5%": 0.05, "median": 0.5, "95%": 0.95}


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Pandas objects that describe a fit's design. Those about compliers need an instrument.

    Attributes
    ----------
    first_stage
        The instrument's average effect on the treatment, its standard error, and F.
    shares
        Of compliers, always-takers and never-takers.
    complier_means
        The covariates' means for everyone and for compliers.
    overlap
        The score's distribution in each arm: of the instrument, or else of the treatment.
    balance
        Differences between the arms' covariate means, in pooled standard deviations, before and
        after the fit's weights.
    effective_sample_size
        Each arm's rows, and Kish's (Σw)²/Σw² under those weights.
    propensity, log_likelihood
        The coefficients of a logit or probit score. Their standard errors are the information
        matrix's, unless there are weights or clusters.
    strength
        For "2sls" and "ivqr", each endogenous term's linear first stage: the instruments' partial
        R², their robust F, Montiel Olea and Pflueger's effective F, and Sanderson and
        Windmeijer's F given the other terms. Unless the treatment and one instrument are binary,
        this and the F in `first_stage` are all that there is.

    Examples
    --------
    >>> fit = ivate("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"))
    >>> fit.diagnostics().shares.estimate.round(2).to_dict()
    {'compliers': 0.68, 'always-takers': 0.0, 'never-takers': 0.32}
    """

    first_stage: pd.Series | None
    shares: pd.DataFrame | None
    complier_means: pd.DataFrame | None
    overlap: pd.DataFrame
    balance: pd.DataFrame
    effective_sample_size: pd.DataFrame
    propensity: pd.DataFrame | None
    log_likelihood: float | None
    _note: str
    strength: pd.DataFrame | None = None

    def _tables(self) -> list[Table]:
        first = (
            None
            if self.first_stage is None or self.shares is None
            else self.first_stage.to_frame().T
        )
        parts = {
            "First Stage": (first, ""),
            "Strength of the Instruments": (self.strength, ""),
            "Shares of the Population": (self.shares, ""),
            "Means of the Covariates": (self.complier_means, ""),
            "Overlap of the Score": (self.overlap, self._note),
            "Balance": (
                self.balance,
                "Differences in means between the arms, in standard deviations.",
            ),
            "Effective Sample Size": (self.effective_sample_size, ""),
        }
        return [
            frame_table(title, frame, note)
            for title, (frame, note) in parts.items()
            if frame is not None and len(frame)
        ]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table.to_html() for table in self._tables())


def diagnose(
    fitted: Design, own: Score | None, outcomes: PotentialOutcomes | None, linear: bool = False
) -> Diagnostics:
    """`linear` says that the fit's first stage is a linear regression."""
    if not linear:
        return _of_arms(fitted, own, outcomes)
    table = pd.DataFrame(
        of_each_term(fitted), list(fitted.endogenous_names), ["partial_R2", "F", "effective_F"]
    )
    table["conditional_F"] = conditional_f(fitted)
    if has_two_arms(fitted):
        return replace(_of_arms(fitted, own, outcomes), strength=table)
    empty = pd.DataFrame()
    return Diagnostics(table.iloc[0], None, None, empty, empty, empty, None, None, "", table)


def _of_arms(fitted: Design, own: Score | None, outcomes: PotentialOutcomes | None) -> Diagnostics:
    design, score = with_score(fitted, own)
    inverse = compliers.by_contrast(design, score)
    table, effective, weighted = balance_table(fitted, design, inverse, outcomes)
    design = described(design)
    first_stage = shares = means = None
    if design.instruments is not None:
        estimates, deviations = compliers.type_shares(design, inverse)
        errors = design.variance.errors(inverse.influence(deviations))
        shares = pd.DataFrame(
            {"estimate": estimates, "std_error": errors},
            ["compliers", "always-takers", "never-takers"],
        )
        strength = {
            **shares.iloc[0],
            "F": (estimates[0] / errors[0]) ** 2 if errors[0] > 1e-12 else np.inf,
        }
        first_stage, means = (
            pd.Series(strength, name=design.assignment_name),
            _complier_means(design, score),
        )
    labels = [f"{design.assignment_name} = {arm}" for arm in (0, 1)]
    rows = np.bincount(weighted.assignment.astype(int), weighted.units.repeats)
    sizes = {"rows": rows.round().astype(int), "effective": effective}
    source = (
        f"The fit uses no score, so this is the default one: {score.description}"
        if own is None
        else f"Score: {score.description}"
    )
    return Diagnostics(
        first_stage,
        shares,
        means,
        pd.DataFrame([_spread(score.values, design, arm) for arm in (0, 1)], labels),
        table,
        pd.DataFrame(sizes, labels),
        *_coefficients(design, score),
        f"{source}.",
    )


def _spread(score: Floats, design: Design, arm: int) -> dict[str, float]:
    rows = design.assignment == arm
    values = weighted_distribution(score[rows], design.weights[rows]).quantile(
        np.array(list(_RANKS.values()))
    )
    return {**dict(zip(_RANKS, values.tolist(), strict=True)), "max": float(score[rows].max())}


def _complier_means(design: Design, score: Score) -> pd.DataFrame:
    kappa, values = compliers.by_kappa(design, score), design.covariates.values
    everyone = design.weights @ values
    means = everyone + kappa.weights @ (values - everyone) / kappa.weights.sum()
    errors = design.variance.errors(kappa.influence((values - means) / kappa.weights.sum()))
    return pd.DataFrame(
        {"everyone": everyone, "compliers": means, "std_error": errors},
        list(design.covariates.names),
    )


def _coefficients(design: Design, score: Score | None) -> tuple[pd.DataFrame | None, float | None]:
    if not isinstance(score, IndexScore) or score.equation is None:
        return None, None
    if (held := score.equation.held) and (terms := with_dummies(design, held[1])) is not held[1]:
        return _coefficients(design, on_columns(design, terms, held[0], ""))
    back = score.equation.to_columns
    errors = np.sqrt(np.diag(back @ score.bread @ back.T) / design.observations)
    if design.weighted or design.clusters is not None:
        errors = design.variance.errors(
            score.basis[:] * score.residual[:, None] @ score.bread @ back.T
        )
    columns = {"estimate": back @ score.equation.point, "std_error": errors}
    table = pd.DataFrame(columns, list(names := score.equation.names))
    hidden = [
        n for n in names if design.is_absorbed(n) or (design.roles.absorbed and n == CONSTANT)
    ]
    return table.drop(hidden), score.equation.log_likelihood
