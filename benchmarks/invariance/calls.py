"""A call as text, so that what is printed is exactly what ran."""

import inspect
from dataclasses import dataclass, field, replace

from benchmarks.invariance import data
from ivqte import attrition_bounds

# No sample's size times one of these is a whole number. If it were, a whole interval of values
# would minimise the loss, and no one of them would be the right answer.
QUANTILES = (0.2137, 0.5171, 0.8123)
BINARY = ("b", "b2")


@dataclass(frozen=True)
class Call:
    function: str
    method: str
    instrument: bool
    keywords: dict = field(default_factory=dict)  # each value is Python source
    binary: bool = False  # the outcome
    outcomes: int = 1
    treatment: str = "d"
    terms: tuple = ("x1", "C(region)")
    frame: str = "sample('smooth')"

    @property
    def name(self):
        own = "".join(f"-{value.strip(chr(39))}" for value in self.keywords.values())
        return (
            f"{self.function}-{self.method}-{'iv' if self.instrument else 'noiv'}{own}"
            + "-arms" * (self.treatment != "d")
        )

    @property
    def formula(self):
        outcomes = (BINARY if self.binary else ("y", "y2"))[: self.outcomes]
        return f"{' + '.join(outcomes)} ~ {self.treatment} {'| z ' * self.instrument}+ {' + '.join(self.terms)}"

    def given(self, **keywords):
        return replace(self, keywords=self.keywords | keywords)

    def without(self, keyword):
        return replace(self, keywords={k: v for k, v in self.keywords.items() if k != keyword})

    def on(self, template):
        return replace(self, frame=template.format(self.frame))

    def __str__(self):
        quantiles = f", {list(QUANTILES)}" * (self.function == "ivqte")
        keywords = "".join(f", {name}={value}" for name, value in self.keywords.items())
        return (
            f"{self.function}({self.formula!r}, {self.frame}, {self.method!r}{quantiles}{keywords})"
        )

    def data(self):
        return eval(self.frame, vars(data))

    def fit(self):
        return eval(f"{str(self)[:-1]}, progress=False)", vars(data))

    def bounds(self):
        """The attrition bounds on the same effect, with those of the keywords that they take."""
        taken = inspect.signature(attrition_bounds).parameters
        keywords = {k: eval(v, vars(data)) for k, v in self.keywords.items() if k in taken}
        keywords.pop("vcov", None)
        quantiles = QUANTILES if self.function == "ivqte" else None
        return attrition_bounds(self.formula, self.data(), quantiles, **keywords).tidy()


METHODS = [
    *(
        Call(function, method, instrument)
        for function in ("ivqte", "ivate")
        for method in ("kappa", "weighting", "matching")
        for instrument in (True, False)
    ),
    Call("ivqte", "weighting", False, treatment="arm"),
    Call("ivate", "matching", False, treatment="arm"),
    Call("ivqte", "counterfactual", False),
    Call("ivate", "counterfactual", False),
    Call("ivqte", "ivqr", True),
    Call("ivqte", "qr", False),
    Call("ivqte", "rif", False),
    Call("ivate", "2sls", True),
    Call("ivate", "ols", False),
    Call("ivate", "biprobit", True, binary=True),
]
