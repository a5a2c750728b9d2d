"""The methods paragraph says what was fitted, and its three forms cite the same articles."""

import pickle
import re

import pytest

from ivqte import Logit, datasets, ivate, ivqte

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
IV, PLAIN = "nettfa ~ p401k | e401k + inc + age", "nettfa ~ e401k + inc + age"


@pytest.fixture(scope="module")
def data():
    return datasets.load("k401k").iloc[:3000]


@pytest.mark.parametrize(
    ("function", "formula", "keywords", "says", "omits"),
    [
        (ivqte, IV, {}, ["unconditional", "compliers", "monotonicity", "Frölich and Melly"], []),
        (ivqte, IV, {"method": "kappa"}, ["the conditional", "Abadie, Angrist and Imbens"], []),
        (
            ivqte,
            IV,
            {"method": "ivqr"},
            ["rank", "Chernozhukov and Hansen"],
            ["compliers", "score"],
        ),
        (ivqte, PLAIN, {"method": "rif"}, ["unconditional", "Firpo, Fortin"], ["instrument"]),
        (ivate, IV, {"method": "kappa"}, ["kappa-weighted least squares", "Abadie (2003)"], []),
        (ivate, IV, {"method": "2sls", "cluster": "age"}, ["by age (40 clusters)"], ["score"]),
        (
            ivate,
            PLAIN,
            {"target": "treated"},
            ["for the treated", "curvature in inc"],
            ["compliers"],
        ),
        (ivate, PLAIN, {"method": "matching"}, ["Heckman, Ichimura and Todd (1998)"], []),
        (ivate, PLAIN, {"propensity": "balancing"}, ["Imai and Ratkovic (2014)"], []),
        (ivate, PLAIN, {"method": "ols", "weights": "fsize"}, ["sampling weights"], ["score"]),
    ],
)
def test_the_paragraph_is_true_of_the_fit(data, function, formula, keywords, says, omits):
    fit = function(formula, data, **keywords, **({"quantiles": 0.75} if function is ivqte else {}))
    writeup = fit.writeup()
    paragraph, references = writeup.split("\n\nReferences\n")
    assert [
        words for words in [*says, f"{fit.nobs:,} observations"] if words not in paragraph
    ] == []
    assert [words for words in omits if words in paragraph] == []
    cited = set(re.findall(r"\\citet{(\w+)}", writeup.to_latex()))
    assert cited == set(re.findall(r"@article{(\w+),", writeup.to_bibtex()))
    assert len(cited) == len(references.splitlines()) > 0


def test_a_warning_reaches_the_paragraph(data):
    fit = ivate(PLAIN, data, propensity="logit")
    (warning,) = (finding for finding in fit.findings if finding.warns)
    assert warning.statement in fit.writeup()


def test_latex_is_escaped_and_a_pickle_keeps_every_form(data):
    writeup = ivate("net_fa ~ e401k", data.assign(net_fa=data.nettfa)).writeup()
    assert r"on net\_fa." in writeup.to_latex()
    opened = pickle.loads(pickle.dumps(writeup))
    assert (opened, opened.to_bibtex()) == (writeup, writeup.to_bibtex())


def test_controls_in_the_score_alone_and_a_subgroup_are_stated(data):
    fit = ivate("nettfa ~ e401k", data, propensity=Logit("inc"), by="marr", trim=0.3)[1]
    for words in ("assigned given the propensity score", "those with marr == 1", "We trim "):
        assert words in fit.writeup()
