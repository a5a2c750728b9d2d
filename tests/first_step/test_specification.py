"""The chosen terms as columns and in words, and what a score says of itself."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from ivqte import Kernel, Known, Learner, Logit, Series, ivate
from ivqte.first_step.terms.added import as_logit, as_specification
from ivqte.first_step.terms.candidates import CUBIC, INDEX, Block, Candidates
from ivqte.first_step.terms.specification import described, term_names
from tests.support import draw, note

FORMULA = "y ~ d + x + age + b + C(g)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    codes = {"age": 60, "b": 2, "g": 3, "d": 2}
    columns = {name: rng.integers(count, size=600) for name, count in codes.items()}
    return columns | {"x": rng.lognormal(size=600), "y": rng.normal(size=600)}


def rank(*columns):
    columns = np.column_stack([np.ones(600), *columns])
    return np.linalg.matrix_rank(columns / np.abs(columns).max(axis=0), 1e-8)


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        (("rank cubic", "x"), lambda f: [f.x.rank() ** power for power in (1, 2, 3)]),
        (("step", "x", 1.25), lambda f: [f.x >= 1.25]),
        (("step", "age", 30, "b", 1), lambda f: [(f.age >= 30) * f.b]),
        (("square", "age"), lambda f: [f.age**2]),
        (("product", "age", "C(g)"), lambda f: [f.age * (f.g == level) for level in (1, 2)]),
    ],
)
def test_an_added_term_spans_the_columns_that_it_names(data, term, columns):
    design = ivate(FORMULA, data)._record.rows.design
    candidates = Candidates(design.covariates, design.weights)
    specification = as_specification(Logit(added=[term]), candidates)
    built, written = specification.matrix(candidates).values, columns(pd.DataFrame(data))
    assert rank(built) == rank(built, *written) == 6 + len(written)
    assert as_logit(specification).added == (term,)


def test_a_factor_is_named_once(data):
    columns = ["C(g, levels=['b', 'a'])[T.a]", "cut[T.(0, 1]]", "cut[T.(1, 2]]", "t[T.9:30]:x"]
    assert term_names(columns) == ["C(g, levels=['b', 'a'])", "cut", "t:x"]
    steps = [Block(("x", f"C(g)[T.{level}]"), cuts=(2.0, 1.0)) for level in (1, 2)]
    blocks = [Block((INDEX,), CUBIC), Block(("C(g)[T.1]",), cuts=(1.0,)), *steps]
    assert described(blocks) == "curvature in the fitted index, and a step at x = 2 by C(g)"
    assert "regression for x, age, b, C(g)." in note(ivate(FORMULA, data, adjust="."))


@pytest.mark.parametrize(
    "model", [Known(0.5), "auto", Series(), Kernel(terms="x1"), Learner(LogisticRegression())]
)
def test_every_score_but_a_known_one_is_estimated(model):
    score = ivate("y ~ d | z + x1", draw(), propensity=model)._record.rows.score
    assert score.is_estimated is not isinstance(model, Known)
