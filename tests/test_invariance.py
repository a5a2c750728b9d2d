"""A seeded sample of `python -m benchmarks.invariance`, and checks of that check."""

import random
from dataclasses import replace
from itertools import combinations

import matplotlib
import numpy as np
import pytest

from benchmarks.invariance import cases, checks
from benchmarks.invariance.calls import METHODS
from benchmarks.invariance.changes import CHANGES
from benchmarks.invariance.data import OUTCOMES
from benchmarks.invariance.options import OPTIONS
from ivqte.inference import ties

PLAN = cases.plan()


def named(things, name):
    return next(each for each in things if each.name == name)


@pytest.mark.parametrize("case", random.Random(0).sample(PLAN, 14), ids=str)
def test_a_case_keeps_its_answers(case):
    matplotlib.use("agg")
    failures = checks.run(case).failures
    assert not failures, "\n".join(map(str, failures))
    if failures:
        pytest.xfail(str(failures[0]))


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_every_two_options_meet_and_every_change_meets_every_option(method):
    own, options = [case for case in PLAN if case.method is method], cases.options_of(method)
    pairs = {(a, b) for a, b in combinations(options, 2) if a.slot != b.slot}
    for outcome in ["smooth"] if method.binary else OUTCOMES:
        held = [combinations(case.options, 2) for case in own if case.outcome == outcome]
        assert set().union(*held) == pairs
    for change in CHANGES:
        met = {name for c in own if change in c.changes for name in cases.meetings(c, change)}
        for option in options:
            call = option.apply(method)
            rival = option.slot == change.needs and change.needs not in call.keywords
            if not rival and (change.needs or change.suits(call)):
                assert option.name in met, (change.name, option.name)


def test_it_finds_intervals_that_land_on_other_terms(monkeypatch):
    options, changes = (named(OPTIONS, "absorb='firm'"),), (named(CHANGES, "absorb"),)
    case = cases.Case(named(METHODS, "ivqte-qr-noiv"), "zeros", options, changes)

    def found():
        return [each for each in checks.run(case).failures if each.member == "conf_int()"]

    assert not found()
    ladder = ties.by_level
    monkeypatch.setattr(ties, "by_level", lambda own, shown, *rest: ladder(own, shown[::-1], *rest))
    assert found()


def test_it_finds_a_change_that_matters_and_prints_calls_that_run():
    change = replace(CHANGES[0], apply=lambda call: call.on("{}.iloc[1:]"))
    case = cases.Case(named(METHODS, "ivate-ols-noiv"), "smooth", (), (change,))
    failure = next(each for each in checks.run(case).failures if each.member == "tidy()")
    exec("from benchmarks.invariance.data import *", names := {})
    assert np.diff([eval(str(call), names).nobs for call in failure.calls]) == -1
