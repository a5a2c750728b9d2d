import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from ivqte import IvqteError
from ivqte.numerics import interior, quantile_lp
from ivqte.numerics.arrays import order_statistic
from ivqte.numerics.bordered import Bordered, Span
from ivqte.numerics.effects import Effects, Within
from ivqte.numerics.quantile_start import check_loss

SHAPES = ["one", "crossed", "three", "nested", "islands", "gaps"]


def factors(shape, rng, n=400):
    g, t, s = (rng.integers(count, size=n) for count in (40, 12, 5))
    ids = {
        "one": (g,),
        "crossed": (g, t),
        "three": (g, t, s),
        "nested": (g, t, g // 8),
        "islands": (g, t % 4 + 4 * (g // 14)),
        "gaps": (g // 2 * 2, t // 3 * 3),
    }[shape]
    effects = Effects(ids, (40, 12, 5)[: len(ids)])
    return effects, np.hstack([np.eye(c)[i] for i, c in zip(ids, effects.counts, strict=True)])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("how", ["factored", "iterated", "signed"])
def test_residuals_and_rank_are_those_of_the_dummies(shape, how):
    rng = np.random.default_rng(0)
    effects, dummies = factors(shape, rng)
    weights, values = rng.uniform(-0.3 * (how == "signed"), 2, 400), rng.normal(size=(400, 2))
    weighted = dummies.T * weights
    expected = values - dummies @ np.linalg.lstsq(weighted @ dummies, weighted @ values, 1e-11)[0]
    within = Within(effects, weights, 0 if how == "iterated" else 100)
    np.testing.assert_allclose(within.residual(values), expected, atol=1e-9)
    assert effects.rank == np.linalg.matrix_rank(dummies)


def problem(shape, kind, seed):
    rng = np.random.default_rng(seed)
    effects, dummies = factors(shape, rng)
    columns = rng.normal(size=(400, 1 + seed % 3))
    columns[:, 0] = columns[:, 0] > 0
    noise = rng.standard_cauchy(400) if kind == "tails" else rng.normal(size=400)
    outcome = columns.sum(axis=1) + dummies @ rng.normal(size=effects.width) + noise
    outcome = {
        "whole": outcome.round(),
        "zeros": np.maximum(np.exp(outcome.clip(max=9)) - 2, 0),
    }.get(kind, outcome)
    weights = (
        rng.lognormal(0, 2, 400) * (rng.random(400) > 0.1) if kind == "uneven" else np.ones(400)
    )
    return (
        Bordered(Span.beside(columns, weights, effects).basis, effects),
        dummies,
        outcome,
        weights,
    )


def assert_optimal(columns, dummies, outcome, weights):
    quantiles = np.array([0.1, 0.5])
    found = interior.solve(columns, outcome, weights, quantiles, np.ones(400))
    matrix = sparse.csr_array(np.hstack([columns.dense, dummies]).T * weights)
    for tau, point in zip(quantiles, found.T, strict=True):
        best = linprog(
            -weights * outcome, A_eq=matrix, b_eq=np.zeros(len(point)), bounds=(tau - 1, tau)
        )
        assert check_loss(outcome - columns @ point, weights, tau) == pytest.approx(
            -best.fun, rel=1e-8
        )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["plain", "tails", "whole", "zeros", "uneven"])
def test_the_interior_path_reaches_the_optimum_of_highs(shape, kind, monkeypatch):
    monkeypatch.delattr(quantile_lp, "solve_one")
    assert_optimal(*problem(shape, kind, len(shape) + len(kind)))


def test_a_path_that_gives_up_falls_back_to_a_linear_program(monkeypatch):
    monkeypatch.setattr(interior, "_MOST_STEPS", 2)
    assert_optimal(*problem("crossed", "uneven", 1))


def test_an_answer_that_is_not_optimal_is_refused(monkeypatch):
    rounded = interior._rounded
    monkeypatch.setattr(interior, "_rounded", lambda *a: (1.01 * rounded(*a)[0], rounded(*a)[1]))
    monkeypatch.setattr(quantile_lp, "solve_one", lambda c, y, *_: (np.zeros(c.shape[0]), 0 * y))
    with pytest.raises(IvqteError, match="prove"):
        assert_optimal(*problem("one", "plain", 1))


@pytest.mark.parametrize("kind", ["normal", "tied", "periodic"])
def test_a_bracketed_order_statistic_is_exact(kind):
    values = np.random.default_rng(0).normal(size=80_000)
    values = {"tied": values.round(), "periodic": values + np.arange(80_000) % 20}.get(kind, values)
    ranks = [0, 17, 20_000, 60_000, 79_999]
    assert [order_statistic(values, rank) for rank in ranks] == np.sort(values)[ranks].tolist()
