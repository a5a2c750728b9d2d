import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize
from scipy.special import expit

from ivqte.numerics.kernel import bandwidth, local_logit, smoother, tiles
from ivqte.numerics.kernel.shapes import KERNELS, Points, Shape

PLAIN = {
    "uniform": lambda u: 1.0 * (abs(u) < 1),
    "epanechnikov": lambda u: max(1 - u * u, 0),
    "biweight": lambda u: max(1 - u * u, 0) ** 2,
    "triweight": lambda u: max(1 - u * u, 0) ** 3,
    "triangular": lambda u: max(1 - abs(u), 0),
    "gaussian": lambda u: np.exp(-u * u / 2),
}


def slow_kernel(shape, low, high):
    """The one-dimensional kernel for a target whose support runs from `low` to `high`."""
    plain = PLAIN[shape.name]
    if shape.is_plain:
        return plain
    reach = 12 if shape.name == "gaussian" else 1
    ends = max(low, -reach), min(high, reach)
    moments = [
        integrate.quad(lambda u, r=r: u**r * plain(u), *ends, points=[0])[0]
        for r in range(2 * shape.order)
    ]
    first = np.linalg.inv([moments[r : r + shape.order] for r in range(shape.order)])[0]
    return lambda u: plain(u) * np.polyval(first[::-1], u)


def slow_matrix(sources, targets, mass, widths, shape, degree, ridge):
    """Each row of L by a loop over the sources: a local mean, plus a ridge regression's slope."""
    out = np.zeros((len(targets), len(sources)))
    for j in range(len(targets)):
        h, at = widths[j], targets.values[j]
        edges = np.outer([-np.inf, np.inf], h) if shape.edges is None else (shape.edges - at) / h
        kernels = [slow_kernel(shape, *ends) for ends in edges.T]
        u, weight = (sources.values - at) / h, mass / mass.mean()
        for i in range(len(sources)):
            weight[i] *= np.prod([kernel(x) for kernel, x in zip(kernels, u[i], strict=True)])
            weight[i] *= shape.mismatch ** np.sum(sources.cells[i] != targets.cells[j])
        if weight.sum() >= 1e-6:
            out[j] = weight = weight / weight.sum()
            if degree and len(h):
                mean = weight @ u
                spread = (
                    (u - mean).T * weight @ (u - mean)
                    + ridge * np.outer(mean, mean)
                    + 1e-10 * np.eye(len(h))
                )
                out[j] -= weight * ((u - mean) @ np.linalg.solve(spread, mean))
    return out


def points(rng, count, continuous, discrete, ties=False, shift=0.0):
    values = rng.uniform(-1, 1, (count, continuous))
    return Points(
        (values.round(1) if ties else values) + shift, rng.integers(2, size=(count, discrete))
    )


@settings(max_examples=120)
@given(
    st.integers(0, 10**6),
    st.integers(0, 3),
    st.integers(0, 2),
    st.sampled_from(KERNELS),
    st.sampled_from(["constant", "linear", "linear", "order 4", "boundary", "boundary order 4"]),
    st.sampled_from([0.0, 0.0, 0.3]),
    st.booleans(),
    st.sampled_from([0.0, 1e6]),
)
def test_the_engine_equals_a_double_loop(
    seed, continuous, discrete, name, kind, mismatch, ties, shift
):
    rng = np.random.default_rng(seed)
    sources, targets = (points(rng, n, continuous, discrete, ties, shift) for n in (150, 8))
    mass, width = rng.uniform(0.5, 2, 150), rng.uniform(0.3, 0.6, continuous) * max(1, continuous)
    edges = np.outer([-1, 1], np.ones(continuous)) + shift if "boundary" in kind else None
    shape, degree = Shape(name, 4 if "4" in kind else 2, mismatch, edges), int(kind == "linear")
    fitted = smoother.Plan(smoother.merge(sources), mass, width, shape, degree).to(targets)
    expected = slow_matrix(sources, targets, mass, [width] * 8, shape, degree, smoother.RIDGE)
    np.testing.assert_allclose(fitted.fit(np.eye(150)), expected, atol=1e-8, rtol=1e-8)
    np.testing.assert_allclose(fitted.spread(np.eye(8)).T, expected, atol=1e-8, rtol=1e-8)
    np.testing.assert_array_equal(fitted.empty, ~expected.any(axis=1))


@pytest.mark.parametrize("continuous", [1, 2])
def test_sparse_windows_are_widened_and_many_groups_agree_with_the_loop(continuous):
    rng = np.random.default_rng(0)
    sources, targets = (
        Points(rng.standard_t(2, (n, continuous)), np.empty((n, 0), int)) for n in (200, 300)
    )
    width, mass = np.full(continuous, 0.3), np.ones(200)
    fitted = smoother.Plan(smoother.merge(sources), mass, width, Shape(), 1, neighbours=5).to(
        targets
    )
    assert fitted.widened.any()
    assert not fitted.empty.any()
    widths = np.outer(fitted.stretch[fitted.targets.place], width)
    expected = slow_matrix(sources, targets, mass, widths, Shape(), 1, smoother.RIDGE)
    np.testing.assert_allclose(fitted.fit(np.eye(200)), expected, atol=1e-8)


def test_finding_the_neighbours_again_equals_keeping_them(monkeypatch):
    merged, fits = smoother.merge(points(np.random.default_rng(0), 500, 2, 1)), []
    for most in (10**9, 100):
        monkeypatch.setattr(tiles, "_MOST_KEPT", most)
        fitted = smoother.Plan(merged, np.ones(500), np.full(2, 0.5), Shape(), 1).to(None)
        fits.append(fitted.fit(np.eye(500)))
    np.testing.assert_array_equal(*fits)
    assert fitted._pieces[0][2]._kept is None


def test_running_sums_keep_their_digits_on_a_long_line():
    rng = np.random.default_rng(0)
    sources = points(rng, 300_000, 1, 0)
    x, values = sources.values[:, 0], rng.normal(5, 1, (300_000, 1))
    merged = smoother.merge(sources)
    plan = smoother.Plan(merged, np.ones(300_000), np.array([1e-3]), Shape(), 1, ridge=0.0)
    fitted = plan.to(None).fit(values)
    for j in np.argsort(x)[[0, 150_000, -1]]:
        u = (x - x[j]) / 1e-3
        expected = np.polyfit(u, values[:, 0], 1, w=np.maximum(1 - u**2, 0) ** 0.5)[1]
        assert fitted[j, 0] == pytest.approx(expected, abs=1e-8)


def test_the_ridge_caps_weights_in_a_lopsided_window():
    sources = Points(np.array([[0.9], [0.901]]), np.empty((2, 0), int))
    target = Points(np.zeros((1, 1)), np.empty((1, 0), int))
    largest = [
        np.abs(
            smoother.Plan(smoother.merge(sources), np.ones(2), np.ones(1), Shape(), 1, ridge)
            .to(target)
            .fit(np.eye(2))
        ).max()
        for ridge in (0.0, smoother.RIDGE)
    ]
    assert largest[0] > 500
    assert largest[1] < 1


@pytest.mark.parametrize(
    ("shape", "degree"),
    [(Shape(), 0), (Shape(), 1), (Shape(order=4), 0), (Shape(edges=np.array([[-1.0], [1]])), 0)],
)
def test_the_left_out_error_equals_refitting_without_each_row(shape, degree):
    rng = np.random.default_rng(0)
    rows, y, mass, width = (
        points(rng, 60, 1, 0),
        rng.normal(size=60),
        rng.uniform(1, 2, 60),
        np.array([0.7]),
    )
    merged, missed = smoother.merge(rows), []
    for i in range(60):
        rest = np.delete(np.arange(60), i)
        line = slow_matrix(rows.take(rest), rows.take([i]), mass[rest], [width], shape, degree, 0.0)
        missed.append(y[i] - line[0] @ y[rest])
    fitted = smoother.Plan(merged, mass, width, shape, degree, ridge=0.0).to(None)
    assert bandwidth.left_out_error(fitted, y, None) == pytest.approx(
        np.average(np.square(missed), weights=mass)
    )


def test_cross_validation_narrows_for_a_wiggly_curve_and_pools_irrelevant_cells():
    rng = np.random.default_rng(0)
    rows, noise = points(rng, 3000, 1, 5), rng.normal(size=3000) / 3
    plan = smoother.Plan(smoother.merge(rows), np.ones(3000), np.array([0.2]), Shape(), 1, 0.02, 4)
    curves = (np.sin(speed * rows.values[:, 0]) + noise for speed in (1, 12))
    slow, fast = (
        bandwidth.cross_validate(plan, y, None, bandwidth=True, mismatch=True) for y in curves
    )
    assert fast.bandwidth < slow.bandwidth / 3
    assert slow.shape.mismatch >= 0.3


def test_the_local_logit_maximises_its_likelihood():
    rng = np.random.default_rng(0)
    rows = points(rng, 400, 2, 0)
    z = (rng.random(400) < expit(3 * rows.values[:, 0] ** 2 - 1)) * 1.0
    merged = smoother.merge(rows)
    chance, _ = local_logit.local_logit(
        smoother.Plan(merged, np.ones(400), np.full(2, 0.6), Shape(), 1).to(None),
        z,
        np.full(400, z.mean()),
    )
    for j in range(5):
        u = (rows.values - rows.values[j]) / 0.6
        kernel = np.maximum(1 - u**2, 0).prod(axis=1)

        def gradient(b, u=u, kernel=kernel):
            residual = kernel * (z - expit(b[0] + u @ b[1:]))
            prior = local_logit.PRIOR_ROWS * (z.mean() - expit(b[0]))
            return [
                residual.sum() + prior,
                *(residual @ u - local_logit.SLOPE_PENALTY * np.ptp(u, axis=0) ** 2 / 16 * b[1:]),
            ]

        assert chance[j] == pytest.approx(
            expit(optimize.fsolve(gradient, np.zeros(3), xtol=1e-12)[0]), abs=1e-8
        )
