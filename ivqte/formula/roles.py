"""Which part of a formula is the outcome, the treatment, the instrument and the covariates."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ivqte.base.parts import Part
from ivqte.errors import IvqteError, listing
from ivqte.formula import absorbing, foreign, outcomes, syntax
from ivqte.formula.syntax import Factor, Term, spell

CONSTANT = "Intercept"


@dataclass(frozen=True)
class Roles(Part):
    """A parsed formula. `interactions` are the other endogenous terms: those that contain the
    treatment, and for a method that takes them, any further treatments."""

    formula: str
    outcome: Factor
    treatment: Factor
    instruments: tuple[Term, ...]
    covariates: tuple[Term, ...]
    interactions: tuple[Term, ...]
    absorbed: tuple[Term, ...] = ()  # each one factor, which is controlled for and not reported
    # What was written, and may have been meant otherwise: terms whose subtraction removed
    # nothing, and absorbed terms that were joined by ":".
    subtracted: tuple[Term, ...] = field(default=(), compare=False)
    crossed: tuple[Term, ...] = field(default=(), compare=False)

    @property
    def controls(self) -> tuple[Term, ...]:
        return self.covariates + self.absorbed

    @property
    def further(self) -> tuple[Term, ...]:
        """The endogenous terms that do not contain the treatment."""
        return tuple(term for term in self.interactions if not _contains(term, self.treatment))

    def led_by(self, term: Term) -> "Roles":
        """With one of the `interactions` as the treatment, and what lacks it as covariates."""
        others = [(self.treatment,), *(t for t in self.interactions if t != term)]
        treatment = syntax.product(syntax.expanded(term))
        others = [_around(syntax.expanded(t), treatment) for t in others]
        interactions = tuple(t for t in others if treatment in t)
        covariates = (*(t for t in others if treatment not in t), *self.covariates)
        return replace(self, treatment=treatment, interactions=interactions, covariates=covariates)

    def as_covariates(self) -> str:
        """The remedy for someone who did not mean the `further` terms to be endogenous."""
        with_treatment = tuple(term for term in self.interactions if term not in self.further)
        covariates = (*self.further, *self.covariates)
        one = replace(self, covariates=covariates, interactions=with_treatment)
        meant = one.with_one_instrument() if self.instruments else one.spelled(None)
        return (
            f'If the first is the treatment, write "{meant}", or repeat the covariates on both '
            "sides of the bar. If the bar sets off fixed effects, as in fixest, move them to absorb=."
        )

    @property
    def absorbed_names(self) -> str:
        return listing(" × ".join(absorbing.title(term)) for term in self.absorbed)

    def spelled(self, instrument: str | None) -> str:
        """The short formula with these roles and the given instrument, for use in messages."""
        left = [str(self.treatment), *spell(self.interactions)]
        right = spell(self.controls)
        parts = [left, [instrument, *right]] if instrument else [left + right]
        return f"{self.outcome} ~ {' | '.join(map(' + '.join, parts))}"

    @property
    def written(self) -> str:
        """A formula that gives these roles under any method that takes them, but for `absorbed`."""
        endogenous = [syntax.written(term) for term in ((self.treatment,), *self.interactions)]
        instruments = list(map(syntax.written, self.instruments))
        covariates = list(map(syntax.written, self.covariates))
        if instruments[1:]:  # the covariates then stand on both sides of the bar
            endogenous += covariates or ["1"]
            covariates = covariates or ["1"]
        sides = [endogenous, instruments + covariates] if instruments else [endogenous + covariates]
        return f"{syntax.written((self.outcome,))} ~ {' | '.join(map(' + '.join, sides))}"

    def with_one_instrument(self) -> str:
        """The formula in which the other instruments are covariates. Those that are products of
        the first belong to the treatment's interactions, and go."""
        first, *others = self.instruments
        extra = [term for term in others if not set(first) <= set(term)]
        return replace(self, covariates=(*extra, *self.covariates)).spelled(spell([first])[0])


def parse(
    formula: str,
    columns: Sequence[str],
    reserved: Collection[str] = (),
    absorb: Sequence[str] = (),
    *,
    several: bool = False,
) -> Roles:
    """Assign the roles. `.` stands for the `columns` that have no role and are not `reserved`.
    `several` allows more than one treatment."""
    text = foreign.with_dotted_names(syntax.normalise(formula), columns)
    foreign.refuse_stata(text, columns)
    text, effects, excluded = foreign.in_two_parts(text, several=several)
    for given in absorb:
        effect = syntax.quote(given) if given in columns else syntax.normalise(given)
        # Stata's prefix, as in i.firm, says only what absorbing says anyway.
        effects.append(re.sub(r"(?<![\w.`])i\.", "", foreign.with_dotted_names(effect, columns)))
    absorbed = tuple(dict.fromkeys(term for part in effects for term in absorbing.parse(part)))
    reserved = {*reserved, *(n for term in (*absorbed, *excluded) for f in term for n in f.names)}
    parts = [part for side in syntax.split(text, "~")[1:] for part in syntax.split(side, "|")]
    if (marked := syntax.expand_dot(text, [foreign.DOT])) != text:
        taken = reserved | _names_with_a_role(_assign(formula, marked, several=several))
        text = syntax.expand_dot(text, [name for name in columns if name not in taken])
    roles = _assign(formula, text, several=several)
    roles = replace(
        roles,
        covariates=tuple(term for term in roles.covariates if term not in absorbed),
        absorbed=absorbed,
        subtracted=tuple(dict.fromkeys(t for part in parts for t in subtracted(part, columns))),
        crossed=tuple(term for part in effects for term in absorbing.joined_by_colon(part)),
    )
    _refuse_double_roles(roles, columns)
    return roles


def _names_with_a_role(roles: Roles) -> set[str]:
    """Those that the outcome, the treatment and the first instrument read, and so no `.` does."""
    leading = [roles.outcome, roles.treatment, *(f for term in roles.instruments[:1] for f in term)]
    names = {name for factor in leading for name in factor.names}
    if foreign.DOT in names:
        raise IvqteError(
            "A . can stand for covariates only. Name the outcome, the treatment and the "
            'instrument, as in "y ~ d | z + .".'
        )
    return names


def subtracted(terms: str, columns: Collection[str]) -> list[Term]:
    """Those whose subtraction removes nothing. Beside a `.`, it makes sure that a column is out."""
    marked = syntax.expand_dot(terms, [foreign.DOT])
    return [
        term
        for term in syntax.subtracted_in_vain(marked)
        if marked == terms or not all(factor.names <= set(columns) for factor in term)
    ]


def _assign(formula: str, text: str, *, several: bool) -> Roles:
    """The roles in a formula of one ~ and at most one bar.

    In the short form, y ~ d | z + x, the first term after the bar is the instrument and the rest
    are covariates. In the form of R's ivreg, y ~ d + x | z + x, a term on both sides is a covariate,
    one only before the bar is endogenous, and one only after it is an instrument.
    """
    sides = syntax.split(text, "~")
    if len(sides) == 1:
        raise IvqteError(
            f'The formula {formula!r} has no "~". Write "outcome ~ treatment | instrument + '
            'covariates", or "outcome ~ treatment + covariates" when there is no instrument.'
        )
    parts = syntax.split(sides[1], "|")
    if len(parts) > 2:
        raise _three_parts(sides[0], parts)
    outcome = _outcome(formula, sides[0])
    left = _terms(formula, parts[0], 'after the "~"')
    right = _terms(formula, parts[1], 'after the "|"') if len(parts) == 2 else ()
    treatment = _treatment([term for term in left if not _among(term, right)] or left)
    left, right = (tuple(_around(term, treatment) for term in side) for side in (left, right))
    alone = (treatment,)
    others = [term for term in left if term != alone]
    interactions = tuple(term for term in others if _contains(term, treatment))
    covariates = tuple(term for term in others if term not in interactions)
    roles = Roles(formula, outcome, treatment, (), covariates, interactions)
    if not right:
        return roles
    if covariates or all(syntax.parse_side(part).writes_constant for part in parts):
        roles = replace(
            roles,
            instruments=tuple(term for term in right if not _among(term, left) and term != alone),
            covariates=tuple(term for term in covariates if _among(term, right)),
            interactions=tuple(t for t in others if t in interactions or not _among(t, right)),
        )
        _refuse_stray_terms(roles, right, several=several)
        return roles
    endogenous = [term for term in right[1:] if _contains(term, treatment) and term != alone]
    return replace(
        roles,
        instruments=() if right[0] == alone else right[:1],
        covariates=tuple(term for term in right[1:] if term not in endogenous),
        interactions=(*interactions, *(t for t in endogenous if not _among(t, interactions))),
    )


def _outcome(formula: str, left: str) -> Factor:
    if not left.strip():
        raise IvqteError(f'The formula {formula!r} is empty before the "~". Name a variable.')
    first, *others = outcomes.parse(left)
    if others:
        raise IvqteError(
            f"This call takes one outcome, and {left.strip()!r} is several. For their sum, write "
            f"I({left.strip()})."
        )
    return first


def _treatment(terms: Sequence[Term]) -> Factor:
    """The first term; or if that is a product of which a factor stands alone too, that factor."""
    return syntax.product(min((term for term in terms if set(term) <= set(terms[0])), key=len))


def _around(term: Term, treatment: Factor) -> Term:
    """The term, in which the factors of a treatment that is a product count as one."""
    if not (treatment.parts[1:] and set(treatment.parts) <= set(term)):
        return term
    return (treatment, *(factor for factor in term if factor not in treatment.parts))


def _terms(formula: str, part: str, where: str) -> tuple[Term, ...]:
    side = syntax.parse_side(part) if part.strip() else None
    if side is None or not side.terms:
        remedy = ", or remove the bar if there is no instrument" if "|" in where else ""
        raise IvqteError(f"The formula {formula!r} is empty {where}. Name a variable{remedy}.")
    if side.drops_constant:
        raise syntax.needs_constant(part)
    return apart_from_constant(side.terms)


def apart_from_constant(terms: Sequence[Term]) -> tuple[Term, ...]:
    """A column that has the constant's name is shown as I(Intercept)."""
    renamed = Factor(f"I({CONSTANT})", False)
    return tuple(tuple(renamed if f.text == CONSTANT else f for f in term) for term in terms)


def _among(term: Term, terms: Sequence[Term]) -> bool:
    return any(set(term) == set(other) for other in terms)


def _contains(term: Term, treatment: Factor) -> bool:
    reads_it = any(treatment.text in factor.unlagged_names for factor in term)
    return treatment in term or (treatment.is_name and reads_it)


def _refuse_stray_terms(roles: Roles, right: Sequence[Term], *, several: bool) -> None:
    instruments, treatment = roles.instruments, roles.treatment
    if roles.further and not (several and instruments):
        raise IvqteError(
            f"{listing([treatment, *spell(roles.further)])} stand only before the bar, so each "
            f"would be a treatment, and {'none has an instrument' if several else 'this method takes one'}. "
            f"{roles.as_covariates()}{'' if several else f' {foreign.FOR_SEVERAL}'}"
        )
    if not instruments and (treatment,) not in right:
        raise IvqteError(
            "Every term after the bar also stands before it, so there is no instrument. Add one "
            "after the bar, or remove the bar and what follows."
        )


def _three_parts(outcome: str, parts: list[str]) -> IvqteError:
    hints = []
    for condition, formula in foreign.readings(outcome.strip(), parts):
        with suppress(IvqteError):
            parse(formula, ())
            hints.append(f'{condition}, write "{formula}".')
    general = "Write outcome ~ treatment | instrument + covariates, with fixed effects in absorb=."
    return IvqteError(
        f"A formula with one ~ and two bars has more than one reading. {' '.join(hints) or general}"
    )


def _refuse_double_roles(roles: Roles, columns: Collection[str]) -> None:
    def data_names(*factors: Factor) -> set[str]:
        return {n for f in factors for n in f.unlagged_names if f.is_name or n in columns}

    instruments = [factor for term in roles.instruments for factor in term]
    covariates = [factor for term in roles.controls for factor in term]
    modifiers = [factor for term in roles.interactions for factor in term]
    sole = roles.instruments[0] if len(roles.instruments) == 1 else ()
    pairs = [
        ("the outcome", [roles.outcome], "the treatment", [roles.treatment]),
        ("the outcome", [roles.outcome], "the instrument", instruments),
        ("the outcome", [roles.outcome], "a covariate", covariates + modifiers),
        ("the treatment", [roles.treatment], "a covariate", covariates),
        ("the instrument", sole if len(sole) == 1 else [], "a covariate", covariates + modifiers),
    ]
    for role, factors, other_role, others in pairs:
        for factor in factors:
            names = data_names(factor)
            # A cut such as I(age > 65) may stand beside age; log(y) may not stand beside y.
            is_exclusive = len(names) == 1 and (factor.is_name or role == "the outcome")
            if factor in others or (is_exclusive and names <= data_names(*others)):
                raise IvqteError(
                    f"{min(names, default=factor.text)!r} is both {role} and {other_role}. A "
                    "variable has one role: remove it from one of them."
                )
