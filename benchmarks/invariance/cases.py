"""The plan: cases in which every two options meet, for each method and kind of outcome.

A case holds several options, and so many pairs. If the package refuses it, `checks` runs it
again in parts, so that a refusal of one pair hides no other.
"""

import random
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

from benchmarks.invariance import data
from benchmarks.invariance.calls import METHODS, Call
from benchmarks.invariance.changes import CHANGES
from benchmarks.invariance.data import OUTCOMES
from benchmarks.invariance.options import OPTIONS
from ivqte import IvqteError
from ivqte.api import dispatch

_OF_METHODS = {*dispatch.keywords("ivqte"), *dispatch.keywords("ivate")} - {"ties"}
MOST_OPTIONS = 7
_THOROUGH = 12  # one case in so many also draws its figures, and reads all of its pickle


@dataclass(frozen=True)
class Case:
    method: Call
    outcome: str
    options: tuple
    changes: tuple = ()
    thorough: bool = False

    @cached_property
    def call(self):
        call = replace(self.method, frame=f"sample({self.outcome!r})")
        call = call.given(draws="200")  # a band is as invariant with few multipliers as with many
        for option in self.options:
            call = option.apply(call)
        return call

    def __str__(self):
        return " ".join([self.method.name, self.outcome, *(o.name for o in self.options)])

    def without(self, option):
        return replace(self, options=tuple(each for each in self.options if each != option))


def options_of(method):
    return [option for option in OPTIONS if option.suits(method)]


def _is_refused(call):
    """Whether the keywords alone show that the package will refuse them."""
    own = tuple(item for item in call.keywords.items() if item[0] in _OF_METHODS)
    return _refuses(call.function, call.method, own)


@cache
def _refuses(function, method, keywords):
    given = {keyword: eval(value, vars(data)) for keyword, value in keywords}
    try:
        dispatch.choose(function, method, given)[1].refuse(given)
    except IvqteError:
        return True
    return False


def _covering(method, rng):
    """Sets of options that hold every pair, each grown by the option that adds most new pairs."""
    options = options_of(method)
    places = range(len(options))
    left = {(a, b) for a, b in combinations(places, 2) if options[a].slot != options[b].slot}
    clashing = {
        (a, b) for a, b in left if _is_refused(Case(method, "", (options[a], options[b])).call)
    }
    yield from ((options[a], options[b]) for a, b in sorted(clashing))
    fitting = left - clashing
    left = set(fitting)
    while left:
        chosen = list(rng.choice(sorted(left)))
        while len(chosen) < MOST_OPTIONS:
            gains = {
                new: sum((min(new, j), max(new, j)) in left for j in chosen)
                for new in rng.sample(places, len(places))
                if all((min(new, j), max(new, j)) in fitting for j in chosen)
            }
            if not any(gains.values()):
                break
            chosen.append(max(gains, key=gains.get))
        left -= set(combinations(sorted(chosen), 2))
        yield tuple(options[j] for j in sorted(chosen))


def meetings(case, change):
    """The options that a change really tests in a case."""
    if not change.suits(case.call) or _is_refused(case.call):
        return []
    blind = change.redraws_folds(case.call)
    return [option.name for option in case.options if not blind or option.slot == "propensity"]


def _of_method(method, seed):
    """A case gets the change that its options have met least. Then each change goes to further
    cases until it has met every option."""
    rng, met, cases = random.Random(f"{seed} {method.name}"), Counter(), []
    for outcome in ["smooth"] if method.binary else OUTCOMES:
        for options in _covering(method, rng):
            case = Case(method, outcome, options, thorough=rng.randrange(_THOROUGH) == 0)
            counts = {
                change: sorted(met[change, name] for name in names)
                for change in rng.sample(CHANGES, len(CHANGES))
                if (names := meetings(case, change))
            }
            chosen = sorted(counts, key=counts.get)[:1]
            met.update((change, name) for change in chosen for name in meetings(case, change))
            cases.append(replace(case, changes=tuple(chosen)))
    for case in cases:
        for change in CHANGES:
            if not all(met[change, name] for name in meetings(case, change)):
                met.update((change, name) for name in meetings(case, change))
                case = replace(case, changes=(*case.changes, change))
        yield case
    for option in options_of(method):  # whatever is left gets a case of its own
        for change in CHANGES:
            case = Case(method, "smooth", (option,), (change,))
            if meetings(case, change) and not met[change, option.name]:
                yield case


def plan(seed=0):
    return [case for method in METHODS for case in _of_method(method, seed)]
