"""The articles that a methods paragraph may cite."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Article:
    authors: str  # as BibTeX lists them
    year: int
    title: str
    journal: str
    volume: int
    pages: str

    @property
    def cited(self) -> str:
        *first, last = (name.partition(",")[0] for name in self.authors.split(" and "))
        if len(first) > 2:
            return f"{first[0]} et al. ({self.year})"
        return f"{', '.join(first)}{' and ' * bool(first)}{last} ({self.year})"

    def __str__(self) -> str:
        where = f"{self.journal} {self.volume}, {self.pages.replace('-', '–')}"
        authors = self.authors.replace(" and ", ", ", max(self.authors.count(" and ") - 1, 0))
        return f"{authors} ({self.year}). {self.title}. {where}."


_ECONOMETRICA, _JOE = "Econometrica", "Journal of Econometrics"
_JBES = "Journal of Business & Economic Statistics"

# fmt: off
ARTICLES = {
    "conley2012": Article(
        "Conley, Timothy G. and Hansen, Christian B. and Rossi, Peter E.", 2012,
        "Plausibly exogenous", "Review of Economics and Statistics", 94, "260-272",
    ),
    "dorn2023": Article(
        "Dorn, Jacob and Guo, Kevin", 2023,
        "Sharp sensitivity analysis for inverse propensity weighting via quantile balancing",
        "Journal of the American Statistical Association", 118, "2645-2657",
    ),
    "imbens2004": Article(
        "Imbens, Guido W. and Manski, Charles F.", 2004,
        "Confidence intervals for partially identified parameters", _ECONOMETRICA, 72, "1845-1857",
    ),
    "lee2009": Article(
        "Lee, David S.", 2009,
        "Training, wages, and sample selection: estimating sharp bounds on treatment effects",
        "Review of Economic Studies", 76, "1071-1102",
    ),
    "tan2006": Article(
        "Tan, Zhiqiang", 2006, "A distributional approach for causal inference using propensity scores",
        "Journal of the American Statistical Association", 101, "1619-1637",
    ),
    "zhao2019": Article(
        "Zhao, Qingyuan and Small, Dylan S. and Bhattacharya, Bhaswar B.", 2019,
        "Sensitivity analysis for inverse probability weighting estimators via the percentile bootstrap",
        "Journal of the Royal Statistical Society, Series B", 81, "735-761",
    ),
    "cattaneo2010": Article(
        "Cattaneo, Matias D.", 2010,
        "Efficient semiparametric estimation of multi-valued treatment effects under ignorability",
        _JOE, 155, "138-154",
    ),
    "abadie2002": Article(
        "Abadie, A. and Angrist, J. and Imbens, G.", 2002,
        "Instrumental Variables Estimates of the Effect of Subsidized Training on the Quantiles of "
        "Trainee Earnings", _ECONOMETRICA, 70, "91-117"),
    "abadie2003": Article(
        "Abadie, A.", 2003,
        "Semiparametric Instrumental Variable Estimation of Treatment Response Models",
        _JOE, 113, "231-263"),
    "cameron2011": Article(
        "Cameron, A. C. and Gelbach, J. B. and Miller, D. L.", 2011,
        "Robust Inference with Multiway Clustering", _JBES, 29, "238-249"),
    "chernozhukov2005": Article(
        "Chernozhukov, V. and Hansen, C.", 2005,
        "An IV Model of Quantile Treatment Effects", _ECONOMETRICA, 73, "245-261"),
    "chernozhukov2018": Article(
        "Chernozhukov, V. and Chetverikov, D. and Demirer, M. and Duflo, E. and Hansen, C. and "
        "Newey, W. and Robins, J.", 2018,
        "Double/Debiased Machine Learning for Treatment and Structural Parameters",
        "The Econometrics Journal", 21, "C1-C68"),
    "crump2009": Article(
        "Crump, R. K. and Hotz, V. J. and Imbens, G. W. and Mitnik, O. A.", 2009,
        "Dealing with Limited Overlap in Estimation of Average Treatment Effects",
        "Biometrika", 96, "187-199"),
    "firpo2007": Article(
        "Firpo, S.", 2007, "Efficient Semiparametric Estimation of Quantile Treatment Effects",
        _ECONOMETRICA, 75, "259-276"),
    "firpo2009": Article(
        "Firpo, S. and Fortin, N. M. and Lemieux, T.", 2009,
        "Unconditional Quantile Regressions", _ECONOMETRICA, 77, "953-973"),
    "frolich2007": Article(
        "Frölich, M.", 2007,
        "Nonparametric IV Estimation of Local Average Treatment Effects with Covariates",
        _JOE, 139, "35-75"),
    "frolich2013": Article(
        "Frölich, M. and Melly, B.", 2013,
        "Unconditional Quantile Treatment Effects Under Endogeneity", _JBES, 31, "346-357"),
    "heckman1978": Article(
        "Heckman, J. J.", 1978, "Dummy Endogenous Variables in a Simultaneous Equation System",
        _ECONOMETRICA, 46, "931-959"),
    "heckman1998": Article(
        "Heckman, J. J. and Ichimura, H. and Todd, P.", 1998,
        "Matching as an Econometric Evaluation Estimator", "Review of Economic Studies", 65, "261-294"),
    "hirano2003": Article(
        "Hirano, K. and Imbens, G. W. and Ridder, G.", 2003,
        "Efficient Estimation of Average Treatment Effects Using the Estimated Propensity Score",
        _ECONOMETRICA, 71, "1161-1189"),
    "hsu2022": Article(
        "Hsu, Y.-C. and Lai, T.-C. and Lieli, R. P.", 2022,
        "Counterfactual Treatment Effects: Estimation and Inference", _JBES, 40, "240-255"),
    "imai2014": Article(
        "Imai, K. and Ratkovic, M.", 2014, "Covariate Balancing Propensity Score",
        "Journal of the Royal Statistical Society, Series B", 76, "243-263"),
    "imbens1994": Article(
        "Imbens, G. W. and Angrist, J. D.", 1994,
        "Identification and Estimation of Local Average Treatment Effects",
        _ECONOMETRICA, 62, "467-475"),
    "kaplan2017": Article(
        "Kaplan, D. M. and Sun, Y.", 2017,
        "Smoothed Estimating Equations for Instrumental Variables Quantile Regression",
        "Econometric Theory", 33, "105-157"),
    "koenker1978": Article(
        "Koenker, R. and Bassett, G.", 1978, "Regression Quantiles", _ECONOMETRICA, 46, "33-50"),
    "white1980": Article(
        "White, H.", 1980,
        "A Heteroskedasticity-Consistent Covariance Matrix Estimator and a Direct Test for "
        "Heteroskedasticity", _ECONOMETRICA, 48, "817-838"),
}
# fmt: on
