"""Put the dummies of factors that were fitted as fixed effects back among a record's terms."""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.estimators.estimates import Regression
from ivqte.inference.dummies import Dummies
from ivqte.record.record import Record
from ivqte.record.remarks import on_lone_units
from ivqte.variance.estimation import Estimation
from ivqte.variance.sandwich import Variance
from ivqte.variance.small_sample import for_means

_THIN = 10  # rows or clusters; with fewer in most levels, their coefficients should not be read


def with_dummies(record: Record, fit: Regression, estimation: Estimation, log: Log) -> Record:
    """A level of few rows or clusters is corrected as the mean of so many would be. The terms that
    the record already has keep their covariance and their degrees of freedom."""
    design, levels = fit.design, fit.levels
    if levels is None or design.effects is None or design.roles.absorbed:
        return record
    if (dummies := Dummies.of(design, record.terms)) is None:
        log.note(
            "dropped_terms",
            f"The rows that remain do not tell the levels of {design.effect_names} apart, so their "
            "coefficients are not shown.",
        )
        return record
    terms, values = dummies.joined(record.values, levels.values)
    variance = Variance(estimation.units, fit.fitted_terms)
    cov = dummies.covariance(design, levels, estimation.columns(fit.shown), variance)
    units = dummies.units_behind(design.effects, variance.units, design.size)
    of_terms = for_means(units, record.inference.rule)
    ratios, degrees = (np.tile(each, (len(values), 1)) for each in of_terms)
    on_lone_units(np.array(terms)[np.isnan(ratios[0])].tolist(), log)
    if np.mean(units < _THIN) > 0.5:
        log.note(
            "few_units",
            f"The levels of {design.effect_names} are too small for their own coefficients to be read.",
        )
    shown = np.arange(values.size).reshape(values.shape)[:, dummies.others].ravel()
    degrees.flat[shown] = record.degrees.ravel()
    ratios.flat[shown] = np.sqrt(np.diag(record.cov) / np.diag(cov)[shown])
    cov *= ratios.ravel()
    cov *= ratios.reshape(-1, 1)
    cov[np.ix_(shown, shown)] = record.cov
    return replace(record, terms=terms, values=values, cov=cov, degrees=degrees)
