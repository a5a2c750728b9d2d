"""The Design: everything an estimator reads, as aligned arrays with no missing values."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ivqte.base.parts import Part
from ivqte.design.origin import Origin
from ivqte.errors import listing
from ivqte.formula.encoder import Encoder
from ivqte.formula.fixed_effects import FixedEffects
from ivqte.formula.roles import CONSTANT, Roles
from ivqte.formula.syntax import Factor
from ivqte.formula.terms import BASIS, Matrix
from ivqte.numerics.arrays import Bools, Floats, Ints, is_binary
from ivqte.numerics.effects import Within
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units

ARM_OF = {"untreated": 0, "treated": 1}  # the targets that are one arm
RAW = "(raw)"  # among the extras: the variables behind polynomials and splines


@dataclass(frozen=True)
class Interactions(Part):
    """The other endogenous columns: as observed, and with the treatment set to 0 and to 1."""

    observed: Matrix
    untreated: Floats
    treated: Floats

    def columns(self, which: list[int]) -> "Interactions":
        observed = self.observed.columns(which)
        return Interactions(observed, self.untreated[:, which], self.treated[:, which])

    def rows(self, which: Ints) -> "Interactions":
        return Interactions(self.observed.rows(which), self.untreated[which], self.treated[which])


@dataclass(frozen=True)
class Population(Part):
    """Counterfactual covariates. If they are a transformation, `rows` names each one's original,
    or holds -1 where the fit does not use it."""

    covariates: Matrix
    extras: dict[str, Matrix]
    weights: Floats
    units: Units
    rows: Ints | None

    @staticmethod
    def of(design: "Design") -> "Population":
        """The status quo itself."""
        everyone = np.arange(design.size)
        return Population(design.covariates, design.extras, design.weights, Units(), everyone)

    @property
    def originals(self) -> Ints:
        return np.full(len(self.weights), -1) if self.rows is None else self.rows

    def take(self, which: Ints, repeats: Floats | None = None) -> "Population":
        return Population(
            self.covariates.rows(which),
            {text: matrix.rows(which) for text, matrix in self.extras.items()},
            self.weights[which] * (1 if repeats is None else repeats),
            self.units.take(which),
            None if self.rows is None else self.rows[which],
        )

    def following(self, rows: Ints, repeats: Floats | None) -> "Population":
        """What is left when the originals are cut to the sorted `rows`, each `repeats` times."""
        if self.rows is None:
            return self
        which = np.flatnonzero(np.isin(self.rows, rows) | (self.rows < 0))
        places = np.where(self.rows[which] < 0, -1, np.searchsorted(rows, self.rows[which]))
        counts = None if repeats is None else np.where(places < 0, 1, repeats[places])
        return replace(self.take(which, counts), rows=places)


@dataclass(frozen=True)
class Design:
    roles: Roles
    encoder: Encoder
    outcome: Floats
    treatment: Floats
    instruments: Matrix | None
    covariates: Matrix
    interactions: Interactions
    weights: Floats  # they sum to one
    weighted: bool
    units: Units
    extras: dict[str, Matrix] = field(default_factory=dict)  # first steps' terms, by their text
    counterfactual: Population | None = None
    rounding: Floats | None = None  # the two values between which each outcome is interpolated
    titles: dict[str, str] = field(default_factory=dict)  # the variables' labels in their file
    nested: int = 0  # absorbed effects that lie within clusters, and cost no degree of freedom
    origin: Origin | None = None
    aliased: Matrix | None = None  # the columns that were dropped as collinear
    corrected: Variance | None = None  # once a fit is made, what its effect's error came to

    @property
    def size(self) -> int:
        return len(self.outcome)

    @property
    def observations(self) -> int:
        return self.units.rows(self.size)

    @property
    def variance(self) -> Variance:
        """How a statistic on these rows gets its error: as the fit's effect did, or else as usual."""
        return self.corrected or Variance(self.units)

    def with_variance(self, variance: Variance) -> "Design":
        return replace(self, units=variance.units, corrected=variance)

    @property
    def clusters(self) -> Ints | None:
        return self.units.clusters

    @property
    def assignment(self) -> Floats:
        """What the propensity score predicts: the instrument, or the treatment if there is none."""
        return self.treatment if self.instruments is None else self.instruments.values[:, 0]

    @property
    def has_several_arms(self) -> bool:
        """Whether three or more are compared, and not entered in a regression as dummies."""
        return bool(self.encoder.lead) and len(self.encoder.treatment_labels) > 2

    @property
    def arm_labels(self) -> list[Any]:
        """Of the assignment's arms, in order."""
        labels = self.encoder.treatment_labels
        return sorted(labels, key=labels.__getitem__) if self.has_several_arms else [0, 1]

    @cached_property
    def arm_ids(self) -> Floats:
        """Each row's treatment arm, from 0."""
        if not self.has_several_arms:
            return self.treatment
        others = self.interactions.observed.values
        return np.asarray(self.treatment + others @ np.arange(2, 2 + others.shape[1]))

    @property
    def arms(self) -> tuple[Ints, ...]:
        """The rows with each value of the assignment."""
        ids = self.arm_ids if self.has_several_arms else self.assignment
        return tuple(np.flatnonzero(ids == arm) for arm in range(len(self.arm_labels)))

    @property
    def scored(self) -> Floats:
        """The event whose chance is the score. Among several arms, that is being in one's own."""
        return np.ones(self.size) if self.has_several_arms else self.assignment

    def targets(self, target: str) -> Ints:
        """The rows whose covariates the effect is averaged over."""
        return self.arms[ARM_OF[target]] if target in ARM_OF else np.arange(self.size)

    def mass(self, target: str) -> Floats:
        """Each row's weight among those."""
        if target not in ARM_OF:
            return self.weights
        return np.asarray(self.weights * (self.assignment == ARM_OF[target]))

    def comparisons(self, target: str) -> list[Ints]:
        """The arms whose outcomes must be carried to them."""
        return [rows for arm, rows in enumerate(self.arms) if arm != ARM_OF.get(target)]

    @property
    def assignment_name(self) -> str:
        if self.has_several_arms:
            return self.roles.treatment.text
        return (self.instruments.names if self.instruments else self.endogenous_names)[0]

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The response function's terms, in the papers' order: the constant comes last."""
        return (*self.endogenous_names, *self.covariates.names, CONSTANT)

    @property
    def endogenous_names(self) -> tuple[str, ...]:
        return (self.encoder.lead or self.roles.treatment.text, *self.interactions.observed.names)

    @property
    def average_effect(self) -> Floats:
        """The weights on the endogenous terms that give the treatment's effect at the covariates' means.

        Where the treatment interacts, its own coefficient depends on their origin. So whatever is
        decided once for a fit, such as a correction or a bandwidth, is decided for this combination.
        """
        both, centred = self.interactions, self.treatment - self.weights @ self.treatment
        if is_binary(self.treatment) or self.roles.further or self.encoder.lead:
            return np.append(1.0, self.weights @ (both.treated - both.untreated))
        # For a dose, each product's slope on it stands for the covariate's mean.
        moments = self.weights * centred
        return np.append(1.0, moments @ both.observed.values / (moments @ centred))

    @property
    def more_treated(self) -> Bools:
        """The treated; or if there are several doses, the rows with more than the median one."""
        if is_binary(dose := self.treatment):
            return dose > 0
        return np.asarray(max(dose > np.median(dose), dose >= np.median(dose), key=np.var))

    @property
    def effects(self) -> FixedEffects | None:
        """The factors that are kept as each row's level. `covariates.values` has no dummies for them."""
        return self.covariates.effects

    @property
    def effect_names(self) -> str:
        return self.roles.absorbed_names or listing(self.effects.names if self.effects else ())

    @property
    def levels(self) -> int:
        """How many coefficients the fixed effects add to `regressor_names`."""
        return self.effects.rank - 1 if self.effects else 0

    def titled(self, factor: str) -> str:
        """An absorbed factor under the name that the user gave it."""
        terms = [term for term in self.roles.absorbed if term[0].text == factor]
        return replace(self.roles, absorbed=tuple(terms)).absorbed_names or factor

    def is_absorbed(self, column: str) -> bool:
        return any(f"{column}[".startswith(f"{factor.text}[") for (factor,) in self.roles.absorbed)

    @cached_property
    def within(self) -> Within | None:
        return Within(self.effects, self.weights) if self.effects else None

    @cached_property
    def _partialled(self) -> "Design":
        within = self.within
        assert within is not None

        def partialled(matrix: Matrix) -> Matrix:
            return replace(matrix, values=within.partialled(matrix.values), effects=None)

        return replace(
            self,
            outcome=within.partialled(self.outcome[:, None], 1e-14)[:, 0],
            treatment=within.partialled(self.treatment[:, None])[:, 0],
            instruments=self.instruments and partialled(self.instruments),
            covariates=partialled(self.covariates),
            interactions=replace(
                self.interactions, observed=partialled(self.interactions.observed)
            ),
        )

    @property
    def inner(self) -> "Design":
        """What the fixed effects leave of each variable, on which least squares gives the same."""
        return self if self.effects is None else self._partialled

    def dense(self) -> "Design":
        extras = {text: matrix.dense() for text, matrix in self.extras.items()}
        return replace(self, covariates=self.covariates.dense(), extras=extras)

    def regressors(self) -> Floats:
        """The response function's columns, without the constant."""
        parts = (self.treatment[:, None], self.interactions.observed.values, self.covariates.values)
        out = np.empty((self.size, sum(part.shape[1] for part in parts)), order="F")
        return np.concatenate(parts, axis=1, out=out)

    def terms(self, text: str | None) -> Matrix:
        """The columns of a first step's `terms`; None means the covariates."""
        return self.covariates if text is None else self.extras[text]

    def readable(self) -> "Design":
        """With each polynomial or spline among the covariates replaced by its variable."""
        if (raw := self.extras.get(RAW)) is None:
            return self
        names = self.covariates.names
        kept = [j for j, name in enumerate(names) if not (BASIS.search(name) or name in raw.names)]
        shown = (*raw.names, *(names[j] for j in kept))
        values = np.hstack([raw.values, self.covariates.values[:, kept]])
        matrix = Matrix(values, shown, tuple(range(len(shown))), self.effects)
        return replace(self, covariates=matrix)

    def explaining_treatment(self) -> "Design":
        """The same rows with the treatment as the outcome, for reporting a first stage."""
        lead = self.encoder.lead
        roles = replace(self.roles, outcome=Factor(lead, True) if lead else self.roles.treatment)
        return replace(self, outcome=self.treatment, roles=roles)

    def take(self, rows: Ints, repeats: Floats | None = None) -> "Design":
        """The design on `rows`, each counted `repeats` times."""
        weights = self.weights[rows] * (1 if repeats is None else repeats)
        return replace(
            self,
            outcome=self.outcome[rows],
            treatment=self.treatment[rows],
            instruments=None if self.instruments is None else self.instruments.rows(rows),
            covariates=self.covariates.rows(rows),
            interactions=self.interactions.rows(rows),
            weights=weights / weights.sum(),
            units=self.units.take(rows),
            origin=self.origin and self.origin.take(rows),
            corrected=None,
            aliased=self.aliased and self.aliased.rows(rows),
            rounding=None if self.rounding is None else self.rounding[rows],
            extras={text: matrix.rows(rows) for text, matrix in self.extras.items()},
            counterfactual=self.counterfactual and self.counterfactual.following(rows, repeats),
        )
