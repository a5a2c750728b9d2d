"""Where the data show that a formula means other roles than its text did."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ivqte.base.findings import Log
from ivqte.design import groups, treatment
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import listing
from ivqte.formula import factors, syntax, terms
from ivqte.formula.factors import Columns, State
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import Term
from ivqte.formula.terms import Matrix
from ivqte.numerics.effects import Within


def recast(design: Design, columns: Columns, state: State, needs: Needs, log: Log) -> Roles:
    """The roles that the formula means, which are mostly those of `design`."""
    roles = design.roles
    if needs.binary and (margins := treatment.lacking_margins(roles, columns, state)):
        names = listing(syntax.spell(margins))
        log.note(
            "coding", f"{roles.treatment} is a category, so {names} enters in its base level too."
        )
        return replace(roles, covariates=(*roles.covariates, *margins))
    is_product = bool(roles.interactions or roles.treatment.parts[1:])
    if not (needs.regression and is_product and (effects := groups.absorbed(design))):
        return roles
    within = Within(effects, design.weights)
    if margins := _absorbed_margins(roles, within, columns, state):
        return replace(roles, covariates=(*margins, *roles.covariates))
    if (led := _led_by_an_interaction(design, within)) != roles:
        log.note(
            "method",
            f"The fixed effects absorb {roles.treatment}, so the treatment is {led.treatment}.",
        )
    return led


def _surviving(matrix: Matrix, within: Within) -> list[int]:
    """The terms of which the fixed effects leave something."""
    return sorted(set(np.array(matrix.term_of, int)[within.partialled(matrix.values).any(axis=0)]))


def _absorbed_margins(roles: Roles, within: Within, columns: Columns, state: State) -> list[Term]:
    """The parts of a treatment such as C(group):C(post) that the fixed effects span. Beside them it
    is coded by contrasts, as the one cell of a difference in differences, and not as every cell."""
    parts, present = roles.treatment.parts, [set(term) for term in roles.covariates]
    if not any(treatment.is_categorical(factors.evaluate(f, columns, state)) for f in parts):
        return []
    margins = (term for size in range(1, len(parts)) for term in combinations(parts, size))
    return [
        term
        for term in margins
        if set(term) not in present
        and not _surviving(terms.matrix([term], columns, state, fitting=True), within)
    ]


def _led_by_an_interaction(design: Design, within: Within) -> Roles:
    """In a difference in differences, `group * post`, the fixed effects absorb the first term. The
    effect is the first of its interactions that they leave, and likewise the instruments."""
    roles = design.roles
    if not roles.interactions or within.partialled(design.treatment[:, None]).any():
        return roles
    # A treatment of several columns has its further ones here, as the term 0.
    places = _surviving(design.interactions.observed, within)
    if not places or not places[0]:
        return roles
    first, *others = (roles.interactions[place - 1] for place in places)
    if design.instruments is None:
        return roles.led_by(first)
    instruments = tuple(roles.instruments[j] for j in _surviving(design.instruments, within))
    if not instruments or not all(set(first) < set(term) for term in others):
        return roles  # an endogenous term would pass for a covariate
    return replace(roles.led_by(first), instruments=instruments)
