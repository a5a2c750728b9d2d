"""The entry point of the permutation test."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import fitting
from ivqte.api.call import caller_scope, workers
from ivqte.api.splitting import has_several_outcomes
from ivqte.base import arguments, guesses
from ivqte.base.findings import Log, logged
from ivqte.base.progress import reporting
from ivqte.design.build import build
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.design.sampling import Sampling
from ivqte.design.several_arms import pair
from ivqte.diagnostics.randomisation import Permuted, Plan, permuted
from ivqte.errors import IvqteError, counted, in_words, listing
from ivqte.formula.syntax import spell
from ivqte.record import frames
from ivqte.results.permutation import PermutationTest

_NEEDS = Needs(arms=True, in_pairs=True, absorbs="all")


def permutation_test(
    formula: str,
    data: Any,
    quantiles: Any = None,
    *,
    absorb: str | Sequence[str] | None = None,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    studentise: bool = True,
    draws: int = 10_000,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> PermutationTest:
    """Test a randomised treatment by drawing its assignment again.

    The p-values are exact for the null that the treatment affects nobody, even with tied outcomes or
    few clusters. With an instrument, the outcome is tested on the instrument. With several arms, each
    is tested against the first.

    Parameters
    ----------
    formula, data, weights, subset, n_jobs, progress, context
        As for `ivqte`. Any covariates are taken out of the outcome, which makes the test more powerful.
    quantiles
        Those to test, each by itself and all together. The default is the mean.
    absorb, cluster
        The strata within which the assignment was drawn, and the groups that were assigned whole.
    studentise
        Whether each effect is divided by its standard error. In large samples the test then also
        holds for the null that the effect is zero on average.
    draws, seed
        How many assignments to draw. If there are no more than that, each is tried once.

    Examples
    --------
    >>> test = permutation_test("re78 ~ treat", datasets.load("nsw"), [0.5, 0.75, 0.9])
    >>> test.tidy().estimate.round().tolist()
    [1149.0, 2359.0, 3276.0]
    """
    guesses.refuse_keywords(permutation_test, unknown)
    plan = Plan(
        None if quantiles is None else arguments.quantiles(quantiles),
        arguments.flag("studentise", studentise),
        arguments.draws(draws, None),
        workers(n_jobs),
    )
    seed, scope = arguments.whole_number("seed", seed, 0), caller_scope(context)
    with logged() as log, reporting(arguments.flag("progress", progress)):
        design = _design(
            formula, data, Sampling(weights, cluster, subset, None, absorb), plan, scope, log
        )
        by_term = {term: permuted(each, plan, [seed], log) for term, each in _comparisons(design)}
    found = [each.found for each in by_term.values()]
    statistics, p_values = np.array([[each.statistics, each.p_values] for each in found]).transpose(
        1, 2, 0
    )
    columns = {"estimate": np.array([each.estimates for each in by_term.values()]).T}
    columns |= {"statistic": statistics[:-1], "p_value": p_values[:-1]}
    return PermutationTest(
        min(
            1.0, len(found) * float(p_values[-1].min())
        ),  # Bonferroni's, as each arm has its own draws
        max(each.draws for each in found),
        all(each.is_exact for each in found),
        tuple(log.findings),
        frames.tidy(list(by_term), plan.quantiles, columns),
        pd.DataFrame({"statistic": statistics[-1], "p_value": p_values[-1]}, list(by_term)),
        design.roles.outcome.text,
        " ".join(_note(design, list(by_term.values()), plan)),
        tuple(design.titles.items()),
    )


def _design(
    formula: str, data: Any, sampling: Sampling, plan: Plan, scope: Mapping[str, Any], log: Log
) -> Design:
    if has_several_outcomes(formula):
        raise IvqteError(
            "permutation_test() takes one outcome. Test each by itself, or for their sum write I(y1 + y2)."
        )
    roles, frame = fitting.read(formula, data, sampling, _NEEDS, log)
    if roles.interactions:
        raise IvqteError(
            f"A permutation test has no equation for {listing(spell(roles.interactions))} to enter. "
            "Test each group by itself, with subset=."
        )
    if roles.covariates and plan.quantiles is not None and not plan.studentised:
        raise IvqteError(
            "A plain difference in quantiles cannot use covariates. Remove them, or remove studentise=False."
        )
    return build(roles, frame, _NEEDS, sampling, scope, log)[0]


def _comparisons(design: Design) -> Iterator[tuple[str, Design]]:
    """Only the units of two arms are permuted, so the test is exact whatever the other arms do."""
    if not design.has_several_arms:
        yield design.assignment_name, design
        return
    for arm, term in enumerate(design.endogenous_names, 1):
        yield term, pair(design, 0, arm)[0]


def _note(design: Design, tests: Sequence[Permuted], plan: Plan) -> Iterator[str]:
    size = design.size if tests[1:] else tests[0].design.size
    what = "means" if plan.quantiles is None else "quantiles"
    yield f"Differences in {what} between the arms of {design.assignment_name}, on {counted(size, 'observation')}."
    if design.instruments is not None:
        yield f"They are the effects of the instrument, and not of {design.roles.treatment.text}."
    if covariates := [name.replace("`", "") for name in spell(design.roles.covariates)]:
        yield f"The {'estimates and tests' if plan.quantiles is None else 'tests'} adjust for {in_words(covariates)}."
    counts = in_words(dict.fromkeys(f"{each.found.draws:,}" for each in tests))
    source = (
        f"all {counts} possible"
        if all(each.found.is_exact for each in tests)
        else f"{counts} random"
    )
    named = [
        name for name in (design.origin.clusters if design.origin else ()) if not name.endswith("=")
    ]
    units = (
        " of whole clusters" + f" by {in_words(named or [''])}" * bool(named)
        if design.units.ways
        else ""
    )
    strata = f" within {design.roles.absorbed_names}" if design.roles.absorbed else ""
    statistic = "studentised" if plan.studentised else "plain"
    yield f"Two-sided p-values of the {statistic} differences are in brackets."
    yield f"They come from {source} assignments{units}{strata}."
    if plan.quantiles is not None and len(plan.quantiles) > 1:
        yield "The whole curve is tested by the largest difference."
    if design.weighted:
        yield "Sampling weights are used."
