"""Put the dummies of factors that were held as levels back among a record's terms."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ivqte.base.findings import Log
from ivqte.core.covariance import MATERIAL
from ivqte.design.units import Units
from ivqte.errors import listing
from ivqte.estimators.estimates import Estimates
from ivqte.inference.dummies import Dummies
from ivqte.inference.influence import Influence
from ivqte.results.record import Record

_THIN = 10  # rows or clusters in a level


def with_dummies(
    record: Record, found: Estimates, influence: Influence, units: Units, log: Log
) -> Record:
    """A level of few rows or clusters is corrected as the mean of so many would be."""
    design, levels = found.design, found.levels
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
    cov = dummies.covariance(design, levels, influence.shown, units, found.fitted_terms)
    behind = dummies.units_behind(design.effects, units, design.size)
    ratios, degrees = np.ones(values.shape), np.full(values.shape, np.inf)
    if record.inference.vcov in ("auto", "jackknife"):
        restoring = (1 - 1 / behind) ** -0.5
        short = restoring * stdtrit(behind - 1, 0.975) / ndtri(0.975) > MATERIAL
        ratios[:, short], degrees[:, short] = restoring[short], behind[short] - 1
        ratios[:, lone := behind <= 1] = np.nan
        if lone.any():
            log.note(
                "undefined",
                f"No standard error is given for {listing(np.array(terms)[lone], 3)}: each rests on "
                "a single row, cluster or stratum.",
            )
    if np.mean(behind < _THIN) > 0.5:
        log.note(
            "few_units",
            f"The levels of {design.effect_names} are too small for their own coefficients to be read.",
        )
    own = np.arange(values.size).reshape(values.shape)[:, dummies.others].ravel()
    degrees.flat[own] = record.degrees.ravel()
    ratios.flat[own] = np.sqrt(np.diag(record.cov) / np.diag(cov)[own])
    cov *= ratios.ravel()
    cov *= ratios.reshape(-1, 1)
    cov[np.ix_(own, own)] = record.cov
    return replace(record, terms=terms, values=values, cov=cov, degrees=degrees)
