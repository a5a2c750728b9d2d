"""Forty calls as a user would first type them, and what each warns of.

python -m benchmarks.ordinary

It needs R with AER. A warning is for a reason to doubt a number, so most of these should have none.
"""

import warnings

from benchmarks.public import aer
from ivqte import IvqteWarning, datasets, ivate, ivqte

LALONDE = "age + educ + black + hisp + marr + nodegree + re74 + re75"
# Each is run by ivate and by ivqte, with the two methods or else with the default.
ANALYSES = [
    ("k401k", "nettfa ~ p401k | e401k + inc + age + marr + fsize", {}),
    ("k401k", "nettfa ~ p401k | e401k + inc + age + marr + fsize", {}, "2sls", "ivqr"),
    ("nsw", f"re78 ~ treat + {LALONDE}", {}),
    ("nsw", "re78 ~ treat + age + educ", {}, "ols", "qr"),
    ("card", "lwage ~ I(educ > 12) | nearc4 + age + black + smsa66 + south66", {}),
    ("card", "lwage ~ black + educ + exper + expersq + smsa + south", {}, "ols", "qr"),
    ("CPS1985", "log(wage) ~ union + education + experience + gender", {}),
    ("CPS1988", "log(wage) ~ smsa + education + experience + ethnicity + region", {}),
    ("CPSSW9204", "earnings ~ I(degree == 'bachelor') + age + gender + year", {}),
    ("CollegeDistance", "score ~ fcollege + gender + ethnicity + income + urban", {}),
    ("CollegeDistance", "score ~ urban + gender + distance + tuition", {}, "matching", "matching"),
    ("CreditCard", "income ~ owner + age + dependents + selfemp", {}),
    ("Fertility2", "work ~ morekids | I(gender1 == gender2) + age + afam + hispanic", {}),
    ("HousePrices", "price ~ aircon + lotsize + bedrooms + bathrooms + stories", {}),
    ("NMES1988", "visits ~ insurance + age + gender + school + chronic", {}),
    ("PSID1982", "log(wage) ~ union + education + experience + gender + south", {}),
    ("PSID7682", "log(wage) ~ union + education + experience + gender", {"cluster": "id"}),
    ("STAR", "readk ~ I(stark == 'small') + gender + lunchk", {"cluster": "schoolidk"}),
    ("STAR", "mathk ~ I(stark == 'small')", {"absorb": "schoolidk"}, "ols", "qr"),
    ("TeachingRatings", "eval ~ tenure + beauty + gender + age", {"cluster": "prof"}),
]


def fits():
    for name, formula, keywords, *methods in ANALYSES:
        data = datasets.load(name) if name.islower() else aer(name)
        for call, method in zip((ivate, ivqte), methods or ["auto"] * 2, strict=True):
            fit = call(formula, data, method, progress=False, **keywords)
            yield f"{call.__name__}, {method}, {name}", fit


def main():
    warnings.simplefilter("ignore", IvqteWarning)
    warned = []
    for name, fit in fits():
        warned.append(bool(fit.warnings))
        for finding in fit.findings:
            if finding.warns:
                print(f"{name}: [{finding.kind}] {finding}")
    print(f"{sum(warned)} of {len(warned)} calls warn.")


if __name__ == "__main__":
    main()
