"""The counterfactual covariates X*, coded exactly as the status quo's were."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import identity, sample
from ivqte.design.collinear import drop_collinear
from ivqte.design.data import Design, Population
from ivqte.design.needs import Needs, first_step_terms
from ivqte.design.origin import copy_numbers
from ivqte.design.sampling import Sampling, column_of, crossed, ways_of
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import frames
from ivqte.files.intake import as_frame
from ivqte.formula.syntax import Term
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Ints
from ivqte.numerics.linalg import broken_relations

WHAT = "counterfactual data"
# The arguments that can be given for each sample: what they do, and how rows count without them.
_PAIRED = {
    "weights": ("weighting", "equally weighted"),
    "cluster": ("clustering", "independent"),
    "frequency": ("frequency", "one person each"),
}


def split(sampling: Sampling, counterfactual: Any) -> tuple[Sampling, dict[str, Any]]:
    """Take the second sample's part out of `weights=(first, second)` and the like."""
    first, second = {}, {}
    for key in _PAIRED:
        value = getattr(sampling, key)
        if isinstance(value, tuple) and len(value) == 2:
            if counterfactual is None or callable(counterfactual):
                if key == "cluster" and all(way is not None for way in value):
                    continue  # with one sample, these can only be two ways
                raise IvqteError(
                    f"{key}= is a pair, but only a counterfactual frame has {key} of its own. Pass "
                    "one column name or array."
                )
            first[key], second[key] = value
    return replace(sampling, **first), second


def attach(
    design: Design,
    frame: pd.DataFrame,
    rows: Ints,
    needs: Needs,
    sampling: Sampling,
    of_target: Mapping[str, Any],
    log: Log,
) -> Design:
    """The design with its counterfactual population, and then without its collinear columns."""
    if (counterfactual := needs.population) is None:
        return drop_collinear(design, regression=False, log=log)
    if is_function := callable(counterfactual):
        # A lag reads rows that the fit does not use, so those are changed too.
        given = frame if design.encoder.state.lags else frame.iloc[rows]
        changed = _transformed(given, counterfactual, log)
        other = identity.in_their_order(given, changed, design, sampling)
        places, its_sampling = None, Sampling()
    else:
        other = as_frame(counterfactual, log, WHAT, [design.roles.formula], with_others=True)
        places = identity.by_id(frame, rows, other, sampling)
        ids = None if places is None else sampling.id_parts(frame)
        if sampling.id is not None and not ids:
            log.note("errors", f"The {WHAT} has no column of ids, so they do not pair its rows.")
        if "cluster" not in of_target:  # without ids, clusters of its own make it another sample
            places = identity.in_counterfactual(frame, other, design, places, log)
        its_sampling = replace(_sampling(frame, other, places, sampling, of_target, log), id=ids)
    written = {
        text: first_step_terms(text, design.roles, frame, needs) + design.roles.absorbed
        for text in needs.terms
    }
    terms = [*design.roles.controls, *(term for group in written.values() for term in group)]
    encoder = design.encoder
    columns, required = encoder.columns(other, (f for term in terms for f in term), WHAT)
    if is_function and encoder.state.lags:
        other, columns = other.iloc[rows], sample.on_rows(columns, rows)
    chosen = sample.select(other, columns, required, its_sampling, {}, log, WHAT)
    sample.require_clusters(chosen.units, WHAT)
    originals = chosen.rows if is_function else None
    if places is not None and np.isin(places[chosen.rows], rows).any():
        text = "The counterfactual rows are the data's own, so each is paired with its original."
        log.note("method", text)
        originals = _copies(rows).get_indexer(_copies(places[chosen.rows]))

    def coded(terms: Sequence[Term], like: Matrix) -> Matrix:
        return encoder.matrix(terms, chosen.columns, len(chosen.rows)).named(like.names)

    population = Population(
        covariates=coded(design.roles.controls, design.covariates),
        extras={text: coded(group, design.extras[text]) for text, group in written.items()},
        weights=design.weights[chosen.rows] if is_function else chosen.weights,
        units=chosen.units,
        rows=originals,
    )
    reduced = drop_collinear(design, regression=False, log=log)
    population = _within_span(population, design, reduced.covariates, log)
    return replace(reduced, counterfactual=population)


def _copies(rows: Ints) -> pd.MultiIndex:
    """Each row with the number of its copy, as frequencies repeat rows."""
    return pd.MultiIndex.from_arrays([rows, copy_numbers(rows)])


def _transformed(frame: pd.DataFrame, function: Any, log: Log) -> pd.DataFrame:
    try:
        changed = function(frame.copy())
    except Exception as error:
        raise IvqteError(
            f"The counterfactual function failed ({type(error).__name__}: {error}). It must take "
            "a pandas frame and return one."
        ) from error
    if changed is None:
        raise IvqteError("The counterfactual function returned nothing. Return the changed frame.")
    changed = as_frame(changed, log, WHAT)
    if len(changed) != len(frame):
        raise IvqteError(
            f"The counterfactual function turned {counted(len(frame))} into {len(changed):,}. It "
            "must keep every row; to leave one out, set a covariate of it to NaN."
        )
    if frame.index.is_unique and changed.index.is_unique and frame.index.isin(changed.index).all():
        return changed.reindex(frame.index)
    return changed


def _sampling(
    frame: pd.DataFrame,
    other: pd.DataFrame,
    places: Ints | None,
    first: Sampling,
    of_target: Mapping[str, Any],
    log: Log,
) -> Sampling:
    """Unless a pair says otherwise, a column's name serves both samples, and rows that are the
    data's own, at `places`, keep their weights and clusters."""
    given = dict(of_target)
    for key in _PAIRED:
        value = getattr(first, key)
        if key in of_target or value is None:
            continue
        parts = ways_of(value, frame) if key == "cluster" else [value]
        if not all(isinstance(part, str) and _has(other, part) for part in parts):
            own_rows = places is not None and places.min() >= 0
            parts = [column_of(frame, p, f"{key}=").array[places] for p in parts if own_rows]
        if parts:
            given[key] = parts if key == "cluster" else parts[0]
        else:
            log.warn(
                "method",
                f"The {_PAIRED[key][0]} covers the status quo only, so the counterfactual rows "
                f"count as {_PAIRED[key][1]}.",
                f"Pass a pair, {key}=(first, second), with None as the second if that is intended.",
            )
    return Sampling(**given)


def _has(frame: pd.DataFrame, name: str) -> bool:
    return all(frames.has(frame, each) for each in crossed(name, frame))


def _within_span(population: Population, design: Design, kept: Matrix, log: Log) -> Population:
    """Drop the rows that break a tie among the covariates that holds in every status quo row."""
    full = design.covariates
    places = [full.names.index(name) for name in kept.names]
    cut = replace(population, covariates=population.covariates.columns(places))
    if len(places) == len(full.names):
        return cut
    broken = broken_relations(full.values, design.weights, population.covariates.values)
    if not (outside := broken.any(axis=1)).any():
        return cut
    names = listing(np.array(full.names)[broken.any(axis=0)])
    text = f"{names} is constant or collinear in the status quo, but not in {counted(outside.sum())} of the {WHAT}"
    if outside.all():
        raise IvqteError(f"There is no overlap: {text}, which is all of them. Remove the term.")
    log.warn(
        "support",
        f"{text}, which were dropped as outside the support.",
        "Remove the term to keep them.",
    )
    return cut.take(np.flatnonzero(~outside))
