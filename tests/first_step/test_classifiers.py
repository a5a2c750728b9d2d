import numpy as np
import pytest
from sklearn import config_context
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from benchmarks.invariance import data as invariance
from ivqte import Learner, ivate
from ivqte.first_step.scores.classifiers import predicted
from tests.support import NO_IV, draw


def tree():
    return DecisionTreeClassifier(splitter="random", min_samples_leaf=40)


WRAPPED = {
    "search": lambda: GridSearchCV(tree(), {"max_depth": [1, 3]}, cv=KFold(2, shuffle=True)),
    "search in a pipeline": lambda: GridSearchCV(make_pipeline(StandardScaler(), tree()), {}, cv=2),
    "vote": lambda: VotingClassifier([("a", tree()), ("b", GaussianNB())], voting="soft"),
    "stack": lambda: StackingClassifier([("a", GaussianNB())], cv=KFold(2, shuffle=True)),
    "nested": lambda: make_pipeline(StandardScaler(), make_pipeline(StandardScaler(), tree())),
}


@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.parametrize("routing", [False, True])
def test_a_wrapped_classifier_gets_the_seed_and_the_weights(name, routing):
    data = draw(500, instrument=False)
    x, d = data[["x1", "x2"]].to_numpy(), data.d.to_numpy()
    with config_context(enable_metadata_routing=routing):
        first, again, other = (
            predicted(WRAPPED[name](), x, d, 1 + 4.3 * d, x, seed)[1][:, 1] for seed in (0, 0, 1)
        )
        learner = Learner(WRAPPED[name](), folds=2)
        fit = ivate(NO_IV, data, propensity=learner, weights=np.exp(data.x1 / 9))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert first.mean() > d.mean() + 0.15
    assert abs(fit.params["d"] - 1) < 4 * fit.std_errors["d"]


def test_a_request_for_routed_weights_is_no_obstacle():
    data = draw(500, instrument=False, weighted=True)
    expected = ivate(
        NO_IV, data, weights="w", propensity=Learner(make_pipeline(LogisticRegression()))
    )
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(LogisticRegression().set_fit_request(sample_weight=True))
        assert ivate(NO_IV, data, weights="w", propensity=Learner(routed)).params.equals(
            expected.params
        )


def test_a_decomposition_when_a_learner_trims_only_some_copies_of_a_row():
    data, learner = invariance.sample("smooth"), Learner(invariance.LinearDiscriminantAnalysis())
    found, expected = (
        ivate("y ~ d + x1", rows, propensity=learner, trim=0.35, **keywords).decomposition().tidy()
        for rows, keywords in ((data, {"frequency": "copies"}), (invariance.repeated(data), {}))
    )
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(found[columns], expected[columns])


def test_the_terms_that_a_small_sample_balances_do_not_depend_on_a_base_level():
    rng = np.random.default_rng(0)
    site = rng.integers(12, size=200)
    d = rng.random(200) < np.where(site == 0, 0.8, 0.35)
    data = {"y": 3 * (site == 0) + d + rng.normal(size=200), "d": 1 * d, "x": rng.normal(size=200)}
    learner = Learner(LinearDiscriminantAnalysis())
    first, last = (
        ivate("y ~ d + x + C(site)", data | {"site": codes}, propensity=learner).tidy().iloc[0]
        for codes in (site, -site)
    )
    assert [first.estimate, first.std_error] == pytest.approx([last.estimate, last.std_error])
