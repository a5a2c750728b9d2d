import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from ivqte import IvqteError
from ivqte.numerics import quantile_lp, quantile_regression, simplex
from ivqte.numerics.quantile_regression import solve


def objective(columns, outcome, weights, tau, coefficients):
    residual = outcome - columns @ coefficients[:-1] - coefficients[-1]
    return weights @ (residual * (tau - (residual < 0)))


def highs(columns, outcome, weights, tau):
    """The textbook primal program."""
    n, k = columns.shape
    equations = sparse.hstack([columns, np.ones((n, 1)), sparse.eye(n), -sparse.eye(n)])
    cost = np.concatenate([np.zeros(k + 1), tau * weights, (1 - tau) * weights])
    bounds = [(None, None)] * (k + 1) + [(0, None)] * (2 * n)
    exact = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(cost, A_eq=equations, b_eq=outcome, bounds=bounds, options=exact)
    return objective(columns, outcome, weights, tau, found.x[: k + 1])


def problem(seed, n, k, dummies, shape, weighting):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(n, k))
    columns[:, :dummies] = rng.random((n, min(k, dummies))) < rng.uniform(
        0.02, 0.5, min(k, dummies)
    )
    outcome = columns.sum(axis=1) + rng.standard_t(2, n)
    if shape == "ties":
        outcome = np.round(outcome)
    if shape == "zeros":
        outcome = np.maximum(outcome - np.quantile(outcome, 0.6), 0)
    weights = {
        "equal": np.ones(n),
        "zeros": rng.integers(0, 3, n).astype(float),
        "wild": np.exp(3 * rng.normal(size=n)),
    }[weighting]
    return columns, outcome, weights


problems = st.builds(
    problem,
    seed=st.integers(0, 10**6),
    n=st.sampled_from([30, 80, 400, 1500]),
    k=st.integers(0, 7),
    dummies=st.integers(0, 7),
    shape=st.sampled_from(["smooth", "ties", "zeros"]),
    weighting=st.sampled_from(["equal", "zeros", "wild"]),
)
quantiles = st.lists(
    st.sampled_from([0.01, 0.1, 0.25, 0.5, 0.8, 0.99]), min_size=1, max_size=3, unique=True
)


@settings(max_examples=150)
@given(problems, quantiles, st.booleans())
def test_the_objective_equals_that_of_highs(case, taus, badly_scaled):
    columns, outcome, weights = case
    scales = 10.0 ** np.linspace(-8, 8, columns.shape[1]) if badly_scaled else 1.0
    found = solve(columns * scales, outcome, weights, np.array(taus))
    for tau, coefficients in zip(taus, found.T, strict=True):
        ours = objective(columns * scales, outcome, weights, tau, coefficients)
        assert ours == pytest.approx(highs(columns, outcome, weights, tau), rel=1e-8, abs=1e-11)


@settings(max_examples=20)
@given(problems, quantiles)
def test_cvxpy_reaches_the_same_objective(case, taus):
    for tau, fast, slow in zip(
        taus, *(solve(*case, np.array(taus), use_cvxpy=c).T for c in (False, True)), strict=True
    ):
        assert objective(*case, tau, fast) == pytest.approx(
            objective(*case, tau, slow), rel=1e-8, abs=1e-11
        )


@pytest.mark.parametrize("shape", ["smooth", "ties", "zeros"])
def test_long_problems_need_no_fallback(shape, monkeypatch):
    case = problem(3, 12_000, 6, 3, shape, "zeros")
    taus = np.array([0.01, 0.4, 0.7, 0.99])
    slow = solve(*case, taus, use_cvxpy=True)
    monkeypatch.delattr(quantile_lp, "solve_one")
    for tau, ours, theirs in zip(taus, solve(*case, taus).T, slow.T, strict=True):
        assert objective(*case, tau, ours) == pytest.approx(objective(*case, tau, theirs), rel=1e-8)


def test_a_simplex_that_gives_up_falls_back_to_cvxpy(monkeypatch):
    case = problem(4, 200, 3, 1, "smooth", "equal")
    monkeypatch.setattr(simplex, "_PIVOTS_PER_COLUMN", 0)
    found = solve(*case, np.array([0.3]))[:, 0]
    assert objective(*case, 0.3, found) == pytest.approx(highs(*case, 0.3), rel=1e-8)


def test_a_wrong_answer_from_every_solver_is_refused(monkeypatch):
    def wrong_vertex(rows, residuals, taus, pull, tolerance):
        basic = np.arange(rows.shape[1])[None]
        return simplex.Vertices(basic, taus[:, None] - (residuals < 0), np.array([True]))

    monkeypatch.setattr(quantile_regression, "descend", wrong_vertex)
    monkeypatch.setattr(quantile_lp, "solve_one", lambda c, y, w, tau: (np.zeros(len(c)), 0 * y))
    with pytest.raises(IvqteError, match="prove its answer"):
        solve(*problem(4, 200, 3, 0, "smooth", "equal"), np.array([0.3]))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_among_equal_optima_the_choice_ignores_order_and_repetition(seed):
    columns, outcome, weights = problem(seed, 120, 3, 3, "smooth", "zeros")
    rows = np.random.default_rng(seed).permutation(np.repeat(np.arange(120), weights.astype(int)))
    taus = np.array([0.25, 0.5])
    repeated = solve(columns[rows], outcome[rows], np.ones(len(rows)), taus)
    np.testing.assert_allclose(repeated, solve(columns, outcome, weights, taus), atol=1e-9)


def test_a_constant_alone_gives_the_sample_quantile():
    outcome = np.arange(20.0) ** 2
    found = solve(np.empty((20, 0)), outcome, np.ones(20), np.array([0.25, 0.5]))
    np.testing.assert_allclose(found[0], np.quantile(outcome, [0.25, 0.5], method="inverted_cdf"))


def test_a_perfect_fit_is_returned():
    columns = np.random.default_rng(0).normal(size=(50, 2))
    found = solve(columns, columns @ [2.0, -1.0] + 3, np.ones(50), np.array([0.2]))
    np.testing.assert_allclose(found[:, 0], [2, -1, 3])
