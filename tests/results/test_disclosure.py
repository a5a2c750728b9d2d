"""With a mark in every cell, id and label, `without_data()` keeps only what docs/storage.md lists."""

import gzip
import pickle
import re
from typing import get_args
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from benchmarks.designs import move
from ivqte import Kernel, Logit, compare, ivate, ivqte, read_data
from ivqte.base.findings import Kind
from ivqte.results import storage
from tests.results.stored import path
from tests.support import IV, NO_IV, draw

MARK = "QZX"


def marked(n=400, **features):
    """Every text holds the mark, and every number of a continuous column is its own."""
    data = draw(n, **features)
    return data.assign(
        person=[f"{MARK}p{j}" for j in data.index],
        school=[f"{MARK}s{j}" for j in data.school],
        town=[f"{MARK}t{j % 3}" if j > 1 else f"{MARK} [lone] {j}" for j in data.index],
        spelled=[(f"{MARK}a", f"{MARK}A ", f"{MARK}b")[j % 3] for j in data.index],
        never=0,
    ).rename(f"{MARK}r{{}}".format)


def untidy_text(folder):
    data = marked().assign(person=lambda r: "Zoë" + r.person, pay=[f"${MARK}", *range(399)])
    data.to_csv(path := folder / "t.csv", index=False, encoding="cp1252")
    path.write_bytes(path.read_bytes() + f"Source: {MARK}\n".encode())
    return path


def labelled(folder):
    books = {"ward": {j: f"{MARK}w{j}" for j in range(5)}, "some": {1: f"{MARK}some"}}
    data = marked().assign(ward=np.arange(400) % 3, some=np.arange(400) % 4, person=f"é{MARK}")
    data.to_stata(path := folder / "t.dta", value_labels=books, write_index=False)
    return path


def fits(folder):
    data, stata = marked(), labelled(folder)
    few = marked(60, outcome="zeros", instrument=False)
    yield ivate("y ~ d + x1 + C(pay.isna())", untidy_text(folder), "ols", cluster="school")
    yield ivate("y ~ d + I(ward > 1) + some", stata, "ols")
    yield ivate("y ~ d + ward + C(person)", stata, weights="score")
    yield ivate(f"{NO_IV} + town + spelled", data, adjust=".")
    yield ivate(f"{NO_IV} + town:never", data, "ols", absorb="town")
    yield ivate(f"{NO_IV} + spelled", data, "matching", match_on="covariates", smoother=Kernel())
    yield ivate(f"{NO_IV} + town", data, counterfactual=lambda r: move(r).assign(x1=r.x1 + 3))
    yield ivate(NO_IV, marked(steepness=3), propensity=Logit("x2"))
    yield ivqte(IV, marked(compliers=0.1), "kappa", [0.01, 0.5], absorb="school")
    yield ivqte(IV, marked(compliers=0.03), "ivqr")
    yield ivqte(NO_IV, few, quantiles=[0.1, 0.5], cluster="school")
    yield ivqte(NO_IV, few, "qr", 0.5, absorb="school", vcov="bootstrap", draws=10)
    yield ivate(NO_IV, few.assign(d=1 * (np.arange(60) < 2)), "ols", vcov="bootstrap", draws=40)
    yield ivate(NO_IV, few.assign(d=1 * (np.arange(60) < 1)), "ols")
    yield ivqte(NO_IV, few, quantiles=0.5, ties="interpolate")
    yield ivate(f"{NO_IV} + I(person == person.min())", data, "ols")
    yield ivate(IV, data.assign(y=data.y.mask((data.z == 1) & (data.x1 > 0))))
    bent = data.assign(d=1 * (data.x1.abs() + data.x2 > 1), y=data.y + 3 * data.x1**2)
    yield ivate(NO_IV, bent, "ols", absorb="town")
    yield compare(
        ivate(NO_IV, data, cluster="school"), ivate(NO_IV, data.reset_index(drop=True), "ols")
    )


def test_no_mark_and_no_number_of_a_row_remains(tmp_path):
    numbers, kinds, quoting = marked()[["y", "x1", "score"]].to_numpy().ravel(), set(), 0
    for fit in fits(tmp_path):
        content = pickle.dumps(fit.without_data())
        assert not re.findall(f".{{0,60}}{MARK}.{{0,20}}".encode(), content)
        assert not any(v.tobytes() in content or v.byteswap().tobytes() in content for v in numbers)
        assert [f.kind for f in fit.without_data().findings] == [f.kind for f in fit.findings]
        assert MARK.encode() not in pickle.dumps(pickle.loads(pickle.dumps(fit)).without_data())
        kinds |= {finding.kind for finding in fit.findings}
        quoting += any(MARK in str(finding) for finding in fit.findings)
    assert kinds == set(get_args(Kind)) - {"unclassified"}
    assert quoting >= 5


def test_a_regression_keeps_the_levels_of_its_table_and_still_predicts(tmp_path):
    data = read_data(labelled(tmp_path))
    fit = ivate("y ~ d + C(ward)", data, "ols")
    found = set(re.findall(rf"{MARK}w\d".encode(), pickle.dumps(fit.without_data())))
    assert found == {f"{MARK}w{j}".encode() for j in range(3)}
    for each in (fit, ivate("y ~ d + I(ward > 1)", data, "ols")):
        pd.testing.assert_series_equal(each.without_data().predict(data), each.predict(data))


@pytest.mark.parametrize("make", [untidy_text, labelled])
def test_a_result_that_format_2_stored_loses_its_quotes_too(tmp_path, make):
    fit = ivate("y ~ d + spelled + C(person.isna())", make(tmp_path))
    with mock.patch.object(storage, "restore", lambda version, stored: stored):
        stored = pickle.loads(gzip.decompress(path(2).read_bytes()))[0][0]
    stored["findings"] = [
        {k: v for k, v in f.items() if k != "unquoted"} for f in fit.__reduce__()[1][1]["findings"]
    ]
    assert MARK in str(old := storage.restore(2, stored))
    assert MARK.encode() not in pickle.dumps(old.without_data())
