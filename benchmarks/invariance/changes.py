"""The ways to rewrite a call that must leave its answers as they are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from benchmarks.invariance.calls import Call


@dataclass(frozen=True)
class Units:
    """The new outcome is `outcome` × y, and the new x1 is `origin` + `covariate` × x1."""

    outcome: float = 1.0
    covariate: float = 1.0
    origin: float = 0.0


@dataclass(frozen=True)
class Change:
    name: str
    apply: Callable[[Call], Call]
    units: Units = Units()
    needs: str | None = None  # the keyword that it writes another way
    redefines: str | None = None  # a pattern for the coefficients whose meaning it changes
    moves_rows: bool = False  # so that a seeded draw of rows picks other people

    def suits(self, call):
        if self.needs:
            return self.needs in call.keywords
        return self.units.outcome == 1 or not call.binary

    def redraws_folds(self, call):
        """Cross-fitting draws its folds by position, and every number rests on them. All that
        can then be compared is which members answer."""
        return self.moves_rows and "Learner" in call.keywords.get("propensity", "")


def _in_units(name, redefines=None, **units):
    typed = ", ".join(f"{key}={value}" for key, value in units.items())
    return Change(
        name, lambda call: call.on(f"rescaled({{}}, {typed})"), Units(**units), None, redefines
    )


def _as_dummies(call):
    factors = call.keywords["absorb"].strip("'").split(" + ")
    return replace(call.without("absorb"), terms=(*call.terms, *(f"C({f})" for f in factors)))


def _filtered(call):
    return call.without("subset").on(f"{{}}.query({call.keywords['subset']})")


def _repeated(call):
    return call.without("frequency").on("repeated({})")


CHANGES = [
    Change("row_order", lambda call: call.on("shuffled({})"), moves_rows=True),
    _in_units("outcome_units", outcome=1234.5),
    _in_units("covariate_units", covariate=0.0037),
    _in_units("covariate_origin", "Intercept", origin=150.0),
    Change("base_level", lambda call: call.on("rebased({})"), redefines="Intercept|region"),
    Change("absorb", _as_dummies, needs="absorb", redefines="Intercept|firm|town"),
    Change("frequency", _repeated, needs="frequency", moves_rows=True),
    Change("subset", _filtered, needs="subset"),
]
