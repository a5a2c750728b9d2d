"""A paper's first table: means, standard deviations and differences by group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import fitting, splitting
from ivqte.api.call import caller_scope
from ivqte.base import guesses
from ivqte.base.findings import Log, logged
from ivqte.design import sample
from ivqte.design.needs import Needs, as_written
from ivqte.design.sampling import Sampling
from ivqte.design.variables import as_numbers, missing, named
from ivqte.errors import IvqteError, listing
from ivqte.files import frames
from ivqte.files.intake import as_frame
from ivqte.files.labels import variable_labels
from ivqte.formula import absorbing, factors, lags
from ivqte.formula.encoder import required_names
from ivqte.formula.factors import Columns, State, categories
from ivqte.formula.syntax import Factor
from ivqte.formula.terms import variable_of
from ivqte.inference import counts
from ivqte.numerics.arrays import Bools
from ivqte.numerics.effects import Effects
from ivqte.report import balance
from ivqte.report.style import Style
from ivqte.report.summary_statistics import JOINT, MISSING, layout
from ivqte.report.table import Description

_MOST_GROUPS = 10  # columns, which is the width of a page


def describe(
    data: Any,
    variables: Any = None,
    by: str | Sequence[str] | None = None,
    *,
    absorb: str | Sequence[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    frequency: Any = None,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    digits: int | None = None,
    notes: str | Sequence[str] | bool | None = None,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Description:
    """Means and standard deviations, by group, and as a balance table the tests of their differences.

    Parameters
    ----------
    data
        A table, or a dict of frames for one panel each. As a shorthand, `describe(formula, data)`
        describes a formula's variables by its instrument and treatment, on the complete rows.
    variables
        Names or expressions, as a list or as "x1 + x2". The default is every numeric column. Each
        is described in the rows where it is present, and a category by the share of each level.
    by
        One or more grouping variables. Each group is compared with the first, and the groups are tested
        for each variable and for all together. Where a variable is missing, a row gives the shares.
    absorb
        The strata of a trial. The differences and the tests are then within them.
    weights, cluster, subset, frequency, context
        As for `ivqte`.
    labels, title, digits, notes
        As for `table`. A label for "d = 1" names that group's column.

    Examples
    --------
    >>> "25.82" in str(describe(datasets.load("nsw"), ["age", "educ"], by="treat"))
    True
    """
    guesses.refuse_keywords(describe, unknown)
    scope, sampling = caller_scope(context), Sampling(weights, cluster, subset, frequency, absorb)
    style, formula = Style(None, labels, title, digits, notes=notes), None
    # A path in the home folder begins with a tilde, and a formula does not.
    is_formula = isinstance(data, str) and "~" in data.lstrip("~")
    if is_formula and not isinstance(variables, str | list | tuple | None):
        formula, data, variables = data, variables, None
    named_in = [np.ravel(np.array(each, object)) for each in (formula, variables, by)]
    mentions = [
        *map(str, np.concatenate(named_in)),
        *sampling.column_names(),
        *absorbing.texts(absorb),
    ]
    tables = data.values() if isinstance(data, Mapping) else ()
    panels = data if any(isinstance(table, pd.DataFrame) for table in tables) else {"": data}
    parts = []
    with logged() as log:
        for panel, table in panels.items():
            is_all = formula is None and variables is None
            frame = as_frame(table, log, mentions=None if is_all else mentions)
            chosen = _choose(frame, formula, variables, by, sampling, log)
            names = {name for factor in chosen.factors for name in factor.names}
            style = style.with_titles(variable_labels(frame, names))
            parts.append(
                [
                    part.assign(panel=str(panel))
                    for part in _measure(frame, chosen, sampling, scope, log)
                ]
            )
    means, tests = (pd.concat(each, ignore_index=True) for each in zip(*parts, strict=True))
    note = " ".join(_note(tests, sampling, "covariates" if formula else "variables"))
    layouts = style.both(
        lambda how: how.noted(layout(means, tests, how), [how.prose(note)], log.findings)
    )
    return Description(
        *layouts, _numbers=balance.tidy(means, tests), _tests=tests[["panel", *balance.TESTS]]
    )


def _note(tests: pd.DataFrame, sampling: Sampling, tested: str) -> Iterator[str]:
    yield "Means, with standard deviations in brackets."
    if len(tests):
        cluster, strata = sampling.cluster, listing(absorbing.texts(sampling.absorb))
        kind = "unequal variances" if cluster is None else "clusters"
        kind += f" by {cluster}" if isinstance(cluster, str) else ""
        if (tests.groupby(["panel", "by"]).group.nunique() > 2).any():
            yield "Each difference is from the first group."
        yield from [f"The differences are within the strata of {strata}."] * bool(strata)
        yield f"Under each difference in means is its t statistic, allowing for {kind}."
        yield "Std. diff. is in standard deviations, and p tests that no group differs."
        if (tests.variable == JOINT).any():
            yield f"The joint test is of all the {tested}."
    if sampling.weights is not None:
        yield "Sampling weights are used."


@dataclass(frozen=True)
class _Chosen:
    wanted: list[Factor]
    groups: list[Factor]
    strata: list[Factor]
    covariates: list[Factor]  # those of the joint test
    complete: list[Factor]  # a row that lacks one of these is dropped
    outcome: Factor | None = None  # so is one that lacks this, once it has been counted as missing

    @property
    def factors(self) -> list[Factor]:
        return [*self.wanted, *self.groups, *self.strata]


def _choose(
    frame: pd.DataFrame, formula: str | None, variables: Any, by: Any, sampling: Sampling, log: Log
) -> _Chosen:
    groups, texts = named(by, frame), absorbing.texts(sampling.absorb)
    strata = [term[0] for text in texts for term in absorbing.parse(as_written(text, frame))]

    def plain(factors: Sequence[Factor]) -> list[Factor]:
        return list(dict.fromkeys(variable_of(f, dict(frame.items())) or f for f in factors))

    if formula is not None:
        several = (
            splitting.formulas_of(formula, frame) if splitting.has_several_outcomes(formula) else {}
        )
        taken = {name for outcome in several for name in outcome.names}
        read = [
            fitting.read(text, frame, sampling, Needs(), log, taken)[0]
            for text in several.values() or [formula]
        ]
        roles, outcomes = read[0], plain([each.outcome for each in read])
        instruments = [factor for term in roles.instruments for factor in term]
        covariates = plain([factor for term in roles.covariates for factor in term])
        groups = groups if by is not None else [*instruments, roles.treatment]
        others = plain([roles.treatment, *covariates])
        wanted = plain([roles.treatment, *outcomes, *covariates])
        return _Chosen(
            wanted,
            groups,
            strata,
            covariates,
            [*groups, *strata, *others],
            None if outcomes[1:] else outcomes[0],
        )
    if variables is None:
        taken = sampling.column_names() | frames.row_names(frame)
        taken |= {name for factor in (*groups, *strata) for name in factor.names}
        variables = [c for c in frame.select_dtypes(["number", "bool"]) if c not in taken]
    if not (wanted := plain(named(variables, frame))):
        raise IvqteError("describe() found no variable to describe. Name some in variables=.")
    if strata and not groups:
        raise IvqteError(
            "absorb= is for differences between groups. Name those in by=, or remove it."
        )
    return _Chosen(wanted, groups, strata, wanted, [*groups, *strata])


def _measure(
    frame: pd.DataFrame, chosen: _Chosen, sampling: Sampling, scope: Mapping[str, Any], log: Log
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The means and the tests."""
    columns, state = lags.resolve(chosen.factors, frame, scope)

    assigned = {name for group in chosen.groups for name in group.names}

    def rows(required: list[Factor], log: Log) -> tuple[Columns, balance.Rows]:
        kept = sample.select(
            frame,
            columns,
            required_names(required, columns, state),
            sampling,
            scope,
            log,
            treatment=assigned,
        )
        splits = {group.text: _split(group, kept.columns, state) for group in chosen.groups}
        levels = [
            categories(factor, kept.columns, state, fitting=True).cat for factor in chosen.strata
        ]
        levels.sort(key=lambda each: -len(each.categories))
        ids, sizes = (
            tuple(each.codes.to_numpy(np.intp) for each in levels),
            tuple(len(each.categories) for each in levels),
        )
        return kept.columns, balance.Rows(
            splits, kept.weights, kept.units, Effects(ids, sizes) if ids else None
        )

    used, shown = rows([*chosen.complete, *filter(None, [chosen.outcome])], log)
    sample.require_clusters(shown.units)
    counts.check_clusters(shown.units, log)
    values = {factor: as_numbers(factor, used, state) for factor in chosen.wanted}
    every = {name: column for own in values.values() for name, column in own.items()}
    parts = [balance.measured(every, shown)]
    if gaps := [
        f"{name}: {n:,}" for name, each in every.items() if (n := shown.units.count(np.isnan(each)))
    ]:
        log.note(
            "dropped_rows", f"Missing values are left out of their own row ({listing(gaps, 20)})."
        )
    if chosen.groups:
        before, at_first = rows(chosen.complete, Log()) if chosen.outcome else (used, shown)
        absent = {
            factor: missing([factor], before, state, len(at_first.weights))
            for factor in chosen.wanted
        }
        shares = {
            f"{MISSING}{factor.text}": 1.0 * gap for factor, gap in absent.items() if gap.any()
        }
        parts.append(balance.measured(shares, at_first, are_shares=True))
    means, tests = (
        pd.concat([part for part in each if len(part)] or each[:1])
        for each in zip(*parts, strict=True)
    )
    joint = {
        group.text: [
            c for f in chosen.covariates if not f.names & group.names for c in values[f].values()
        ]
        for group in chosen.groups
    }
    return means, balance.with_joint_tests(tests, joint, shown)


def _split(factor: Factor, columns: Columns, state: State) -> dict[str, Bools]:
    values = factors.single_column(factor, columns, state, "group")
    levels = values.astype("category").cat.remove_unused_categories().cat.categories.tolist()
    if len(levels) > _MOST_GROUPS:
        raise IvqteError(
            f"by={factor.text!r} has {len(levels):,} values, and a table holds {_MOST_GROUPS} "
            f"groups. Cut it, as in I({factor} > {levels[len(levels) // 2]!r})."
        )
    return {listing([level]): (values == level).to_numpy() for level in levels}
