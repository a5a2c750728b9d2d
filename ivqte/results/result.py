"""The result of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivqte.base import arguments, guesses
from ivqte.base.findings import Finding, logged
from ivqte.base.storable import FORMAT, called_by_pickles
from ivqte.derived import complier_profile, covariate_curve, prediction, score_curve, uniform
from ivqte.derived.contrast import contrast
from ivqte.derived.decomposition import decomposed
from ivqte.derived.diagnosis import diagnose
from ivqte.derived.distributions import outcomes_of
from ivqte.derived.margins import At, margins
from ivqte.errors import IvqteError, suggest
from ivqte.inference.process import Test
from ivqte.record import frames
from ivqte.record.record import Record
from ivqte.record.schema import estimates
from ivqte.report import descriptions, methods_paragraph, plotting, tables
from ivqte.report.style import Beneath, Down, Style
from ivqte.report.table import Description, Table
from ivqte.report.writeup import Writeup
from ivqte.results.bounds import Sensitivity
from ivqte.results.diagnostics import Diagnostics
from ivqte.results.distributions import Distributions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What `ivqte` and `ivate` return. It is immutable and picklable, and prints its summary.

    Quantile fits are indexed by (term, quantile) and mean fits by term.

    >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=[0.6, 0.75])
    >>> fit.params["treat"].round()
    quantile
    0.60    1467.0
    0.75    2359.0
    Name: parameter, dtype: float64
    """

    _record: Record

    @property
    def format_version(self) -> int:
        """The number of the format in which this result is pickled."""
        return FORMAT

    @property
    def method(self) -> str:
        """The method that ran, with "auto" resolved."""
        return self._record.method

    @property
    def nobs(self) -> int:
        """The number of rows used, after missing values and trimming."""
        return self._record.sample.size

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning that the fit raised."""
        return tuple(str(finding) for finding in self.findings if finding.warns)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Each note and warning, with its `kind`, `statement`, `remedy` and whether it `warns`."""
        return self._record.findings

    def without_data(self) -> "Result":
        """The same estimates and their tables, uniform bands and tests, with no row of the data.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> str(fit.without_data()) == str(fit)
        True
        """
        return Result(self._record.without_rows())

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._column("estimate", "parameter")

    @property
    def std_errors(self) -> pd.Series:
        """Their standard errors: NaN on a mass point, where `conf_int` still has an interval."""
        return self._column("std_error", "stderr")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: from the normal distribution, unless the note says Student's."""
        return self._column("p_value", "pvalue")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`, joint across quantiles."""
        order = self._record.by_term
        return pd.DataFrame(self._record.cov[np.ix_(order, order)], self._index(), self._index())

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """One row for each term and quantile; `quantile` is NaN for a mean.

        >>> list(ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75).tidy())
        ['term', 'quantile', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        return self._record.tidy(level)

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Pointwise confidence intervals. On tied outcomes they are not centred on the estimate.

        >>> list(ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75).conf_int(0.9))
        ['lower', 'upper']
        """
        bounds = self.tidy(level)[["conf_low", "conf_high"]].to_numpy()
        return pd.DataFrame(bounds, self._index(), ["lower", "upper"])

    def coef(self) -> pd.Series:
        """`params`, under pyfixest's name."""
        return self.params

    def se(self) -> pd.Series:
        """`std_errors`, under pyfixest's name."""
        return self.std_errors

    def confint(self, level: float | None = None) -> pd.DataFrame:
        """`conf_int()`, under pyfixest's name."""
        return self.conf_int(level)

    @property
    def formula(self) -> str:
        """As it was written."""
        return self._record.sample.roles.formula

    def call(self) -> str:
        """The text of a call that gives these numbers, on a frame named `data`.

        It spells out what the defaults chose, such as the score's terms, so it can go into a
        pre-analysis plan or a replication file. A comment names each variable that you must supply.

        >>> print(ivate("re78 ~ treat + age", datasets.load("nsw")).call())
        ivate(
            "re78 ~ treat + age",
            data,
            method="weighting",
            propensity=Logit(),
            trim=0.001,
            vcov="auto",
            level=0.95,
            seed=0,
        )
        """
        self._record.require_own_fit("call()")
        if self._record.source is None:
            raise IvqteError(
                "This result does not know its call: it is a first stage, or an earlier release "
                "stored it. Use the fit itself, or fit again."
            )
        return str(self._record.source)

    def writeup(self) -> Writeup:
        """A methods paragraph with its references. It has `to_latex()` and `to_bibtex()`.

        >>> ivate("re78 ~ treat + age", datasets.load("nsw")).writeup()[:51]
        'We estimate the average effect of treat on re78. Th'
        """
        self._record.require_own_fit("writeup()")
        return methods_paragraph.writeup(self._record)

    def summary(
        self,
        *,
        rows: Sequence[str] | None = None,
        labels: Mapping[str, Any] | None = None,
        title: str | None = None,
        digits: int | Sequence[int] | None = None,
        stars: bool | Sequence[float] = False,
        extra: Mapping[str, Any] | None = None,
        notes: str | Sequence[str] | bool | None = None,
        down: Down | None = None,
        beneath: Beneath | None = None,
        detail: bool = False,
        **unknown: Any,
    ) -> Table:
        """The journal table. The keywords are those of `table`.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> "2,359" in str(fit.summary(labels={"treat": "Training"}))
        True
        """
        Style.of("summary", unknown)
        return tables.of_one(
            self, Style(rows, labels, title, digits, stars, extra, notes, down, beneath, detail)
        )

    def contrast(
        self, first: Any, second: Any = None, *, term: str | None = None, level: float | None = None
    ) -> pd.DataFrame:
        """A linear combination of the estimates, in `tidy()`'s columns.

        Give two estimates for their difference, or a dict or a list of weights. An estimate is a
        quantile of the treatment (or of `term`), a term, or a tuple of a term and a quantile. A
        combination of terms is taken at each quantile.

        >>> fit = ivqte("nettfa ~ p401k | e401k + inc", datasets.load("k401k"), quantiles=[0.6, 0.9])
        >>> fit.contrast(0.9, 0.6).term.tolist()
        ['p401k at 0.9 - p401k at 0.6']
        """
        with logged() as log:
            return contrast(self._record, first, second, term, self._record.level(level), log)

    def compliers(
        self,
        variables: Any = None,
        data: Any = None,
        *,
        labels: Mapping[str, str] | None = None,
        title: str | None = None,
        digits: int | None = None,
        notes: str | Sequence[str] | bool | None = None,
    ) -> Description:
        """A table of the shares and the means of compliers, always-takers and never-takers.

        The `variables` are the covariates by default. With the fit's `data` they can be any columns
        or expressions, as for `describe`.

        >>> data = datasets.load("k401k")
        >>> "male" in str(ivate("nettfa ~ p401k | e401k + inc", data).compliers("male + age", data))
        True
        """
        style = Style(labels=labels, title=title, digits=digits, notes=notes)
        with logged() as log:
            profile = complier_profile.profile(self._record, variables, data, log)
            return descriptions.of_compliers(profile, style, log.findings)

    def augment(self) -> pd.DataFrame:
        """The propensity `score` and the `weight` of each row that was used, on the data's own index.

        An unconditional fit's weights sum to one in each treatment arm, and give that arm's
        distribution. A regression's are the sampling weights with a mean of one, times any kappa.

        >>> data = datasets.load("k401k")
        >>> data.join(ivate("nettfa ~ p401k | e401k + inc", data).augment()).columns[-2:].tolist()
        ['score', 'weight']
        """
        return complier_profile.augment(self._record)

    def band(
        self,
        level: float | None = None,
        kind: uniform.Band = "uniform",
        *,
        side: uniform.Side = "both",
        term: str | None = None,
    ) -> pd.DataFrame:
        """A confidence band for the effect: `estimate`, `lower` and `upper`, by quantile.

        Parameters
        ----------
        kind
            "uniform" covers all fitted quantiles at once. "discrete" does too, and holds with mass
            points. "weak_iv" covers each quantile, or the mean, however weak the instrument; its
            ends may be infinite, and for a mean or "ivqr" the column `set` spells out any gap.
        side
            For "uniform": "both", or "lower" or "upper" for that bound alone.
        term
            For "uniform": a coefficient other than the treatment's.

        Examples
        --------
        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=[0.25, 0.75])
        >>> fit.band(kind="discrete").columns.tolist()
        ['estimate', 'lower', 'upper']
        """
        with logged() as log:
            return uniform.band(self._record, self._record.level(level), kind, side, term, log)

    def test(self, null: uniform.Null, *, term: str | None = None) -> Test:
        """Test a hypothesis over all the fitted quantiles at once.

        `null` is "no_effect", "constant", "nonnegative" or "nonpositive"; or for a counterfactual
        fit "status_quo", that the effect equals the one in the data's own population.
        For "ivqr" and "2sls", "exogeneity" is that the treatment needs no instrument. For "2sls",
        "overidentification" is that several instruments agree.

        >>> fit = ivqte("nettfa ~ p401k | e401k + inc", datasets.load("k401k"), quantiles=[0.5, 0.75])
        >>> fit.test("constant").p_value < 0.05
        True
        """
        with logged() as log:
            return uniform.test(self._record, null, term, log)

    def diagnostics(self) -> Diagnostics:
        """The first stage, the compliers, overlap, balance and the effective sample size.

        >>> fit = ivate("nettfa ~ p401k | e401k + inc", datasets.load("k401k"))
        >>> fit.diagnostics().balance.columns.tolist()
        ['before', 'after']
        """
        with logged():
            return Diagnostics(**vars(diagnose(self._record)))

    def plot(
        self,
        kind: plotting.Kind = "effect",
        *,
        ax: Any = None,
        label: str | None = None,
        band: plotting.Shading | None = "uniform",
        level: float | None = None,
        term: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        color: Any = None,
        mean: "bool | Result" = False,
    ) -> "Axes | Any":
        """Draw the fit with matplotlib, and return the axes.

        Parameters
        ----------
        kind
            "effect" by quantile; "distributions", the two cdfs; "overlap" of the score; "balance"
            of the covariates; "coefficients" by quantile, which returns an array of axes; or
            "score", matching's effect by propensity score.
        ax, label
            Axes to draw on, and the name in their legend. Each further fit takes a new colour.
        band
            What to shade around the pointwise intervals: a kind of `band`, "pointwise" for
            nothing more, or None for the line alone.
        term, labels, color
            A coefficient other than the treatment's, or for "coefficients" a list; what to print
            for a term or a variable; and any colour that matplotlib knows.
        mean
            Add a line for the average effect: True for an unconditional fit's own, or a fit by `ivate`.

        Examples
        --------
        >>> data, quantiles = datasets.load("k401k"), [0.5, 0.7, 0.9]
        >>> ax = ivqte("nettfa ~ p401k | e401k + inc", data, quantiles=quantiles).plot(label="IV")
        >>> ivqte("nettfa ~ p401k + inc", data, quantiles=quantiles).plot(ax=ax, label="No IV") is ax
        True
        """
        level, average = self._record.level(level), mean_to_draw(mean)
        look = plotting.Look(ax, band, level, term, labels, average, label=label, colour=color)
        with logged() as log:
            return plotting.of_one(self._record, kind, look, log)

    @property
    def distributions(self) -> Distributions:
        """The distributions of Y0 and Y1 behind an unconditional fit."""
        try:
            outcomes_of(self._record)
        except IvqteError as error:
            raise guesses.NoMemberError(*error.args) from None
        return Distributions(self._record)

    def predict(self, new: Any = None) -> pd.Series | pd.DataFrame:
        """The response function at the rows of `new`, or at the rows used in the fit.

        A quantile fit gives a column for each quantile.

        >>> fit = ivqte("nettfa ~ p401k | e401k + inc", datasets.load("k401k"), "kappa", [0.5, 0.9])
        >>> fit.predict({"p401k": [0, 1], "inc": [40, 40]}).shape
        (2, 2)
        """
        with logged() as log:
            return prediction.predict(self._record, new, log)

    def margins(self, at: At = "means") -> pd.DataFrame:
        """Marginal effects in `tidy()`'s columns: a change from 0 to 1 for a binary term, and
        otherwise a derivative. Each column is its own variable, so age and its square get a row
        each; the treatment's interactions move with it.

        `at` is "means", "treated" (the means of the treated), "complier_means" (those of the
        compliers), or "compliers" (the average of every complier's own effect, or of everyone's
        when there is no instrument).

        >>> fit = ivate("pira ~ p401k | e401k + inc", datasets.load("k401k"), "kappa", link="probit")
        >>> fit.margins("treated").term.tolist()
        ['p401k', 'inc']
        """
        with logged() as log:
            return margins(self._record, at, log)

    @property
    def first_stage(self) -> "Result":
        """The treatment's equation, for "2sls", "ivqr" and "biprobit".

        >>> fit = ivate("nettfa ~ p401k | e401k", datasets.load("k401k"), "2sls")
        >>> round(float(fit.first_stage.params["e401k"]), 3)
        0.704
        """
        if self._record.first_stage is None:
            raise guesses.NoMemberError(
                "This fit has no equation for the treatment. diagnostics() gives the strength of "
                "its first stage."
            )
        return Result(self._record.first_stage)

    def effect_by_score(self, scores: Any = None) -> pd.DataFrame:
        """The average effect on the treated at each value of the propensity score, for a fit by
        matching on the score without an instrument. The default is a grid over the treated.

        >>> fit = ivate("nettfa ~ p401k + inc + age", datasets.load("k401k"), "matching")
        >>> fit.effect_by_score([0.2, 0.4]).index.tolist()
        [0.2, 0.4]
        """
        with logged():
            return score_curve.effect_by_score(self._record, scores, self._record.level(None))

    def effect_by(self, covariate: str, at: Any = None) -> pd.DataFrame:
        """The average effect at each value of one covariate, for a fit by weighting or matching.

        A category, or a number with up to ten values, gets an effect for each. Any other gets a
        smooth curve, read `at` some values or over the middle 90% of the target population.

        >>> fit = ivate("nettfa ~ p401k | e401k + inc + marr", datasets.load("k401k"))
        >>> fit.effect_by("inc", [20, 60]).estimate.is_monotonic_increasing
        True
        """
        with logged() as log:
            return covariate_curve.effect_by(self._record, covariate, at, log)

    def sensitivity(self, values: Any = None, *, progress: bool = True) -> Sensitivity:
        """How far an assumption can fail before the interval holds zero.

        With an instrument, `values` are direct effects of it on the outcome, in the outcome's units.
        Without one, they are factors by which a hidden cause may move the odds of treatment. They set
        the rows of the table, and not the breakdown point.

        >>> fit = ivate("re78 ~ treat + age + educ", datasets.load("nsw"))
        >>> list(fit.sensitivity([1, 1.5]).tidy())[2:]
        ['gamma', 'lower', 'upper', 'conf_low', 'conf_high']
        """
        return Sensitivity.of(self._record, values, progress=progress)

    def decomposition(self) -> "Result":
        """The raw `gap` between the treated and the untreated, as `composition` plus `effect`.

        Composition is the part that their different covariates explain. With `target="treated"`
        it is valued at the untreated's outcomes, as is usual. The three are the terms of a result.

        >>> fit = ivate("wage ~ black + educ + exper", datasets.load("card"), target="treated")
        >>> fit.decomposition().params.index.tolist()
        ['gap', 'composition', 'effect']
        """
        with logged() as log:
            return Result(decomposed(self._record, log))

    def _index(self) -> pd.Index:
        return frames.index(self._record.terms, self._record.quantiles)

    def _column(self, column: str, name: str) -> pd.Series:
        return pd.Series(self.tidy()[column].to_numpy(copy=True), self._index(), name=name)

    if not TYPE_CHECKING:  # so that an editor still flags a member that does not exist

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_"):
                raise AttributeError(name)
            if isinstance(member := getattr(Result, name, None), property):
                return member.fget(self)  # Python asks here after a property has refused
            ours = guesses.MEMBERS.get(name.lower())
            members = (known for known in dir(type(self)) if not known.startswith("_"))
            hint = f"Here, use {ours}." if ours else suggest(name, members)
            raise guesses.NoMemberError(f"A result has no {name!r}. {hint}")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    # The plug-in protocol of the maketables package.
    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return frames.for_maketables(self.tidy(0.95))

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.sample.roles.outcome.text

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        se_type = "cluster" if self._record.sample.clusters else "robust"
        return {"se_type": se_type, "vcov": self._record.inference.vcov.replace("auto", "analytic")}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self, key: str) -> int | str | None:
        return self.nobs if key == "N" else self.__maketables_vcov_info__.get(key)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, estimates.write(self._record))


def mean_to_draw(mean: bool | Result) -> bool | Record:
    return mean._record if isinstance(mean, Result) else arguments.flag("mean", mean)


@called_by_pickles
def restore(version: int, stored: dict[str, Any]) -> Result:
    """Open a stored result."""
    return Result(estimates.read(stored, version))
