"""The rows behind a fit: each one's score and weight, and what each compliance type is like."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.potential import WeightedSum
from ivqte.design import variables
from ivqte.design.data import Design
from ivqte.design.origin import Origin
from ivqte.design.recognition import variables as variables_of
from ivqte.diagnostics.arms import described, with_score
from ivqte.errors import IvqteError, listing
from ivqte.files.intake import as_frame
from ivqte.files.labels import variable_labels
from ivqte.first_step.scores import compliers
from ivqte.formula import lags
from ivqte.numerics.arrays import Floats, Ints
from ivqte.record.record import Record

_SAME_TABLE = "Pass the table that was fitted."


@dataclass(frozen=True)
class Profile:
    """Estimates and their standard errors, by compliance type. A type with no member has no means."""

    design: Design
    shares: dict[str, tuple[float, float]]
    means: dict[str, dict[str, tuple[float, float]]]  # by variable, and then by type
    titles: dict[str, str]  # the variables' labels in their file

    def tidy(self) -> pd.DataFrame:
        rows = [
            (name, group, *by_type[group])
            for group in self.shares
            for name, by_type in [("Share", self.shares), *self.means.items()]
            if group in by_type
        ]
        return pd.DataFrame(rows, columns=["variable", "group", "mean", "std_error"])


def profile(record: Record, named: Any, data: Any, log: Log) -> Profile:
    rows = record.rows_for("compliers()")
    if rows.design.instruments is None:
        raise IvqteError("Without an instrument everyone complies. Use describe().")
    design, score = with_score(rows.design, rows.score)
    columns, titles = _variables(design, named, data, log)
    types, shares = compliers.by_type(design, score), {}
    for group, total in types.items():
        error = design.variance.errors(total.influence(np.ones((design.size, 1))))[0]
        is_certain = group == "Everyone" or not total.weights.any()
        shares[group] = total.weights.sum(), np.nan if is_certain else error
    types = {group: total for group, total in types.items() if total.weights.any()}
    means = {
        name: {group: _mean(design, total, values) for group, total in types.items()}
        for name, values in columns.items()
    }
    missing = {name: np.isnan(values).sum() for name, values in columns.items()}
    if gaps := listing((f"{name}: {count:,}" for name, count in missing.items() if count), 20):
        log.note("dropped_rows", f"Missing values are left out of their own row ({gaps}).")
    return Profile(design, shares, means, record.sample.titles | titles)


def _mean(design: Design, total: WeightedSum, values: Floats) -> tuple[float, float]:
    """Σ w x / Σ w over the rows where x is present, and its standard error. The weights w are
    signed, and pick out one type as Abadie's (2003) kappa picks out the compliers."""
    present, centre = ~np.isnan(values), np.nanmean(values)
    centred, mass = np.where(present, values - centre, 0.0), total.weights @ present
    mean = total.weights @ centred / mass
    influence = total.influence(((centred - mean) * present / mass)[:, None])
    return mean + centre, design.variance.errors(influence)[0]


def _variables(
    design: Design, named: Any, data: Any, log: Log
) -> tuple[dict[str, Floats], dict[str, str]]:
    """The variables in the fit's rows, and their labels."""
    covariates = described(design).covariates.by_name
    if data is None and named is None:
        return covariates, {}
    if data is None:
        wanted = [f.text for f in variables.named(named, pd.DataFrame(columns=list(covariates)))]
        if lacking := [name for name in wanted if name not in covariates]:
            raise IvqteError(
                f"{listing(lacking)} is no covariate of the fit. To describe other columns, pass data= too."
            )
        return {name: covariates[name] for name in wanted}, {}
    frame = as_frame(data, log)
    places, factors = _fitted_rows(design, frame), variables.named(named, frame)
    columns, state = lags.resolve(factors, frame, {})
    asked = {
        name: values[places]
        for factor in factors
        for name, values in variables.as_numbers(factor, columns, state).items()
    }
    return asked or covariates, variable_labels(frame, columns)


def _fitted_rows(design: Design, frame: pd.DataFrame) -> Ints:
    """Where each of the fit's rows stands in the frame."""
    origin = _origin(design, "data=")
    places: Ints | None = frame.index.get_indexer(origin.index) if frame.index.is_unique else None
    if frame.index.equals(origin.labels):
        places = np.arange(design.size) if origin.places is None else origin.places
    if places is None or places.min() < 0:
        raise IvqteError(f"data= lacks rows of the fit, or its index repeats. {_SAME_TABLE}")
    for name, values in variables_of(design).items():
        is_numeric = name in frame and frame[name].dtype.kind in "fiub"
        if is_numeric and not np.allclose(frame[name].iloc[places].astype(float), values):
            raise IvqteError(
                f"{name!r} differs between data= and the fit, so their rows are not the same. {_SAME_TABLE}"
            )
    return places


def _origin(design: Design, caller: str) -> Origin:
    if design.origin is None:
        raise IvqteError(
            f"This result was stored without its index, which {caller} needs. Fit it again."
        )
    return design.origin


def augment(record: Record) -> pd.DataFrame:
    rows = record.rows_for("augment()")
    design, origin = rows.design, _origin(rows.design, "augment()").pared()
    if outcomes := rows.outcomes or rows.arms:
        arms = design.arm_ids.astype(int)
        weights = outcomes.weights / np.bincount(arms, outcomes.weights)[arms]
    else:
        kappa = rows.response.compliers if rows.response else None
        weights = (kappa or design).weights * design.observations
    places = np.arange(design.size) if origin.places is None else origin.places
    score = np.full(len(origin.labels), np.nan)
    score[places] = rows.score.values if rows.score else np.nan
    columns = {"score": score, "weight": np.bincount(places, weights)}
    return pd.DataFrame(columns, origin.labels.copy())
