"""Run one case, and say what is wrong with it."""

import csv
import inspect
import pickle
import re
import warnings
from collections.abc import Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pandas as pd

from benchmarks.invariance import members
from benchmarks.invariance.changes import Units
from ivqte import IvqteError, IvqteWarning

# Far below any printed digit, and above what the iterative fits leave unconverged.
TOLERANCE = 1e-5
_DIGITS = 4


@dataclass(frozen=True)
class Failure:
    check: str
    member: str
    detail: str
    calls: tuple

    def __str__(self):
        return "\n    ".join([f"{self.check}: {self.member}: {self.detail}", *map(str, self.calls)])


@dataclass
class Report:
    calls: int = 0
    refused: int = 0
    comparisons: int = 0
    failures: list = field(default_factory=list)


@contextmanager
def _strict():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", IvqteWarning)
        yield


def _attempt(action, *arguments):
    """The answer, or the exception. Another library's warning is one."""
    try:
        with _strict():
            return action(*arguments)
    except Exception as error:
        return error


def _said(answer):
    return (
        f"{type(answer).__name__}: {answer!s:.160}" if isinstance(answer, Exception) else "answers"
    )


def _crashed(answer):
    return isinstance(answer, Exception) and not isinstance(answer, IvqteError)


def _each(fit):
    return dict(fit) if hasattr(fit, "items") else {None: fit}


def _read(fit, units, data):
    return {name: _attempt(read, fit, units, data) for name, read in members.READINGS.items()}


def differences(first, second):
    """A description of each column in which two frames differ."""
    aligned = first.index.equals(second.index)
    if not (aligned or set(first.index) == set(second.index)) or list(first) != list(second):
        odd = sorted(map(str, set(first.index) ^ set(second.index)))[:3]
        return {"estimate": f"shapes {first.shape} and {second.shape}, with labels such as {odd}"}
    found, second = {}, second if aligned else second.loc[first.index]
    for column, a, b in zip(first, first.to_numpy(float).T, second.to_numpy(float).T, strict=True):
        size = np.abs(a[np.isfinite(a)]).mean() if np.isfinite(a).any() else 0.0
        # A number near zero is judged by the size of its column, and a column of zeros by the
        # data's, which is about one.
        close = np.isclose(a, b, TOLERANCE, TOLERANCE * max(size, 1e-3), equal_nan=True)
        if not close.all():
            j = int(np.argmin(close))
            found[column] = f"{column} of {first.index[j]} is {a[j]:.7g}, then {b[j]:.7g}"
    return found


def _comparable(name, frame, call, change, fit):
    """The part of a reading that the change must leave alone."""
    redefined = change.redefines
    if change.units.origin and "d:x1" in call.terms:
        if name.startswith(members.OF_THE_COEFFICIENT):
            return frame.iloc[:0]
        if name in ("tidy()", "first_stage"):
            redefined += "|^[dz] at"
    if redefined and name.startswith(("tidy", "margins", "first_stage")):
        frame = frame[~frame.index.str.contains(redefined)]
    if change.redraws_folds(call):
        return frame.iloc[:0]
    if change.moves_rows and call.keywords.get("vcov") == "'bootstrap'":
        return frame.filter(regex="^estimate|^Y[01]$|^score$")  # resamples go by position
    if change.name == "base_level" and "ties" in call.keywords and call.method in ("qr", "kappa"):
        # The solver sees each interpolated outcome at one quasi-random point of its range, which
        # is drawn from the row's columns. Other dummies take other points.
        return frame.iloc[:0]
    if change.name == "base_level" and fit._record.ties and fit._record.link:
        # A regression's intervals on ties come from seeded draws of its equations, one for each
        # column. Other dummies take other draws. Bands, tests and contrasts widen with those.
        if name.startswith(("band", "test", "contrast", "multiple_testing")):
            return frame.filter(["estimate"])
        return frame.drop(columns=["conf_low", "conf_high", "p_value"], errors="ignore")
    return frame


def _compare(call, change, readings, report):
    other = change.apply(call)

    def fail(member, detail):
        report.failures.append(Failure(change.name, member, detail, (call, other)))

    report.comparisons += 1
    if isinstance(fit := _attempt(other.fit), Exception):
        return fail("the fit", f"answers, then {_said(fit)}")
    if list(fits := _each(fit)) != list(readings):
        return fail("the fit", f"the fits are {list(readings)}, then {list(fits)}")
    if call.method == "weighting" and not change.redraws_folds(call):
        for detail in _bounds_differ(call, other, change.units.outcome):
            fail("attrition_bounds()", detail)
    data = (call if change.needs else other).data()  # the same rows to predict
    for key, before in readings.items():
        after = _read(fits[key], change.units, data)
        for name, first in before.items():
            pair = first, after[name]
            if any(isinstance(each, Exception) for each in pair):
                if type(pair[0]) is not type(pair[1]):
                    fail(name, f"{_said(pair[0])}, then {_said(pair[1])}")
                continue
            found = differences(
                *(_comparable(name, each, call, change, fits[key]) for each in pair)
            )
            if found:
                fail(name, next(iter(found.values())) + f" in fit {key!r}" * (key is not None))


def _bounds_differ(call, other, units):
    first, second = pair = [_attempt(each.bounds) for each in (call, other)]
    if any(map(_crashed, pair)) or type(first) is not type(second):
        return [f"{_said(first)}, then {_said(second)}"]
    if isinstance(first, Exception):
        return []
    return list(differences(first.iloc[:, 2:], second.iloc[:, 2:] / units).values())[:1]


def _check_table(fit):
    """Every format prints each estimate of the treatment, and its standard error or interval."""
    table = fit.summary(digits=_DIGITS)
    texts = [str(table), table.to_latex(), table.to_html(), table.to_markdown()]
    texts.append(" ".join(cell for row in csv.reader(table.to_csv().splitlines()) for cell in row))
    rows = fit.tidy().query("term == 'd' or term.str.startswith('arm')")
    for text in texts:
        plain = re.sub(r"(?<=\d)(,|\{,\})(?=\d{3})| & (?=\.\d)", "", text)
        shown = {float(number) for number in re.findall(r"\d+\.\d+", plain)}

        def prints(*values, shown=shown):
            finite = [abs(value) for value in values if np.isfinite(value)]
            return all(any(abs(v - s) <= 0.51 * 10**-_DIGITS for s in shown) for v in finite)

        for row in rows.itertuples():
            beneath = prints(row.conf_low, row.conf_high) and np.isfinite(row.conf_low)
            beneath |= prints(row.std_error) and not np.isnan(row.std_error)
            beneath |= np.isnan(row.std_error) and not np.isfinite(row.conf_low)
            assert prints(row.estimate), f"the estimate {row.estimate} is not printed"
            assert beneath, f"nothing right is printed beneath {row.estimate}"


def _check_intervals(fit):
    rows = fit.tidy()
    slack = TOLERANCE * rows.estimate.abs().mean()
    outside = rows[
        (rows.estimate < rows.conf_low - slack) | (rows.estimate > rows.conf_high + slack)
    ]
    assert outside.empty, f"the interval of {outside.term.iloc[0]} leaves out its estimate"


def _check_predictions(fit, data):
    """A prediction for the fit's own rows is on the data's index."""
    own, new = pd.DataFrame(fit.predict()).dropna(), pd.DataFrame(fit.predict(data))
    assert own.index.isin(data.index).all(), "predict() is not on the data's index"
    assert own.index.is_unique, "predict() repeats a row"
    assert not (found := differences(own, new.loc[own.index])), found


def _check_without_data(fit):
    bare = pickle.loads(pickle.dumps(fit.without_data()))
    assert bare.tidy().equals(fit.tidy()), "tidy() differs"
    # A warning may lose the values that it quotes.
    tables = {str(each.summary(notes=False)).split("\nWarning")[0] for each in (bare, fit)}
    assert len(tables) == 1, "the table differs"
    pairs = (
        zip(bare.values(), fit.values(), strict=True) if isinstance(fit, Mapping) else [(bare, fit)]
    )
    for without, whole in pairs:  # where a finding quotes the data, one has an ellipsis
        kept = map(re.escape, " ".join(str(without).split()).split("…"))
        assert re.fullmatch(".*".join(kept), " ".join(str(whole).split())), "the note differs"


def _plot(fit, kind):
    from matplotlib import pyplot

    try:
        fit.plot(kind)
    finally:
        pyplot.close("all")


def _alone(call, whole, readings, thorough):
    """Each member's name and what is wrong with it, with no second fit to compare with."""
    data, (key, fit) = call.data(), next(iter(_each(whole).items()))
    answers = [item for each in readings.values() for item in each.items()]
    answers += [(name, _attempt(eval, f"fit.{name}", {"fit": fit})) for name in members.OTHERS]
    answers += [(f"plot({k!r})", _attempt(_plot, fit, k)) for k in members.PLOTS if thorough]
    answers.append(("predict()", _attempt(_check_predictions, fit, data)))
    yield from ((name, _said(answer)) for name, answer in answers if _crashed(answer))
    # These may not even refuse.
    for name, *action in [
        ("summary()", _check_table, whole),
        ("conf_int()", _check_intervals, whole),
        ("without_data()", _check_without_data, whole),
        *[("inspect.getmembers()", inspect.getmembers, fit)] * thorough,
    ]:
        if isinstance(answer := _attempt(*action), Exception):
            yield name, _said(answer)
    if isinstance(stored := _attempt(lambda: pickle.loads(pickle.dumps(whole))), Exception):
        yield "pickle", _said(stored)
        return
    names = members.READINGS if thorough else ("tidy()", "predict(data)", "distributions.tidy()")
    for name in names:
        after = _attempt(members.READINGS[name], _each(stored)[key], Units(), data)
        before = readings[key][name]
        if type(before) is not type(after):
            yield f"pickled {name}", f"{_said(before)}, then {_said(after)}"
        elif isinstance(before, pd.DataFrame) and (found := differences(before, after)):
            yield f"pickled {name}", next(iter(found.values()))


def _parts(case):
    """Smaller cases that hold all the pairs of a refused one, but for the pair to blame."""
    if len(options := case.options) <= 2:
        return []
    fewer = (case.without(option) for option in options)
    answered = (each for each in fewer if not isinstance(_attempt(each.call.fit), IvqteError))
    if len(two := list(islice(answered, 2))) == 2:
        return two
    thirds = (tuple(o for j, o in enumerate(options) if j % 3 != k) for k in range(3))
    return [replace(case, options=each, thorough=False) for each in thirds]


def run(case, report=None):
    report, call = report or Report(), case.call
    report.calls += 1
    if isinstance(fit := _attempt(call.fit), IvqteError):
        report.refused += 1
        for part in _parts(case):
            run(part, report)
    elif isinstance(fit, Exception):
        report.failures.append(Failure("alone", "the fit", _said(fit), (call,)))
    else:
        data = call.data()
        readings = {key: _read(each, Units(), data) for key, each in _each(fit).items()}
        for member, detail in _alone(call, fit, readings, case.thorough):
            report.failures.append(Failure("alone", member, detail, (call,)))
        for change in case.changes:
            if change.suits(call):
                _compare(call, change, readings, report)
    return report


def smallest(case, failure):
    """The same failure, with every option left out that it does not need."""
    changes = tuple(change for change in case.changes if change.name == failure.check)
    case = replace(case, changes=changes)
    for option in case.options:
        fewer = case.without(option)
        alike = (
            each
            for each in run(fewer).failures
            if (each.check, each.member) == (failure.check, failure.member)
        )
        if found := next(alike, None):
            case, failure = fewer, found
    return failure
