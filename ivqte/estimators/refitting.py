"""One refit on some of the rows, which may lack a rare term and still give the treatment."""

from dataclasses import dataclass

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.collinear import drop_collinear
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.estimators.estimates import Estimates, Estimator, Request
from ivqte.first_step.checks.likelihood import SeparationError
from ivqte.formula.roles import CONSTANT
from ivqte.formula.terms import factor_of
from ivqte.numerics.arrays import Floats, is_binary
from ivqte.numerics.linalg import collinear_columns


@dataclass(frozen=True)
class Refit:
    estimator: Estimator
    request: Request
    terms: tuple[tuple[str, ...], ...]  # of the fit, and of any first stage

    @staticmethod
    def of(fit: Estimates, estimator: Estimator, request: Request) -> "Refit":
        terms = tuple(names for names, _ in fit.reported())
        uncorrected = Request(request.quantiles, request.seed, corrected=False)
        return Refit(fit.resolved or estimator, uncorrected, terms)

    def __call__(self, design: Design) -> Floats:
        """The estimates, followed by those of the first stage."""
        whole, lost = design, set[str]()
        if regression := self.estimator.needs().regression:
            design = drop_collinear(design, regression=True, log=Log())
            lost = _entangled(whole) if design is not whole else lost
        try:
            fit = self.estimator.estimate(design, self.request, Log())
        except SeparationError as error:
            return self(_without_predicted(whole, error))
        if not np.isfinite(fit.values).all():
            raise IvqteError("The estimates overflowed.")
        values, absent = [], set(whole.regressor_names) - set(design.regressor_names)
        absent |= _empty_levels(design)
        for terms, (names, estimates) in zip(self.terms, fit.reported(), strict=False):
            # A level that went later, to trimming, may have been replaced as its factor's base.
            if regression and (gone := set(terms) - set(names) - absent):
                factors = {factor_of(name) for name in gone}
                lost |= {CONSTANT, *(name for name in terms if factor_of(name) in factors)}
            if terms[0] in lost and terms is self.terms[0]:
                raise IvqteError("The treatment was constant or collinear in the rows drawn.")
            columns = {name: j for j, name in enumerate(names) if name not in lost}
            padded = np.pad(estimates, ((0, 0), (0, 1)), constant_values=np.nan)
            values.append(padded[:, [columns.get(name, -1) for name in terms]].ravel())
        return np.concatenate(values)


def _empty_levels(design: Design) -> set[str]:
    """Those of a factor without dummies that still has its base, and so the meaning of the others."""
    if (effects := design.effects) is None or design.roles.absorbed:
        return set()
    pairs = ((effects.dummy_names(j), effects.sizes[span]) for j, span in enumerate(effects.spans))
    return {names[j] for names, sizes in pairs if sizes[0] for j in np.flatnonzero(sizes == 0)}


def _entangled(design: Design) -> set[str]:
    """The terms whose meaning changes when the collinear ones are dropped."""
    tied = collinear_columns(design.inner.regressors(), design.weights)
    return {name for name, is_tied in zip(design.regressor_names, tied, strict=True) if is_tied}


def _without_predicted(design: Design, error: SeparationError) -> Design:
    """A dummy that predicts perfectly has an infinite coefficient, and in that limit its rows say
    nothing about the others."""
    columns = design.covariates.by_name
    dummies = [columns[n] for n in error.names if n in columns and is_binary(columns[n])]
    if len(dummies) < max(len(error.names), 1):
        raise error
    rare = np.any([each == (each.mean() < 0.5) for each in dummies], axis=0)
    if not 0 < rare.mean() < 0.5:
        raise error
    return design.take(np.flatnonzero(~rare))
