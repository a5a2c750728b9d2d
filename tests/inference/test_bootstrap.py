import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

from benchmarks import field
from benchmarks.designs import move
from ivqte import IvqteError, IvqteWarning, ivate, ivqte
from ivqte.base import progress
from ivqte.inference import resampling
from tests.support import IV, NO_IV, draw, effect, for_calls, note


@for_calls()
def test_the_bootstrap_agrees_with_the_formula(call):
    data = draw(1500, clustered=True).assign(b=lambda rows: (rows.y > 1.5) * 1)
    analytic, resampled = (
        call(data, cluster="school", vcov=vcov, draws=120) for vcov in ("analytic", "bootstrap")
    )
    np.testing.assert_array_equal(resampled.params, analytic.params)
    assert "Bootstrap standard errors" in note(resampled)
    assert not np.allclose(resampled.cov, analytic.cov)
    assert np.mean(effect(resampled)[:, 1] / effect(analytic)[:, 1]) == pytest.approx(1, abs=0.25)


def test_it_equals_refitting_on_resampled_clusters():
    data, estimates = draw(2000), []
    for number in range(10):
        chosen = np.random.default_rng([3, number]).integers(200, size=200)
        estimates.append(
            ivate(IV, pd.concat([data[data.school == c] for c in chosen]), "kappa").params
        )
    fit = ivate(IV, data, "kappa", cluster="school", vcov="bootstrap", draws=10, seed=3)
    np.testing.assert_allclose(fit.cov, np.cov(np.transpose(estimates)), rtol=1e-6)


@pytest.mark.parametrize("transformed", [True, False])
def test_a_counterfactual_sample_is_resampled_too(transformed):
    data = draw(800, instrument=False).assign(y=lambda rows: rows.y + 5 * rows.d * rows.x1)
    other = move if transformed else move(draw(150, seed=2))
    errors = [
        ivate(NO_IV, data, counterfactual=other, vcov=vcov, draws=150).std_errors["d"]
        for vcov in ("analytic", "bootstrap")
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.2)


def test_any_number_of_workers_and_a_dask_cluster_give_the_same_numbers():
    from distributed import Client, LocalCluster

    def cov(**keywords):
        return ivqte(IV, draw(), "kappa", [0.3, 0.6], vcov="bootstrap", draws=20, **keywords).cov

    expected = cov()
    assert cov(n_jobs=2).equals(expected)
    assert not cov(seed=1).equals(expected)
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**local) as cluster, Client(cluster) as client, parallel_config("dask"):
        assert cov(n_jobs=-1).equals(expected)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_failed_draws_are_counted():
    data = draw(instrument=False).assign(d=lambda rows: 1 * (rows.index < 2))
    with pytest.warns(IvqteWarning, match=r"\d+ of 60 bootstrap draws failed .*One arm"):
        fit = ivate("y ~ d", data, "kappa", vcov="bootstrap", draws=60)
    missed = sum(
        (np.random.default_rng([0, b]).integers(600, size=600) >= 2).all() for b in range(60)
    )
    assert f"{missed} of 60" in note(fit)


def test_it_is_an_error_when_most_draws_fail(monkeypatch):
    monkeypatch.setattr(resampling, "resample", lambda design, *_: design.take(design.arms[0]))
    with pytest.raises(IvqteError, match="20 of 20 bootstrap draws failed"):
        ivate(IV, draw(), vcov="bootstrap", draws=20)


@pytest.mark.parametrize("method", ["kappa", "2sls"])
@pytest.mark.parametrize(("factor", "cluster"), [("school", "school"), ("few", None)])
def test_dummies_that_a_draw_lacks_cost_only_their_own_errors(method, factor, cluster):
    data = draw(900).assign(school=lambda r: r.index // 30, few=lambda r: np.minimum(r.index, 9))
    formula = f"y ~ d {'| z ' * (method == '2sls')}+ x1 + C({factor})"
    fit = ivate(formula, data, method, cluster=cluster, vcov="bootstrap", draws=15, seed=4)
    units, expected = data[cluster] if cluster else pd.Series(data.index), []
    for number in range(15):
        count = units.max() + 1
        drawn = np.bincount(
            np.random.default_rng([4, number]).integers(count, size=count), minlength=count
        )
        rows = data.loc[data.index.repeat(drawn[units])]
        expected.append(ivate(formula, rows, method, vcov="analytic").params[["d", "x1"]])
    np.testing.assert_allclose(fit.std_errors[["d", "x1"]], np.std(expected, axis=0, ddof=1))
    assert fit.std_errors.filter(like="C(").isna().all()
    assert "too many refits lack its rows" in note(fit) or "single row" in note(fit)
    assert not [each for each in fit.findings if each.kind == "failed_draws"]


def test_a_dummy_that_separates_in_some_draws_does_not_fail_them():
    data = draw(instrument=False).assign(b=lambda r: 1 * (r.y > 1.5), rare=lambda r: r.index < 4)
    data.loc[:3, "b"] = [0, 1, 1, 1]
    fit = ivate("b ~ d + x1 + rare", data, "kappa", link="probit", vcov="bootstrap", draws=60)
    analytic = ivate("b ~ d + x1 + rare", data, "kappa", link="probit", vcov="analytic")
    assert "60 bootstrap draws" in note(fit)
    assert fit.std_errors.isna().tolist() == [False, False, True, False]
    assert fit.std_errors["d"] == pytest.approx(analytic.std_errors["d"], rel=0.25)
    assert fit.margins().std_error[0] == pytest.approx(analytic.margins().std_error[0], rel=0.25)


@pytest.mark.parametrize("method", ["weighting", "kappa", "matching"])
def test_pairs_are_drawn_whole(method):
    data = field.strata(np.random.default_rng(0), False, count=40)
    fit = ivate("y ~ d + C(stratum)", data, method, vcov="bootstrap", draws=25)
    gaps = data.y[::2].to_numpy() - data.y[1::2].to_numpy()
    means = [gaps[np.random.default_rng([0, b]).integers(40, size=40)].mean() for b in range(25)]
    assert fit.std_errors["d"] == pytest.approx(np.std(means, ddof=1))
    assert "keep them whole" in note(fit)


def test_a_mass_point_gets_no_bootstrap_error_either():
    fit = ivqte(IV, draw(2000, outcome="zeros"), quantiles=[0.05, 0.7], vcov="bootstrap", draws=20)
    assert fit.std_errors.isna().tolist() == [True, False]


def test_long_work_shows_progress_unless_told_not_to(monkeypatch, capsys):
    ivate(IV, draw(), vcov="bootstrap", draws=5)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.0)
    ivate(IV, draw(), vcov="bootstrap", draws=5, progress=False)
    assert capsys.readouterr().err == ""
    ivate(IV, draw(), vcov="bootstrap", draws=5)
    assert "Bootstrap" in capsys.readouterr().err


def test_an_interrupt_is_not_counted_as_a_failed_draw(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(resampling, "resample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ivate(IV, draw(), vcov="bootstrap")
