"""Our spelling of what users of Stata, R, statsmodels and pyfixest will try first."""

import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any

from ivqte.base.storable import called_by_pickles
from ivqte.errors import IvqteError, suggest


def _by_guess(pairs: dict[str, str]) -> dict[str, str]:
    """From "guess guess ...": our spelling, to one entry for each guess."""
    return {guess.lower(): ours for guesses, ours in pairs.items() for guess in guesses.split()}


_IN_THE_FORMULA = 'the formula, as in "y ~ d | z + x"'
KEYWORDS = _by_guess(
    {
        "tau taus q qs probs percentiles": "quantiles=",
        "split fsplit groupby group over bysort": "by=",
        "vce cov_type se robust se_type cov_kwds cov_config": "vcov=, and for clusters cluster=",
        "clustervar cluster_var groups": "cluster=",
        "w pw pweight aw aweight sample_weight var_weights": "weights=",
        "fw fweight freq freq_weights": "frequency=",
        "fe fixef fixed_effects entity_effects time_effects strata stratum blocks block": "absorb=",
        "reps nboot n_boot b r biters iters bootstrap boot": 'draws=, with vcov="bootstrap"',
        "alpha alp conf_level conf confidence ci cilevel": "level=, such as 0.95",
        "random_state rng": "seed=",
        "cores ncores ncpus n_cores parallel": "n_jobs=",
        "verbose": "progress=",
        "estimator model": "method=",
        "estimand atet att": 'target="treated"',
        "pscore ps phat pscore_model tmodel": "propensity=",
        "omodel outcome_model": "adjust=",
        "query where if_ condition": "subset=",
        "df fml dataframe": "the formula first and the data second",
        "instrument instruments iv endog exog covariates controls xformla continuous dummy unordered": _IN_THE_FORMULA,
        "family": "link=",
        "positive": 'projection="series"',
        "aai": 'method="kappa"',
    }
)
_ROBUST = 'vcov="robust" for the usual robust errors, or "auto", which also corrects small samples'
_UNEQUAL = 'vcov="robust": no error here assumes equal variances'
_CLUSTER = 'cluster="column"'
_VALUES = {
    "vcov": _by_guess(
        {
            "HC0 HC1 hetero white sandwich ker nid kernel": _ROBUST,
            "HC2 CR2": 'vcov="auto", which makes that correction where it matters',
            "HC3 CR3 CRV3 jack": 'vcov="jackknife"',
            "cluster clustered CRV1 CR1 CR0 twoway": _CLUSTER,
            "iid nonrobust unadjusted classical ols homoskedastic": _UNEQUAL,
            "boot bs": 'vcov="bootstrap"',
        }
    ),
    "method": _by_guess(
        {
            "ipw firpo fm unconditional": 'method="weighting"',
            "aipw ipwra dr": 'method="weighting" with adjust=',
            "aai abadie larf conditional": 'method="kappa"',
            "psm psmatch kernel": 'method="matching"',
            "iv tsls ivreg ivregress": 'ivate(..., method="2sls")',
            "rq qreg quantreg br fn": 'ivqte(..., method="qr")',
            "lm reg regress feols": 'ivate(..., method="ols")',
            "ivqregress iqr smooth ch sivqr": 'ivqte(..., method="ivqr")',
            "probit logit": 'ivate(..., method="kappa") with link=',
        }
    ),
    "null": _by_guess(
        {
            "heterogeneity homogeneity heterogeneous homogeneous equal equality location_shift": '"constant"',
            "zero no_effects significance joint none": '"no_effect"',
            "positive dominance": '"nonnegative"',
            "negative": '"nonpositive"',
            "endogeneity hausman wu_hausman durbin": '"exogeneity"',
            "sargan hansen j overid": '"overidentification"',
        }
    ),
    "kind": _by_guess(
        {
            "propensity pscore ps scores support common_support": '"overlap"',
            "love smd": '"balance"',
            "cdf cdfs": '"distributions"',
            "qte": '"effect"',
        }
    ),
    "target": _by_guess(
        {
            "att atet qtt qtet latt": 'target="treated"',
            "atu atc": 'target="untreated"',
            "ate qte late": 'target="all"',
        }
    ),
}
MEMBERS = _by_guess(
    {
        "bse stderr std_err std_error standard_errors": "std_errors, or se()",
        "coefficients coefs coef_ b beta estimates estimate": "params, or coef()",
        "tvalues tstats tstat zvalues": "tidy().statistic",
        "pvalue p_values p_value pval": "pvalues",
        "ci conf_ints confidence_interval": "conf_int()",
        "vcov cov_params V": "cov",
        "N n n_obs": "nobs",
        "fittedvalues fitted_values fitted resid residuals resids": "predict()",
        "lincom t_test linear_combination": "contrast()",
        "wald_test f_test": "test(), or contrast()",
        "get_margeff marginal_effects": "margins()",
        "sargan j_stat wooldridge_overid overid": 'test("overidentification")',
        "wu_hausman durbin wooldridge_regression": 'test("exogeneity")',
        "to_latex as_latex to_html to_markdown to_csv save": "summary(), which has it",
        "summary2 summarize": "summary()",
        "etable esttab": "table(fit, ...)",
        "coefplot iplot": "plot()",
        "fit": "the result as it is: the call has already fitted it",
        "fml": "formula",
    }
)
OF_ROWS = _by_guess(
    {
        "control_mean baseline mean": '"Y0"',
        "n nobs": '"Observations"',
        "r² r-squared r_squared": '"R2"',
        "first-stage_f first_stage_f f-statistic": '"F"',
        "fe": '"Fixed effects"',
    }
)
OF_TABLES = _by_guess(
    {
        "keep drop order coef_order": "rows=",
        "coef_map coef_rename varlabels dict rename covariate_labels": "labels=",
        "caption": "title=",
        "note addnotes": "notes=",
        "add_rows add_lines custom_stats stats": "extra=",
        "fmt float_format precision decimals": "digits=",
        "star signif_code": "stars=",
        "transpose": 'down="fits" or down="quantiles"',
        "output file file_name type": "save(path) on the table",
        "label": "to_latex(label=) on the table",
    }
)


class NoMemberError(IvqteError, AttributeError):
    """So that `hasattr` still works."""

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_error, ("member", *self.args), vars(self)


class NoKeywordError(IvqteError, TypeError):
    """As Python's own error for an unknown keyword is a TypeError."""

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_error, ("keyword", *self.args), vars(self)


@called_by_pickles
def restore_error(kind: str, *args: Any) -> Any:
    """Open a stored error whose class is not public."""
    return {"member": NoMemberError, "keyword": NoKeywordError}[kind](*args)


def refuse_foreign(keyword: str, value: object) -> None:
    """Raise if the value is another program's name for one of ours."""
    if keyword == "vcov" and (isinstance(value, dict) or str(value).startswith(("~", "cluster "))):
        raise IvqteError(f"vcov={value!r} is not known. Here, use {_CLUSTER}.")
    if isinstance(value, str) and (ours := _VALUES[keyword].get(value.lower())):
        raise IvqteError(f"{keyword}={value!r} is not known. Here, use {ours}.")


def refuse_keywords(caller: Callable[..., object], unknown: Collection[str]) -> None:
    """Raise for the first of the keywords that a public function does not have."""
    parameters = inspect.signature(caller).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]
    for name in unknown:
        ours = KEYWORDS.get(name.lower(), f"{name}=")
        if ours == "absorb=" and "by" in known and "absorb" not in known:
            ours = "by= to compare within the levels of a factor, or ivate() with absorb="
        raise no_keyword(
            caller.__name__, name, known, ours if ours.split("=")[0] in known else None
        )


def no_keyword(caller: str, name: str, known: Iterable[str], ours: str | None) -> NoKeywordError:
    """`ours` is what this package calls the keyword, if it is another package's."""
    hint = f"Here, use {ours}." if ours else suggest(name, known)
    return NoKeywordError(f"{caller}() has no keyword {name!r}. {hint}")
