"""Everything that a result holds: its estimates, and apart from them its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base import arguments
from ivqte.base.findings import Finding, omitting_quotes
from ivqte.base.parts import Part
from ivqte.core.potential import PotentialOutcomes
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.origin import copy_numbers
from ivqte.errors import IvqteError, suggest
from ivqte.first_step.regressions.counterfactual_outcomes import CounterfactualOutcomes
from ivqte.first_step.scores.score import Score
from ivqte.formula.encoder import Encoder
from ivqte.formula.roles import Roles
from ivqte.inference.process import DRAWS, Simulation
from ivqte.inference.ties import TiedIntervals
from ivqte.numerics.arrays import Floats, Ints
from ivqte.record import frames
from ivqte.record.disclosure import without_cells
from ivqte.record.source import Source
from ivqte.variance.estimation import Estimation
from ivqte.variance.rules import RULES, Rule
from ivqte.variance.units import Units

DECOMPOSITION, COMPARISON = "decomposition", "comparison"  # the methods of derived results


@dataclass(frozen=True)
class Inference(Part):
    """How standard errors and critical values are made."""

    vcov: str
    draws: int | None
    level: float
    seed: int

    @property
    def rule(self) -> Rule:
        return RULES[self.vcov]


@dataclass(frozen=True)
class Sample:
    """What a table says of the rows."""

    roles: Roles
    size: int
    clusters: tuple[int, ...]  # in each way
    weighted: bool
    estimated_score: bool
    instruments: tuple[str, ...]
    interactions: tuple[str, ...]
    titles: dict[str, str]  # the variables' labels in their file
    cluster_names: tuple[str, ...]  # for an array, the keyword with its "="
    group: tuple[tuple[str, str], ...] = ()  # each variable of by=, with its value in these rows

    @staticmethod
    def of(design: Design, score: Score | None) -> "Sample":
        return Sample(
            design.roles,
            design.observations,
            design.units.counts,
            design.weighted,
            score is not None and score.is_estimated,
            design.instruments.names if design.instruments else (),
            design.interactions.observed.names,
            design.titles,
            tuple(design.origin.clusters if design.origin else ()),
        )

    def bands(self, terms: int) -> Ints:
        """A number for each term. Those that can share a band or a test have the same, as the
        treatment and its interactions do."""
        return np.maximum(np.arange(terms) - len(self.interactions), 0)


@dataclass(frozen=True)
class Untrimmed(Part):
    """What the raw gap between the arms needs of a sample that the fit then trimmed."""

    outcome: Floats
    treatment: Floats
    weights: Floats
    units: Units
    rounding: Floats | None
    kept: Ints

    @staticmethod
    def of(whole: Design, used: Design) -> "Untrimmed | None":
        if used.size == whole.size or whole.instruments or whole.counterfactual:
            return None
        assert whole.origin is not None
        assert used.origin is not None
        # A learner can trim some copies of a row under frequency=, and any copy stands for another.
        every = whole.origin.positions
        left = np.bincount(used.origin.positions, minlength=every.max() + 1)
        kept = np.flatnonzero(copy_numbers(every) < left[every])
        return Untrimmed(
            whole.outcome, whole.treatment, whole.weights, whole.units, whole.rounding, kept
        )


@dataclass(frozen=True)
class RefitCovariance(Part):
    """Each grouping's signed covariance over the refits, as quantiles × `terms` read row by row."""

    terms: tuple[str, ...]
    groupings: tuple[Floats, ...]

    def of_terms(self, terms: Sequence[str]) -> list[Floats]:
        every = np.arange(len(self.groupings[0])).reshape(-1, len(self.terms))
        places = every[:, pd.Index(self.terms).get_indexer(terms)].ravel()
        return [cov[np.ix_(places, places)] for cov in self.groupings]


@dataclass(frozen=True)
class Coefficients:
    """What a linear combination of a regression's terms needs for an error of its own."""

    terms: tuple[str, ...]  # with those that fixed effects keep out of the table
    estimation: Estimation
    tied_draws: dict[int, Floats]  # by quantile, those behind its intervals on ties; draws × terms
    tied_degrees: Floats  # of freedom of those intervals, by quantile
    resampled: RefitCovariance | None = None


@dataclass(frozen=True)
class Rows:
    """What `without_data()` removes: the design, and all that has a value for each row."""

    design: Design
    score: Score | None
    outcomes: PotentialOutcomes | None = None
    response: Response | None = None
    counterfactual: CounterfactualOutcomes | None = None
    influence: Callable[[], Floats] | None = None  # of the endogenous terms, if not from `outcomes`
    untrimmed: Untrimmed | None = None
    coefficients: Coefficients | None = None
    arms: PotentialOutcomes | None = None  # in place of `outcomes`, if there are more than two


@dataclass(frozen=True)
class Record:
    """A result is only a view of this."""

    method: str
    title: str
    subject: str
    population: str  # the target
    terms: tuple[str, ...]
    quantiles: Floats | None
    values: Floats  # quantiles × terms
    cov: Floats  # of values.ravel()
    degrees: Floats  # of freedom of each value's interval; mostly infinite
    band_degrees: Floats  # at each quantile, of a noise in the errors that only bands allow for
    ties: TiedIntervals | None  # the intervals that are not the estimate ± a multiple of its error
    link: str | None  # of the response function, if there is one
    inference: Inference
    findings: tuple[Finding, ...]
    sample: Sample
    encoder: Encoder | None
    first_stage: "Record | None"
    rows: Rows | None
    source: Source | None = None  # the call, if this is a fit of its own

    @property
    def has_several_arms(self) -> bool:
        return self.method in ("weighting", "matching") and len(self.terms) > 1

    @property
    def compared_arms(self) -> dict[tuple[str, str], int]:
        """The label of each arm with that of its base arm, and the place of that term."""
        if self.encoder is None:
            return {}
        labels, name = self.encoder.treatment_labels, self.sample.roles.treatment.text
        levels = list(map(str, sorted(labels, key=labels.__getitem__) or (0, 1)))
        if self.encoder.lead and not labels:  # a regression's dummies, which name their levels
            levels = list(map(str, self.encoder.state.levels.get(name, ())))
            levels.sort(key=lambda level: f"{name}[T.{level}]" in self.terms)
        return {(arm, levels[0]): place for place, arm in enumerate(levels[1:])}

    def require_two_arms(self, caller: str) -> None:
        if self.has_several_arms:
            raise IvqteError(
                f"{caller} is for two arms, and this fit has {len(self.terms) + 1}. Fit the two that you "
                "want, with subset=."
            )

    def require_own_fit(self, caller: str) -> None:
        if self.method in (DECOMPOSITION, COMPARISON):
            raise IvqteError(
                f"{caller} does not apply to a {self.method}. Call it on the fit itself."
            )

    def rows_for(self, caller: str) -> Rows:
        self.require_own_fit(caller)
        if self.rows is None:
            raise needs_rows(caller)
        return self.rows

    def with_rows(self, **changes: Any) -> "Record":
        return replace(self, rows=replace(self.rows_for(""), **changes))

    def outcomes_for(self, band: str) -> PotentialOutcomes:
        self.require_two_arms(f"band(kind={band!r})")
        if (outcomes := self.rows_for(f"band(kind={band!r})").outcomes) is None:
            raise IvqteError(
                f'band(kind={band!r}) is for unconditional effects. Fit with method="weighting" or '
                '"matching".'
            )
        return outcomes

    def without_rows(self) -> "Record":
        encoder = self.encoder.anonymous(self.terms) if self.encoder and self.link else None
        encoder = None if self.sample.roles.absorbed else encoder
        first = self.first_stage and self.first_stage.without_rows()
        ties = self.ties and self.ties.at_usual_levels(self.inference.level)
        levels = self.encoder.state.levels if self.encoder else {}
        findings = tuple(without_cells(each, self.terms, levels) for each in self.findings)
        bare = replace(self, encoder=encoder, first_stage=first, ties=ties, findings=findings)
        source = self.source and self.source.anonymous()
        return replace(bare, rows=None, source=source, subject=omitting_quotes(self.subject))

    def level(self, given: float | None) -> float:
        return self.inference.level if given is None else arguments.level(given)

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        level = self.level(level)
        columns = frames.interval(self.values, self.errors, level, self.degrees)
        if ties := self.ties:
            if self.rows is None and level not in ties.levels:
                raise needs_rows(f"On tied outcomes, an interval at level={level:g}")
            ties.put(columns, level)
        return frames.tidy(self.terms, self.quantiles, columns)

    def joint_cov(self, positions: Ints) -> Floats:
        """Their covariance for one band or test. Where ties have widened an interval, the error
        is the one that would reach its farther end."""
        ratios, level = np.ones(self.values.size), self.inference.level
        if ties := self.ties:
            tied, centre = ties.positions, self.values.ravel()
            usual = frames.interval(centre, self.errors.ravel(), level, self.degrees.ravel())
            farther = np.abs(ties.at(level) - centre[tied, None]).max(axis=1)
            with np.errstate(all="ignore"):
                ratios[tied] = np.fmax(1.0, farther / (usual["conf_high"] - centre)[tied])
        widening = np.outer(ratios[positions], ratios[positions])
        return np.asarray(self.cov[np.ix_(positions, positions)] * widening)

    def joint_degrees(self, positions: Ints) -> Floats:
        """Of freedom of these estimates' errors in one band or test."""
        bands = self.band_degrees[positions // len(self.terms)] if len(positions) > 1 else np.inf
        return np.asarray(np.minimum(self.degrees.ravel()[positions], bands))

    @property
    def simulation(self) -> Simulation:
        """The multiplier draws. Under the bootstrap, `draws` counts resamples instead."""
        asked = None if self.inference.rule.draws else self.inference.draws
        return Simulation(asked or DRAWS, self.inference.seed)

    @property
    def errors(self) -> Floats:
        return np.asarray(np.sqrt(np.diag(self.cov)).reshape(self.values.shape))

    @property
    def by_term(self) -> Ints:
        """The positions in values.ravel() that list each term's quantiles together."""
        return np.arange(self.values.size).reshape(self.values.shape).T.ravel()

    def positions(self, term: str) -> Ints:
        """Where a term's estimates stand in values.ravel()."""
        if term not in self.terms:
            raise IvqteError(f"The fit has no term {term!r}. {suggest(term, self.terms)}")
        return np.arange(self.terms.index(term), self.values.size, len(self.terms))


def group_value(value: Any) -> str:
    """In full, so that no two groups get one name."""
    return str(value).removesuffix(".0" if isinstance(value, float) else " 00:00:00")


def needs_rows(caller: str) -> IvqteError:
    return IvqteError(
        f"{caller} needs the rows of the data, and without_data() removed them. Call it on the "
        "original fit."
    )
