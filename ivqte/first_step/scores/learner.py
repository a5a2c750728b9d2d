"""Cross-fitted scikit-learn classifiers."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from ivqte.base.findings import Log
from ivqte.base.progress import track
from ivqte.base.quiet import silenced
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.first_step.models import Learner
from ivqte.first_step.scores import classifiers
from ivqte.first_step.scores.score import EstimatedScore, Score, on_columns
from ivqte.first_step.terms.candidates import ROWS_PER_TERM, Candidates
from ivqte.formula.terms import Matrix, factor_of
from ivqte.numerics.arrays import Floats, Ints, effective_rows, mid_ranks

_CLIP = 0.01  # a prediction is kept this far from 0 and 1, so that its log-odds are finite
_FLAT = 1e-6  # log-odds with less range than this are a constant
_CRITICAL = 2.576  # a t ratio: two-sided 1%


@dataclass(frozen=True)
class LearntScore(EstimatedScore):
    """The orthogonal moment makes its error negligible, so it has no correction."""

    folds: Ints
    recalibrated: bool = False


def learnt_score(design: Design, model: Learner, seed: int, log: Log) -> LearntScore:
    folds = _folds(design, int(model.folds), seed)
    everyone = np.arange(design.size)
    labels = design.assignment.astype(np.int64)
    values = cross_fit(design, model, folds, everyone, labels, seed, log)[:, 1]
    description = f"{type(model.estimator).__name__}, {model.folds} folds"
    if model.calibrate and (better := _recalibrated(design, model, values)) is not None:
        description += ", recalibrated by a logit as the data reject its own probabilities"
        return LearntScore(better.values, description, better.certain, folds, True)
    return LearntScore(values, description, (values == 0) | (values == 1), folds)


def _recalibrated(design: Design, model: Learner, predicted: Floats) -> Score | None:
    """A logit on the learner's prediction and the covariates, if the prediction is overconfident
    or timid: if it is ever certain, or the residuals go with its log-odds."""
    index = logit(np.clip(predicted, _CLIP, 1 - _CLIP))
    if np.ptp(index) < _FLAT:
        return None
    moments = (index - design.weights @ index) * design.weights * (design.assignment - predicted)
    error = design.variance.errors(moments[:, None])[0]
    if abs(moments.sum()) < _CRITICAL * error and 0 < predicted.min() <= predicted.max() < 1:
        return None
    terms = few_terms(design, model)
    columns = np.column_stack([index, predicted, terms.values])
    names = ("log-odds", "probability", *terms.names)
    return on_columns(design, Matrix(columns, names, tuple(range(len(names)))), "logit", "")


def few_terms(design: Design, model: Learner) -> Matrix:
    """The learner's terms, or if they are too many for a regression, those that go most clearly
    with the outcome or the assignment."""
    terms = design.terms(model.terms)
    rows = min(effective_rows(design.weights[arm]) for arm in design.arms)
    if len(terms.names) <= (room := int(rows / ROWS_PER_TERM)):
        return terms
    terms = _with_every_level(terms, design.weights)
    centred = terms.values - design.weights @ terms.values
    ratios = np.zeros(len(terms.names))
    for response in (mid_ranks(design.outcome, design.weights), design.assignment):
        moments = design.weights * (response - design.weights @ response)
        ratios = np.fmax(ratios, np.abs(moments @ centred) / np.sqrt(moments**2 @ centred**2))
    best = np.argsort(-ratios)[:room]
    return terms.columns(sorted(best[ratios[best] > _CRITICAL]))


def _with_every_level(terms: Matrix, weights: Floats) -> Matrix:
    """Each factor as a dummy for every level, so that the base level can be chosen like any other."""
    columns, term_of = terms.by_name, dict(zip(terms.names, terms.term_of, strict=True))
    for names, levels in Candidates(terms, weights).factors.items():
        coded = {name: columns.pop(name) for name in names}
        for level, row in enumerate(np.unique(levels, return_index=True)[1]):
            dummy = 1.0 * (levels == level)
            same = (n for n in names if coded[n][row] == 1 and np.array_equal(coded[n], dummy))
            name = next(same, f"{factor_of(names[0])}[level {level}]")
            columns[name], term_of[name] = dummy, term_of[names[0]]
    values = np.array(list(columns.values())).T
    return Matrix(values, tuple(columns), tuple(map(term_of.__getitem__, columns)), terms.effects)


def is_linear(model: Learner) -> bool:
    last = model.estimator.steps[-1][1] if hasattr(model.estimator, "steps") else model.estimator
    return type(last).__module__.startswith("sklearn.linear_model")


def _folds(design: Design, count: int, seed: int) -> Ints:
    """Clusters stay whole. Otherwise each fold gets its share of each instrument and treatment."""
    rng = np.random.default_rng(seed)
    units = design.size if design.clusters is None else int(design.clusters.max()) + 1
    if units < count:
        raise IvqteError(f"{count} folds need as many rows or clusters, not {units}. Lower folds=.")
    if design.clusters is not None:
        return np.asarray((rng.permutation(units) % count)[design.clusters])
    order = np.lexsort([rng.random(units), design.treatment, design.assignment])
    return np.asarray(np.argsort(order) % count)


def cross_fit(
    design: Design, model: Learner, folds: Ints, rows: Ints, labels: Ints, seed: int, log: Log
) -> Floats:
    """Every row's probability of each label, learnt from the `rows` that are in other folds."""
    features = design.terms(model.terms).values
    probabilities = np.zeros((design.size, int(labels.max()) + 1))
    count = int(folds.max()) + 1
    for fold in track(range(count), "Cross-fitting", count):
        test, in_training = np.flatnonzero(folds == fold), folds[rows] != fold
        train, known = rows[in_training], labels[in_training]
        if not len(train):
            raise IvqteError(
                "One fold holds a whole arm, so nothing is left to learn it from. Use Logit()."
            )
        if known.min() == known.max() or not features.shape[1]:
            shares = np.bincount(known, design.weights[train], probabilities.shape[1])
            probabilities[test] = shares / shares.sum()
            continue
        with silenced() as caught:
            classes, predicted = classifiers.predicted(
                model.estimator, features[train], known, design.weights[train], features[test], seed
            )
        probabilities[np.ix_(test, classes)] = predicted
        for category in caught:
            if not issubclass(category, DeprecationWarning | FutureWarning):
                remedy = "Check its settings; many learners need scaled covariates."
                log.warn("score", f"The learner raised a {category.__name__}.", remedy)
    return probabilities
