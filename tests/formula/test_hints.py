"""Slips that used to pass in silence, and hints that give the model meant when they are followed."""

import datetime
import re
import time

import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteError, IvqteWarning, describe, ivate
from tests.support import assert_same, draw, note


def rows():
    rng = np.random.default_rng(0)
    return draw().assign(
        site=rng.integers(4, size=600),
        sex=rng.integers(2, size=600),
        z2=rng.integers(2, size=600),
        region=rng.choice(["East", "West", "North"], 600),
        ok=rng.random(600) < 0.5,
        day=[
            datetime.date(2020, 1, 1) + datetime.timedelta(int(k))
            for k in rng.integers(30, size=600)
        ],
    )


def roles_of(fit):
    roles = fit._record.sample.roles

    def spelled(terms):
        return {frozenset(map(str, term)) for term in terms}

    return str(roles.treatment), *map(
        spelled, (roles.instruments, roles.controls, roles.interactions)
    )


def followed(formula, data, method, which=0):
    with pytest.raises(IvqteError) as refusal:
        ivate(formula, data, method)
    return re.findall(r'"(y ~ [^"]*)"', str(refusal.value))[which]


@pytest.mark.parametrize("seed", range(40))
def test_each_hint_gives_the_roles_that_were_meant(seed):
    rng, data = np.random.default_rng(seed), rows()
    own = list(rng.permutation(["x1", "x2", "I(x1**2)", "C(region)", "ok"])[: rng.integers(1, 4)])
    x = " + ".join(own)
    cases = [  # as written, the method, which hint, and as meant
        (f"y ~ d | z + {x} | site", "2sls", 0, f"y ~ d | z + {x} + C(site)"),
        (f"y ~ d + {x} | z + {x} | site", "2sls", 0, f"y ~ d | z + {x} + C(site)"),
        (f"y ~ {x} | d | z", "2sls", -1, f"y ~ d | z + {x}"),
        (f"y ~ {x} | d | z + z2", "2sls", -1, f"y ~ d + {x} | z + z2 + {x}"),
        ("y ~ 1 | d | z + z2", "2sls", -1, "y ~ 1 + d | 1 + z + z2"),
        (f"y ~ d*sex | z + {x}", "kappa", 0, f"y ~ d + d:sex | z + {x} + sex"),
        (f"y ~ d*sex + {x} | z*sex + {x}", "kappa", 0, f"y ~ d + d:sex | z + sex + {x}"),
        (f"y ~ d + {x} | z", "kappa", 0, f"y ~ d | z + {x}"),
        (f"y ~ d + sex | z + {x} + sex", "weighting", 0, f"y ~ d | z + {x} + sex"),
        (f"y ~ d | z + i.site + {x}", "kappa", 0, f"y ~ d | z + C(site) + {x}"),
        ("y ~ d | z + c.x1##c.x1 + i.sex#c.x2", "2sls", 0, "y ~ d | z + x1 + I(x1**2) + C(sex):x2"),
        (
            f"y ~ d + d:sex | x1 + sex + {x.replace('x1', 'z2')}",
            "kappa",
            0,
            f"y ~ d + d:sex + x1 + sex + {x.replace('x1', 'z2')}",
        ),
        (f"y ~ d | z + {x}", "counterfactual", 0, f"y ~ d + {x}"),
        (f"y ~ d + {x}", "2sls", 0, f"y ~ d | z + {x}"),
    ]
    written, method, which, meant = cases[seed % len(cases)]
    hint = followed(written, data, method, which)
    assert roles_of(ivate(hint, data, method)) == roles_of(ivate(meant, data, method))


def test_three_parts_get_both_readings():
    hints = [followed("y ~ d | z | sex", rows(), "2sls", which) for which in (0, 1)]
    assert hints == ["y ~ 1 | sex | d ~ z", "y ~ z | sex + d"]


@pytest.mark.parametrize(("values", "code"), [((0, 1), 999), ((0, 1), -9), ((1, 2), 9)])
def test_a_code_for_missing_is_recognised(values, code):
    data = rows()
    coded = data.assign(z=np.where(data.index < 30, code, np.take(values, data.z)))
    with pytest.raises(IvqteError, match=f"{code} looks like a code for missing") as refusal:
        ivate("y ~ d | z", coded)
    subset = re.search(r'subset="(.*?)"', str(refusal.value))[1]
    instrument = [*re.findall(r"I\(z == \d\)", str(refusal.value)), "z"][0]
    assert_same(ivate(f"y ~ d | {instrument}", coded, subset=subset), ivate("y ~ d | z", data[30:]))


def test_durations_and_dates_are_offered_as_numbers():
    data = rows().assign(days=lambda r: [each.toordinal() for each in r.day])
    expected = ivate("y ~ d + days", data, "kappa")
    with pytest.raises(IvqteError, match="holds durations") as refusal:
        ivate(
            "y ~ d + wait",
            data := data.assign(wait=pd.to_timedelta(data.days - 737000, "D")),
            "kappa",
        )
    hints = [re.search(r"I\(.*?86400\)", str(refusal.value))[0]]
    for dates in (data, data.assign(day=data.day.astype(str))):
        with pytest.warns(IvqteWarning, match=r"day holds dates.*C\(day\)") as caught:
            ivate("y ~ d + day", dates, "kappa")
        trend = re.search(r"I\(.*?86400\)", " ".join(str(each.message) for each in caught))[0]
        for hint in (trend, *hints):
            np.testing.assert_allclose(
                ivate(f"y ~ d + {hint}", dates, "kappa").params[:2], expected.params[:2]
            )
    assert "holds dates" not in note(ivate("y ~ d + C(day)", data, "kappa"))


@pytest.mark.parametrize(
    ("condition", "shown"),
    [
        ("region != 1", "'East', 'North', 'West'"),
        ("region == 'west'", "'East'"),
        ("region.isin(['East', 'west'])", "'west', which it cannot"),
        ("sex != '1'", "0, 1"),
        ("sex == 0.5", "0, 1"),
        ("ok != 'True'", "False, True"),
        ("2 == ok", "False, True"),
        ("x1 != np.nan", r"\.isna\(\)"),
        ("region != level", "'South'"),
    ],
)
def test_a_comparison_that_cannot_hold_is_refused(condition, shown):
    context = {"level": "South", "np": np}
    for data in (rows(), rows().astype({"region": "category"})):
        with pytest.raises(IvqteError, match=shown):
            ivate("y ~ d", data, subset=condition, context=context)
        with pytest.raises(IvqteError, match=shown):
            ivate(f"y ~ d + I({condition})", data, context=context)


def test_a_comparison_that_only_happens_not_to_hold_passes():
    data = rows()
    assert (
        ivate("y ~ d", data, subset="sex != 9 and region not in ['East', 'Abroad']").nobs
        == (data.region != "East").sum()
    )
    assert (
        ivate("y ~ d", data, subset="region == 'East' | region == 'Abroad'").nobs
        == (data.region == "East").sum()
    )
    fit = ivate("y ~ d + I(region == 'West')", data, "kappa")
    assert fit.predict({"d": 0, "region": "East"})[0] == pytest.approx(fit.params["Intercept"])
    with pytest.raises(IvqteError, match="cannot hold"):
        fit.predict({"d": 0, "region": 3})


@pytest.mark.parametrize(
    "condition",
    ["index > 99", "person % 2 == 0 & wave == 1", "note == 'a^b|c'", "x1 > @x1", "~ok | `a b` > 0"],
)
def test_a_subset_keeps_the_rows_that_query_keeps(condition):
    x1 = 0.3  # noqa: F841
    data = rows().assign(note=lambda r: np.where(r.sex, "a^b|c", "a**b"), **{"a b": lambda r: r.x1})
    if "wave" in condition:
        data.index = pd.MultiIndex.from_product([range(300), [0, 1]], names=["person", "wave"])
    assert_same(ivate("y ~ d", data, subset=condition), ivate("y ~ d", data.query(condition)))


def test_rs_dotted_names_work_inside_calls():
    data = rows().assign(inc=lambda r: np.exp(r.x1))
    dotted = data.rename(columns={"inc": "hh.income"})
    assert_same(
        ivate("y ~ d + log(hh.income) + I(hh.income.clip(0, 2))", dotted, subset="hh.income > 0.2"),
        ivate("y ~ d + log(inc) + I(inc.clip(0, 2))", data, subset="inc > 0.2"),
    )


def test_levels_that_look_like_slips_are_named():
    data = rows()
    data.loc[:40, "region"], data.loc[41:80, "region"] = "WEST ", "NULL"
    text = " ".join(ivate("y ~ d + region", data).warnings)
    assert "'WEST ' and 'West'" in text
    assert "'NULL' counts as a value" in text
    assert not ivate("y ~ d + region", rows()).warnings


@pytest.mark.parametrize(("one", "zero"), [("Drug", "Placebo"), ("Insured", "Not insured")])
def test_a_treatment_coded_by_the_alphabet_warns(one, zero):
    data = rows()
    worded, expected = data.assign(d=np.where(data.d, one, zero)), ivate("y ~ d", data)
    for given in (worded, worded.astype({"d": "category"})):
        fit = ivate("y ~ d", given)
        assert fit.params["d"] == pytest.approx(-expected.params["d"])
        assert_same(ivate("y ~ " + re.search(r"I\(.*?\)", fit.warnings[0])[0], given), expected)
    assert not ivate("y ~ d", worded.assign(d=pd.Categorical(worded.d, [zero, one]))).warnings


def test_a_significance_level_warns_and_a_list_of_stars_is_used():
    fit = ivate("y ~ d", rows())
    for call in (fit.conf_int, fit.band):
        with pytest.warns(IvqteWarning, match="5% interval.*level=0.95"):
            call(0.05)
    shown = str(fit.summary(stars=[0.01, 0.05]))
    assert "* p < 0.05, ** p < 0.01." in " ".join(shown.split())
    assert shown.split("Note")[0].count("*") == 2
    with pytest.raises(IvqteError, match="some p-values"):
        fit.summary(stars=[5, 1])


def test_a_polynomial_is_described_by_its_variable():
    data, formula = rows(), "y ~ d | z + poly(x1, 2) + x2"
    plain = describe("y ~ d | z + x1 + x2", data).tidy()
    pd.testing.assert_frame_equal(describe(formula, data).tidy(), plain)
    found = ivate(formula, data).diagnostics()
    assert found.balance.index.tolist() == ["x1", "x2"]
    np.testing.assert_allclose(found.complier_means.everyone, data[["x1", "x2"]].mean())


def test_products_of_sums_are_counted_before_they_are_made():
    groups = ["(" + "+".join(f"v{j}{k}" for k in range(4)) + ")" for j in range(9)]
    began = time.monotonic()
    for operator in "*:":
        with pytest.raises(IvqteError, match="more than 10,000 terms"):
            ivate("y ~ d + " + operator.join(groups), rows())
    assert time.monotonic() - began < 2
