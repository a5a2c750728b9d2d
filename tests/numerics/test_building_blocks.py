import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ivqte.numerics.arrays import distinct_rows, mid_ranks
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.linalg import orthonormal_basis


@given(st.integers(0, 10**6), st.booleans())
def test_a_basis_is_orthonormal_and_keeps_the_first_of_collinear_columns(seed, collinear):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(60, 4)) * [1e-8, 1, 1e8, 1] + [0, 1e6, 0, 0]
    if collinear:
        columns = np.column_stack(
            [columns[:, :2], np.full(60, 0.1), 3 * columns[:, 0], columns[:, 2:]]
        )
    weights = rng.random(60)
    mapping = orthonormal_basis(columns, weights)
    basis = mapping(columns)
    assert mapping.kept.tolist() == ([0, 1, 4, 5] if collinear else [0, 1, 2, 3])
    np.testing.assert_allclose((basis.T * weights) @ basis / weights.sum(), np.eye(5), atol=1e-8)
    rebuilt = np.column_stack([columns, np.ones(60)]) @ mapping.to_columns()
    np.testing.assert_allclose(rebuilt, basis, atol=1e-8)


@given(st.integers(0, 10**6))
def test_distinct_rows_agree_with_sorting(seed):
    table = np.random.default_rng(seed).integers(3, size=(40, 3)).astype(float)
    groups, first = distinct_rows(*table.T)
    assert len(first) == len(np.unique(table, axis=0))
    np.testing.assert_array_equal(table[first][groups], table)


def test_mid_ranks_match_scipy():
    values = np.array([3.0, 1, 3, 2, 5])
    np.testing.assert_allclose(mid_ranks(values, np.ones(5)), (stats.rankdata(values) - 0.5) / 5)


def test_signed_weights_become_a_cdf_by_either_rule():
    outcome, weights = np.arange(5.0), np.array([-0.1, 0.6, -0.2, 0.9, -0.2])
    np.testing.assert_allclose(weighted_distribution(outcome, weights).cdf, [0, 0.3, 0.5, 1, 1])
    running = weighted_distribution(outcome, weights, running_max=True).cdf
    np.testing.assert_allclose(running, np.array([0, 0.5, 0.5, 1.2, 1.2]) / 1.2)


@pytest.mark.parametrize("law", [stats.norm, stats.expon, stats.lognorm(1)])
def test_sparsity_is_one_over_the_density(law):
    n = 100_000
    found = weighted_distribution(law.ppf((np.arange(n) + 0.5) / n), np.ones(n))
    for tau in (0.1, 0.5, 0.9):
        slope = found.sparsity(tau, np.sqrt(tau * (1 - tau) / n))
        assert slope == pytest.approx(1 / law.pdf(law.ppf(tau)), rel=0.01)


def test_sparsity_is_undefined_on_a_mass_point_and_ignores_one_nearby():
    uniform = (np.arange(1000) + 0.5) / 1000
    found = weighted_distribution(np.maximum(uniform, 0.3), np.ones(1000))
    assert np.isnan(found.sparsity(0.2, 0.013))
    assert found.sparsity(0.32, 0.015) == pytest.approx(1, rel=0.05)
