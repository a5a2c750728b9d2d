"""Formula and data in, one clean Design out."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import groups, sample
from ivqte.design.collinear import drop_collinear
from ivqte.design.data import RAW, Design, Interactions
from ivqte.design.sampling import Sampling
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import frames
from ivqte.files.labels import variable_labels
from ivqte.formula import binary, factors, foreign, levels, syntax, terms
from ivqte.formula.encoder import Encoder, interaction_matrix, required_names, wide_matrix
from ivqte.formula.factors import Columns, State
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import Factor, Term
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints, is_binary

_ANY_KIND = 'ivqte(..., method="ivqr") and ivate(..., method="2sls")'
_ANY_REGRESSOR = 'ivqte(..., method="qr") and ivate(..., method="ols")'


@dataclass(frozen=True)
class Needs:
    """What the chosen estimator asks of the data besides the formula."""

    instrument: bool | None = None  # whether it must have one, or must not
    binary: bool = True  # one 0/1 treatment and one 0/1 instrument, and not any number of any kind
    regression: bool = False  # the treatment and the covariates enter one equation
    every_column: bool = False  # keep collinear columns for now: a second sample may differ in them
    population: Any = None  # that second sample, or the function that makes it
    terms: Sequence[str] = ()  # right-hand sides of first steps
    outcome_terms: Sequence[str] = ()  # those among them that may read the outcome
    models: Sequence[str] = ()  # and those that take in the absorbed factors
    holds: groups.Holds = (
        "none"  # from how many levels it takes factors as `effects`, not as dummies
    )
    arrays: Mapping[str, Any] = field(default_factory=dict)  # further columns, by a key of choice


def build(
    roles: Roles,
    frame: pd.DataFrame,
    needs: Needs,
    sampling: Sampling,
    scope: Mapping[str, Any],
    log: Log,
) -> tuple[Design, Ints]:
    """The design, and the positions in `frame` of its rows."""
    extra_terms = {text: first_step_terms(text, roles, frame, needs) for text in needs.terms}
    right = [
        *roles.controls,
        *roles.interactions,
        *(t for ts in extra_terms.values() for t in ts),
    ]
    used = [roles.outcome, roles.treatment, *(f for t in (*roles.instruments, *right) for f in t)]
    columns, state = factors.resolve(used, frame, scope)
    column_names = frozenset(columns)
    required = required_names(used, columns) + list(needs.arrays)
    columns |= {key: frames.aligned(frame, value, key) for key, value in needs.arrays.items()}
    if not columns:
        raise IvqteError(
            f"The formula {roles.formula!r} reads no column. Name columns of the data."
        )
    chosen = sample.select(frame, columns, required, sampling, scope, log)
    columns = chosen.columns

    _refuse_disguised_treatment(roles, columns)
    outcome = _numbers(roles.outcome, columns, state, "outcome", log)
    wide = None if needs.binary else _wide_treatment(roles, columns, state)
    treatment, labels = (
        (wide.values[:, 0], {}) if wide else _treatment(roles, columns, state, needs, log)
    )
    extras = {}
    for text, own in extra_terms.items():
        absorbed = roles.absorbed if text in needs.models else ()
        matrix = groups.coded(
            [t for t in own if t not in absorbed], roles, absorbed, columns, state
        )
        extras[text] = matrix.dense(groups.worth_holding(matrix, needs.holds))
    for key in needs.arrays:
        values = frames.numeric(columns[key], key, "column")
        extras[key] = Matrix(np.array(values)[:, None], (key,), (0,))
    instruments, instrument_labels = _instruments(roles, columns, state, needs, log)
    covariates = groups.coded(roles.covariates, roles, roles.absorbed, columns, state)
    interactions = _interactions(roles, columns, state, treatment, wide)
    levels.check(dict.fromkeys(used[1 if wide else 2 :]), state, log)
    if raw := _behind_bases(roles, columns, state):
        extras[RAW] = raw
    moving = terms.sample_dependent(
        [(roles.treatment,), *right], columns if wide else _coded(roles, columns, treatment), state
    )
    coded, lead = needs.binary or bool(labels), wide.names[0] if wide else None
    design = Design(
        roles,
        Encoder(roles, state, column_names, labels, instrument_labels, coded, tuple(moving), lead),
        outcome,
        treatment,
        instruments,
        covariates,
        interactions,
        chosen.weights,
        sampling.weights is not None,
        chosen.units,
        extras,
        titles=variable_labels(frame, column_names | chosen.origin.clusters.keys()),
        origin=chosen.origin,
    )
    rows = chosen.rows
    if needs.regression and len(kept := groups.without_singletons(design, log)) < design.size:
        design, rows = design.take(kept), rows[kept]
    if design.size <= (count := len(design.regressor_names) + design.levels):
        design.dense()  # for a row's own id, that refusal names the term
        raise IvqteError(
            f"There are fewer rows than the terms need: {counted(design.size)} for "
            f"{counted(count, 'term')}. Drop terms, or use more rows."
        )
    if np.ptp(design.outcome) == 0:
        raise IvqteError(
            f"The outcome {roles.outcome} is {design.outcome[0]:g} in every row used, so there is no "
            "effect to estimate. Check subset= and the outcome's coding."
        )
    sample.require_clusters(design.units)
    design = _settled(replace(design, nested=groups.nested(design)), needs)
    return design if needs.every_column else drop_collinear(design, needs.regression, log), rows


def _settled(design: Design, needs: Needs) -> Design:
    """With dummies for each factor that is not worth holding, or that the estimator cannot take."""
    if design.effects is None:
        return design
    absorbed, matrix = [term[0].text for term in design.roles.absorbed], design.covariates
    held = groups.worth_holding(matrix, needs.holds)
    if needs.regression and absorbed:  # a factor that is reported beside them needs its dummies
        held = [name for name in held if name in absorbed]
    design = replace(design, covariates=matrix.dense(held))
    if not (needs.regression and design.effects) or absorbed:
        return design
    # These dummies are reported. If some are redundant, the formula's order says which are dropped.
    with suppress(IvqteError):
        whole = design.effects.rank == design.effects.width - len(design.effects.ids) + 1
        if whole and drop_collinear(design, True, Log()) is design:
            return design
    return replace(design, covariates=design.covariates.dense())


def _behind_bases(roles: Roles, columns: Columns, state: State) -> Matrix | None:
    """The variables of polynomials and splines, whose own columns tell a reader nothing."""
    own = [terms.variable_of(factor, columns) for term in roles.covariates for factor in term]
    found = [(factor,) for factor in dict.fromkeys(own) if factor is not None]
    return (
        terms.matrix(found, columns, replace(state, transforms={}, levels={}), True)
        if found
        else None
    )


def _refuse_disguised_treatment(roles: Roles, columns: Columns) -> None:
    """With C(d) or I(1 - d) as the treatment, a covariate that reads d would pass for exogenous."""
    own = roles.treatment.names & columns.keys()
    read = {name for term in roles.controls for factor in term for name in factor.names}
    if len(own) == 1 and own <= read and columns[min(own)].nunique() <= 2:
        raise IvqteError(
            f"{min(own)!r} is both the treatment and part of a covariate. Write the treatment the "
            f"same way in every term, as in {roles.treatment}:x."
        )


def _interactions(
    roles: Roles, columns: Columns, state: State, treatment: Floats, wide: Matrix | None
) -> Interactions:
    if wide:
        rest = wide.columns(range(1, len(wide.names)))
        return Interactions(rest, rest.values, rest.values)
    observed = interaction_matrix(roles, columns, state, treatment, True)
    if not (roles.interactions and is_binary(treatment)):
        return Interactions(observed, observed.values, observed.values)
    off, on = (
        interaction_matrix(roles, columns, state, np.full(len(treatment), d), False).values
        for d in (0.0, 1.0)
    )
    return Interactions(observed, off, on)


def _coded(roles: Roles, columns: Columns, treatment: Floats) -> Columns:
    """The columns as the interactions see them: a named treatment is 0 or 1."""
    if roles.treatment.is_name and roles.interactions:
        return {**columns, roles.treatment.text: pd.Series(treatment)}
    return columns


def first_step_terms(
    text: str, roles: Roles, frame: pd.DataFrame, needs: Needs
) -> tuple[Term, ...]:
    """Parse a first step's right-hand side. There, `.` stands for the formula's covariates."""
    written = (
        foreign.with_dotted_names(syntax.normalise(text), frames.names(frame))
        .strip()
        .removeprefix("~")
    )
    if len(syntax.split(written, "~")) > 1 or len(syntax.split(written, "|")) > 1 or not written:
        raise IvqteError(f'terms={text!r} must be a right-hand side, such as "x1 + x2" or "1".')
    own = sorted({name for term in roles.covariates for f in term for name in f.names})
    side = syntax.parse_side(syntax.expand_dot(written, [n for n in own if n in frame.columns]))
    spans_constant = any(all(f.text.startswith("C(") for f in term) for term in side.terms)
    if side.drops_constant and not spans_constant:
        raise IvqteError(f'Every first step has a constant. Remove the "0" or "- 1" from {text!r}.')
    barred = {"the treatment": [roles.treatment]}
    barred["the instrument"] = [f for term in roles.instruments for f in term if len(term) == 1]
    if text not in needs.outcome_terms:
        barred["the outcome"] = [roles.outcome]
    read = [factor for term in side.terms for factor in term]
    for role, group in barred.items():
        for factor in group:
            if factor in read or (factor.is_name and any(factor.text in f.names for f in read)):
                raise IvqteError(
                    f"The terms {text!r} contain {factor}, which is {role}. Remove it from them."
                )
    return side.terms


def _numbers(factor: Factor, columns: Columns, state: State, role: str, log: Log) -> Floats:
    values = factors.as_series(factor, factors.evaluate(factor, columns, state), role)
    coded = factors.as_numbers(factor, answers := binary.from_words(values), state)
    if factor.text in state.in_words:
        how = "its codes are used" if answers is values else "is 1 for yes and 0 for no"
        log.note("coding", f"The {role} {factor.text} has value labels, and {how}.")
    numbers = np.array(frames.numeric(coded, factor.text, role))
    factors.refuse_non_finite(numbers, f"The {role} {factor}")
    return numbers


def _wide_treatment(roles: Roles, columns: Columns, state: State) -> Matrix | None:
    """With an instrument, text must be declared by C(): a third value is more often a slip."""
    factor = roles.treatment
    value = factors.evaluate(factor, columns, state)
    if not factors.is_declared_categorical(value):
        if not isinstance(value, pd.Series):
            return wide_matrix(roles, columns, state, True)
        if roles.instruments or value.dtype.kind in "fiub" or factor.text in state.codes:
            return None
    many = factors.as_series(factor, value, "treatment").nunique() > 2
    return wide_matrix(roles, columns, state, True) if many else None


def _treatment(
    roles: Roles, columns: Columns, state: State, needs: Needs, log: Log
) -> tuple[Floats, dict[Any, float]]:
    factor = roles.treatment
    values = factors.as_series(factor, factors.evaluate(factor, columns, state), "treatment")
    many = factor.text in state.codes and values.nunique() > 2
    if not needs.binary and (many or (values.dtype.kind in "fiu" and values.min() < values.max())):
        return _numbers(factor, columns, state, "treatment", log), {}
    remedy = (
        f" Any number of values works with {_ANY_KIND if roles.instruments else _ANY_REGRESSOR}."
    )
    if not needs.binary:
        remedy = f" For an effect of each level, write C({factor}) and give as many instruments."
    numbers, labels = binary.code(
        values, factor, "treatment", log, "", state.codes.get(factor.text), remedy
    )
    return np.array(numbers), labels


def _instruments(
    roles: Roles, columns: Columns, state: State, needs: Needs, log: Log
) -> tuple[Matrix | None, dict[Any, float]]:
    if not roles.instruments:
        return None, {}
    if not needs.binary:
        return terms.matrix(roles.instruments, columns, state, True), {}
    first, *others = syntax.spell(roles.instruments)
    if others:
        as_covariates = roles.with_one_instrument()
        raise IvqteError(
            f"{listing([first, *others])} stand only after the bar, so each is an instrument, and "
            f'this method takes one. To instrument with {first} and control for the rest, write "'
            f'{as_covariates}", or repeat the rest on both sides of the bar. Several instruments '
            f"work with {_ANY_KIND}."
        )
    no_instrument = replace(roles, covariates=(*roles.instruments, *roles.covariates))
    remedy = (
        " The first term after the bar is the instrument; if it is a covariate and there is no "
        f'instrument, write "{no_instrument.spelled(None)}". Fixed effects go in absorb=.'
    )
    term = roles.instruments[0]
    parts = [factors.as_series(f, factors.evaluate(f, columns, state), "instrument") for f in term]
    factor, values = term[0], parts[0]
    if len(term) > 1:
        factor = Factor(":".join(f.text for f in term), False)
        numbers = [frames.numeric(part, factor.text, "instrument") for part in parts]
        values = pd.Series(np.prod(numbers, axis=0))
    coded, labels = binary.code(
        values,
        factor,
        "instrument",
        log,
        remedy,
        state.codes.get(factor.text),
        f" Any instrument works with {_ANY_KIND}.",
    )
    return Matrix(np.array(coded)[:, None], (factor.text,), (0,)), labels
