"""A linear model with instruments, once the covariates are taken out of every variable."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivqte.design.data import Design
from ivqte.numerics.arrays import Floats
from ivqte.numerics.linalg import orthonormal_basis, project


@dataclass(frozen=True)
class Reduced:
    """By Frisch, Waugh and Lovell, any regression among these gives the full model's slopes."""

    outcome: Floats
    endogenous: Floats  # the treatment first
    excluded: Floats  # the instruments, orthonormal
    weights: Floats
    exogenous: int  # the coefficients that were taken out, as far as they cost degrees of freedom

    @staticmethod
    def of(design: Design, instruments: Floats | None = None) -> "Reduced":
        if instruments is None:
            assert design.instruments is not None
            instruments = design.instruments.values
        instruments = design.within.partialled(instruments) if design.within else instruments
        design, absorbed = design.inner, design.levels - design.nested
        weights, covariates = design.weights, design.covariates.values
        columns = np.vstack([covariates.T, instruments.T]).T
        mapping = orthonormal_basis(columns, weights)
        basis, split = mapping(columns), 1 + int(np.sum(mapping.kept < covariates.shape[1]))
        interactions = design.interactions.observed.values
        left = np.column_stack([design.outcome, design.treatment, interactions])
        left -= weights @ left
        left -= project(basis[:, :split], weights, left)
        return Reduced(left[:, 0], left[:, 1:], basis[:, split:].copy(), weights, split + absorbed)

    @cached_property
    def slopes(self) -> Floats:
        """Of the first stages, as instruments × endogenous terms."""
        return np.asarray((self.excluded.T * self.weights) @ self.endogenous)

    @cached_property
    def unexplained(self) -> Floats:
        """The first stages' residuals, as rows × endogenous terms."""
        return np.asarray(self.endogenous - self.excluded @ self.slopes)

    @property
    def first_stage_terms(self) -> int:
        return self.exogenous + len(self.slopes)

    def moments(self, residual: Floats) -> Floats:
        """Each row's part in the instruments' covariances with a residual."""
        return np.asarray(self.excluded * (self.weights * residual)[:, None])
