"""The chosen terms as a formula and in words, and what a score says of itself."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from benchmarks import untidy
from ivqte import Kernel, Known, Learner, Logit, Series, ivate
from ivqte.base.findings import Log
from ivqte.first_step.scores.specification_search import checked_logit
from ivqte.first_step.terms.candidates import CUBIC, INDEX, Block, Candidates
from ivqte.first_step.terms.specification import Specification, described, term_names
from tests.support import draw, note

FORMULA = "y ~ d + x + age + b + C(g)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    codes = {"age": 60, "b": 2, "g": 3, "d": 2}
    columns = {name: rng.integers(count, size=600) for name, count in codes.items()}
    return columns | {"x": rng.lognormal(size=600), "y": rng.normal(size=600)}


def rank(*matrices):
    columns = np.hstack([np.ones((len(matrices[0].values), 1)), *(m.values for m in matrices)])
    return np.linalg.matrix_rank(columns / np.abs(columns).max(axis=0), 1e-8)


@pytest.mark.parametrize(
    "block",
    [
        Block(("x",), CUBIC),
        Block(("age",), (4, 5)),
        Block(("x",), (2,), raw=True),
        Block(("x", "age")),
        Block(("x", "b"), raw=True),
        Block(("age", "C(g)[T.2]")),
        Block(("x",), cuts=(1.25,)),
        Block(("age", "C(g)[T.1]"), cuts=(30.0, 1.0)),
        Block(("age",), raw=True, spline="age", knots=(3.0, 20.0, 40.0, 57.0)),
    ],
)
@pytest.mark.parametrize("codes", [int, str])
def test_the_formula_spans_the_columns(data, block, codes):
    data = data | {"g": data["g"].astype(codes)}
    design = ivate(FORMULA, data)._record.rows.design
    candidates = Candidates(design.covariates, design.weights)
    specification = Specification.linear(design, candidates).plus([block])
    built = specification.matrix(candidates)
    written = ivate(f"y ~ d + {specification.formula}", data, "ols")._record.rows.design.covariates
    assert rank(built) == rank(written) == rank(built, written) == 6 + block.width


def test_the_formula_of_a_search_gives_its_estimate():
    data = untidy.entitlement(np.random.default_rng(1), 3000)
    fit = ivate("y ~ d + .", data)
    specification = checked_logit(fit._record.rows.design, Log())[0].specification
    assert specification.blocks
    index = ivate("y ~ d + .", data, propensity="logit")._record.rows.score.log_odds().round(9)
    covariates = " + ".join(specification.covariates)
    given = Logit(specification.formula)
    fixed = ivate(f"y ~ d + {covariates}", data.assign(fitted_index=index), propensity=given)
    assert fixed.params["d"] == pytest.approx(fit.params["d"], rel=1e-6)


def test_a_factor_is_named_once(data):
    columns = ["C(g, levels=['b', 'a'])[T.a]", "cut[T.(0, 1]]", "cut[T.(1, 2]]", "t[T.9:30]:x"]
    assert term_names(columns) == ["C(g, levels=['b', 'a'])", "cut", "t:x"]
    steps = [Block(("x", f"C(g)[T.{level}]"), cuts=(2.0, 1.0)) for level in (1, 2)]
    blocks = [Block((INDEX,), CUBIC), Block(("C(g)[T.1]",), cuts=(1.0,)), *steps]
    assert described(blocks) == "curvature in the fitted index and a step at x = 2 by C(g)"
    assert "regression for x, age, b, C(g)." in note(ivate(FORMULA, data, adjust="."))


@pytest.mark.parametrize(
    "model", [Known(0.5), "auto", Series(), Kernel(terms="x1"), Learner(LogisticRegression())]
)
def test_every_score_but_a_known_one_is_estimated(model):
    score = ivate("y ~ d | z + x1", draw(), propensity=model)._record.rows.score
    assert score.is_estimated is not isinstance(model, Known)
