"""The entry points, `ivqte` and `ivate`.

Their overloads tell an editor that a call gives one result, or with `by=` several. No type can show
that a formula has several outcomes, so for that call annotate the variable as `Any`.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, overload

from ivqte.api import splitting
from ivqte.api.call import Call, Unset, caller_scope, given, inference
from ivqte.base.arguments import quantiles_as_listed
from ivqte.design.sampling import Sampling
from ivqte.first_step.models import Kernel, Logit, Model, Series
from ivqte.first_step.scores.score import DEFAULT_TRIM
from ivqte.numerics.arrays import Floats
from ivqte.results.result import Result
from ivqte.results.several import Fits

if TYPE_CHECKING:
    from typing_extensions import Unpack

_TRIM = Unset(DEFAULT_TRIM)
_DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_Quantiles: TypeAlias = float | Sequence[float] | Floats


class _Keywords(TypedDict, total=False):
    propensity: Model | str | None
    trim: float | str | None
    target: str | None
    projection: Series | Kernel | str | None
    smoother: Kernel | Series | Logit | str | None
    match_on: str | None
    adjust: str | None
    support: str | float | None
    counterfactual: Any
    absorb: str | Sequence[str] | None
    weights: Any
    cluster: Any
    subset: Any
    frequency: Any
    id: Any
    vcov: str
    draws: int | None
    level: float
    seed: int | None
    n_jobs: int
    progress: bool
    context: Mapping[str, Any] | None


class _OfQuantiles(_Keywords, total=False):
    noncrossing: bool | None
    solver: str | None
    bandwidth: str | float | Sequence[float] | None
    balanced: bool | None
    convention: str | None
    ties: str


class _OfMeans(_Keywords, total=False):
    link: str | None
    loss: str | None


@overload
def ivqte(
    formula: str,
    data: Any,
    method: str = ...,
    quantiles: _Quantiles = ...,
    *,
    by: None = None,
    **keywords: "Unpack[_OfQuantiles]",
) -> Result: ...
@overload
def ivqte(
    formula: str,
    data: Any,
    method: str = ...,
    quantiles: _Quantiles = ...,
    *,
    by: str | Sequence[str],
    **keywords: "Unpack[_OfQuantiles]",
) -> Fits: ...
def ivqte(
    formula: str,
    data: Any,
    method: str = "auto",
    quantiles: float | Sequence[float] | Floats = _DECILES,
    *,
    propensity: Model | str | None = None,
    trim: float | str | None = _TRIM,
    target: str | None = None,
    projection: Series | Kernel | str | None = None,
    smoother: Kernel | Series | Logit | str | None = None,
    match_on: str | None = None,
    adjust: str | None = None,
    support: str | float | None = None,
    counterfactual: Any = None,
    noncrossing: bool | None = None,
    solver: str | None = None,
    bandwidth: str | float | Sequence[float] | None = None,
    balanced: bool | None = None,
    convention: str | None = None,
    ties: str = "keep",
    by: str | Sequence[str] | None = None,
    absorb: str | Sequence[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    frequency: Any = None,
    id: Any = None,
    vcov: str = "auto",
    draws: int | None = None,
    level: float = 0.95,
    seed: int | None = 0,
    n_jobs: int = 1,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Result | Fits:
    """Estimate the effects of a treatment on the quantiles of an outcome.

    A keyword that the chosen method would ignore is an error.

    Parameters
    ----------
    formula
        "y ~ d | z + x1 + x2": the first term after the bar is the instrument, and the rest are
        covariates. "y ~ d + x1 + x2" has no instrument. R's "y ~ d + x | z + x", fixest's
        "y ~ x | fe | d ~ z" and linearmodels' "y ~ 1 + x + [d ~ z]" work too. It is
        run as Python code, so never pass one from an untrusted source.
    data
        A pandas or polars frame, an Arrow table, a dict of arrays, or the path of a file.
    method
        "weighting" and "matching" give unconditional effects, "kappa" conditional ones, and
        "counterfactual" those in another population. "auto" is "counterfactual" if that keyword
        is given, and otherwise "weighting". These take a binary treatment. "ivqr" is
        instrumental-variable quantile regression, for any treatments and instruments under other
        assumptions, and "qr" is plain quantile regression on any terms. "rif" is unconditional
        quantile regression: the effect of a small shift in a regressor on the population's quantiles.
    quantiles
        One or several, between 0 and 1. The default is the deciles.
    propensity
        The model for P(Z = 1 | X), or for P(D = 1 | X) without an instrument: "auto", the
        default, is a logit that takes on curves and interactions when the data reject it. It
        favours terms that predict the outcome, and the errors take its choice as given. `Logit`,
        `Probit`, `Balancing`, `Series`, `Kernel`, `Learner` and `Known` are used as given.
    trim
        Drop the rows whose score is outside [trim, 1 - trim], and refit. A refitted score may then
        lie up to ten times nearer to 0 or 1. The default is 0.001, None keeps all, and "crump"
        takes the cut that makes the variance least. A counterfactual trims only if asked.
    target
        "all" (the default), "treated" or "untreated".
    projection
        `Series` or `Kernel`, to make the weights nonnegative. The default is `Series()` for
        "kappa", and none for "weighting".
    smoother
        The `Kernel` of the outcome regressions. "counterfactual" also takes `Series` and `Logit`;
        its default, "auto", turns from a kernel to a flexible regression where a kernel would be
        biased or short of rows.
    match_on
        "propensity" (the default), "covariates", or both the score and some terms, as in
        "propensity + age + female".
    adjust
        Terms that predict the outcome linearly, such as "x1 + x2", or "." for the covariates. They
        make weighting doubly robust, and matching takes them out of the outcome first.
    support
        The common support: "range" (the default), "none", "density" to trim the 2% of rows with
        the fewest comparisons, or another share to trim so.
    counterfactual
        A table of another population's covariates, or a function that changes a frame's. A
        changed copy of `data` is recognised as the same people.
    noncrossing, solver, bandwidth
        For "kappa" and "qr": whether to keep the fitted quantiles in order; "auto" or "cvxpy"; and
        the standard errors' bandwidth rule, "robust" (the default) or "paper". For "ivqr",
        `bandwidth` smooths the equations: a number in the outcome's units, or one for each quantile.
        For "rif" it is that of the outcome's Gaussian density.
    balanced
        For "kappa": use Frölich and Melly's weights, which also give treated and untreated
        compliers the same covariates.
    convention
        "stata" gives the estimates of Stata's ivqte, by "weighting" or "kappa".
    ties
        "keep" takes the sample's quantiles, and where outcomes are tied gives an interval that
        holds there. "interpolate" is for rounded outcomes: it takes those of the interpolated cdf,
        which have standard errors, bands and tests.
    by
        One or more grouping variables. The call then returns a mapping from each group to its
        result, with `summary()`, `tidy()` and `plot()`. So does "y1 + y2 ~ ...", for each outcome.
    absorb
        Fixed effects, such as "firm + year", or "state^year" for their cells. They are controlled
        for in every step, as C(firm) would be, and not reported. Those that lie within clusters
        cost no degree of freedom.
    weights, cluster, subset, frequency
        Sampling weights, cluster ids, the rows to use, and how many identical rows each stands
        for: a column's name or an array. `subset` can be a condition, and `cluster` a list of two
        for two-way clusters. A tuple gives one for each sample of a counterfactual.
    id
        The column that names each person, or a list of columns that do so together. With it,
        `compare` and a counterfactual frame need not work out which rows are the same.
    vcov
        "auto" is "analytic" (also "robust"), corrected where leverage or few effective rows or
        clusters make that too small. "jackknife" leaves out each row or cluster, and "bootstrap"
        resamples them.
    draws, level, seed
        The number of resamples (500), or else of the multiplier draws behind bands and tests
        (10,000); the confidence level; and the seed of every random step.
    n_jobs, progress, context
        Workers for refits; whether work past two seconds shows a bar; and names for the formula,
        besides the caller's own.

    Examples
    --------
    >>> data = datasets.load("k401k")
    >>> fit = ivqte("nettfa ~ p401k | e401k + inc + age + marr + fsize", data, quantiles=0.5)
    >>> fit.tidy()[["estimate", "std_error"]].round(1).to_numpy().tolist()
    [[8.9, 0.6]]
    """
    listed = quantiles_as_listed(quantiles)
    keywords = given(
        trim=trim,
        propensity=propensity,
        target=target,
        projection=projection,
        smoother=smoother,
        match_on=match_on,
        adjust=adjust,
        support=support,
        counterfactual=counterfactual,
        noncrossing=noncrossing,
        solver=solver,
        bandwidth=bandwidth,
        balanced=balanced,
        convention=convention,
    )
    call = Call(
        entry_point="ivqte",
        formula=formula,
        data=data,
        method=method,
        keywords=keywords | unknown,
        by=by,
        sampling=Sampling(weights, cluster, subset, frequency, absorb, id),
        inference=inference(vcov, draws, level, seed, listed),
        n_jobs=n_jobs,
        progress=progress,
        scope=caller_scope(context),
        quantiles=listed,
        ties=ties,
    )
    return splitting.fit(call)


@overload
def ivate(
    formula: str, data: Any, method: str = ..., *, by: None = None, **keywords: "Unpack[_OfMeans]"
) -> Result: ...
@overload
def ivate(
    formula: str,
    data: Any,
    method: str = ...,
    *,
    by: str | Sequence[str],
    **keywords: "Unpack[_OfMeans]",
) -> Fits: ...
def ivate(
    formula: str,
    data: Any,
    method: str = "auto",
    *,
    propensity: Model | str | None = None,
    trim: float | str | None = _TRIM,
    target: str | None = None,
    projection: Series | Kernel | str | None = None,
    smoother: Kernel | Series | Logit | str | None = None,
    match_on: str | None = None,
    adjust: str | None = None,
    support: str | float | None = None,
    counterfactual: Any = None,
    link: str | None = None,
    loss: str | None = None,
    by: str | Sequence[str] | None = None,
    absorb: str | Sequence[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    frequency: Any = None,
    id: Any = None,
    vcov: str = "auto",
    draws: int | None = None,
    level: float = 0.95,
    seed: int | None = 0,
    n_jobs: int = 1,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Result | Fits:
    """Estimate the effect of a treatment on the mean of an outcome.

    The arguments are those of `ivqte`, with these differences.

    Parameters
    ----------
    method
        "kappa" fits a response function: for compliers, or without an instrument by ordinary
        least squares, probit or logit. "2sls" takes any treatments and instruments, and "ols" any
        terms. "biprobit" is the bivariate probit.
    link
        For "kappa": "identity" (the default), "probit", "logit", or "random_probit", whose
        treatment coefficient is normally distributed.
    loss
        For "kappa": "ls" or "ml". The default is "ml" for a probit or a logit, and else "ls".

    Examples
    --------
    >>> round(float(ivate("re78 ~ treat", datasets.load("nsw")).params["treat"]))
    1794
    """
    keywords = given(
        trim=trim,
        propensity=propensity,
        target=target,
        projection=projection,
        smoother=smoother,
        match_on=match_on,
        adjust=adjust,
        support=support,
        counterfactual=counterfactual,
        link=link,
        loss=loss,
    )
    call = Call(
        entry_point="ivate",
        formula=formula,
        data=data,
        method=method,
        keywords=keywords | unknown,
        by=by,
        sampling=Sampling(weights, cluster, subset, frequency, absorb, id),
        inference=inference(vcov, draws, level, seed),
        n_jobs=n_jobs,
        progress=progress,
        scope=caller_scope(context),
    )
    return splitting.fit(call)
