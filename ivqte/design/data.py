"""The Design: everything an estimator reads, as aligned arrays with no missing values."""

from dataclasses import dataclass, field, replace

import numpy as np

from ivqte.design.units import Units
from ivqte.formula.encoder import Encoder
from ivqte.formula.roles import Roles
from ivqte.formula.terms import BASIS, Matrix
from ivqte.numerics.arrays import Floats, Ints

CONSTANT = "Intercept"
RAW = "(raw)"  # among the extras: the variables behind polynomials and splines


@dataclass(frozen=True)
class Interactions:
    """The columns that contain the treatment: as observed, and with it set to 0 and to 1."""

    observed: Matrix
    untreated: Floats
    treated: Floats

    def rows(self, which: Ints) -> "Interactions":
        return Interactions(self.observed.rows(which), self.untreated[which], self.treated[which])


@dataclass(frozen=True)
class Population:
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
        return Population(
            design.covariates, design.extras, design.weights, Units(), np.arange(design.size)
        )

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

    @property
    def size(self) -> int:
        return len(self.outcome)

    @property
    def observations(self) -> int:
        return self.units.rows(self.size)

    @property
    def clusters(self) -> Ints | None:
        return self.units.clusters

    @property
    def assignment(self) -> Floats:
        """What the propensity score predicts: the instrument, or the treatment if there is none."""
        return self.treatment if self.instruments is None else self.instruments.values[:, 0]

    @property
    def arms(self) -> tuple[Ints, Ints]:
        return np.flatnonzero(self.assignment == 0), np.flatnonzero(self.assignment == 1)

    @property
    def assignment_name(self) -> str:
        return self.roles.treatment.text if self.instruments is None else self.instruments.names[0]

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The response function's terms, in the papers' order: the constant comes last."""
        others = (*self.interactions.observed.names, *self.covariates.names)
        return (self.roles.treatment.text, *others, CONSTANT)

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
        own = self.covariates
        kept = [
            j for j, name in enumerate(own.names) if not (BASIS.search(name) or name in raw.names)
        ]
        names = (*raw.names, *(own.names[j] for j in kept))
        values = np.hstack([raw.values, own.values[:, kept]])
        return replace(self, covariates=Matrix(values, names, tuple(range(len(names)))))

    def explaining_treatment(self) -> "Design":
        """The same rows with the treatment as the outcome, for reporting a first stage."""
        roles = replace(self.roles, outcome=self.roles.treatment)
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
            rounding=None if self.rounding is None else self.rounding[rows],
            extras={text: matrix.rows(rows) for text, matrix in self.extras.items()},
            counterfactual=self.counterfactual and self.counterfactual.following(rows, repeats),
        )
