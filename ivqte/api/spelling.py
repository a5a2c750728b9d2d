"""Write a call out as text, with the choices that the data made in place of each "auto"."""

import json
import numbers
import re
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ivqte.api.call import Call
from ivqte.design.data import Design
from ivqte.estimators import options
from ivqte.estimators.estimates import Estimator
from ivqte.first_step import models
from ivqte.first_step.models import Auto, Kernel, Known, Learner, Series, Splines
from ivqte.first_step.scores.crump import CRUMP
from ivqte.first_step.scores.specification_search import Enlarged
from ivqte.first_step.terms.added import as_logit
from ivqte.formula import absorbing
from ivqte.record.source import Source

_FIRST_STEPS = (models.Logit, models.Probit, models.Balancing, Series, Kernel, Known, Learner)
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_NAME = re.compile(r"(@?)(?<![\w.])([^\W\d]\w*)(?!\w|\s*=[^=])")  # and no attribute or keyword
_NOT_CODE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_MOST_LISTED = 20  # a longer list is a column of data
_WHAT = {
    "weights": "the sampling weights",
    "cluster": "each row's cluster",
    "subset": "true for the rows that were used",
    "frequency": "each row's frequency",
    "id": "each row's id",
    "counterfactual": "this fit's counterfactual rows, or the function that makes them",
    "estimator": "the classifier, with its random_state",
    "score": "the known propensity scores",
}


@dataclass
class _Writer:
    """Turns values into text, and remembers those that only a variable can stand for."""

    supplied: dict[str, str] = field(default_factory=dict)

    def text(self, name: str, value: Any) -> str:
        if type(value) in _FIRST_STEPS:
            return self._first_step(value)
        if (text := literal(value)) is not None:
            return text
        self.supplied[name] = _WHAT.get(name, f"the value of {name}=")
        return name

    def _first_step(self, model: Any) -> str:
        arguments = []
        for each in fields(model):
            value = getattr(model, each.name)
            if each.name == "added" and value:
                terms = "".join(f"    {literal(term)},\n" for term in value)
                arguments.append(f"added=[\n{terms}]")
            elif each.name == "column_or_number":
                arguments.append(self.text("score", value))
            elif each.name == "estimator":
                arguments.append(self.text("estimator", value))
            elif value != each.default:
                arguments.append(f"{each.name}={self.text(each.name, value)}")
        return f"{type(model).__name__}({', '.join(arguments)})"


def literal(value: Any) -> str | None:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if value is None or isinstance(value, int):
        return repr(value)
    if isinstance(value, numbers.Real):
        return repr(float(value)) if np.isfinite(float(value)) else None
    if isinstance(value, list | tuple) and len(value) <= _MOST_LISTED:
        items = [literal(item) for item in value]
        listed = ", ".join(filter(None, items))
        if None not in items:
            return f"({listed})" if isinstance(value, tuple) and value[1:] else f"[{listed}]"
    return None


def source(
    call: Call, resolved: Estimator | None, design: Design, columns: Collection[str]
) -> Source:
    """`resolved` is the estimator with what each "auto" came to, and `columns` are the data's."""
    writer, roles, sampling = _Writer(), design.roles, call.sampling
    formula = call.formula
    if _DOT.search(formula):  # the columns of another frame may differ
        formula = roles.written
        sampling = replace(sampling, absorb=absorbing.written(roles.absorbed) or None)
    settings = _settings(call, resolved, design)
    of_rows = {k: value for k, value in vars(sampling).items() if value is not None}
    of_errors = {k: value for k, value in vars(call.inference).items() if value is not None}
    arguments = {"method": writer.text("method", call.chosen[0])}
    if call.quantiles is not None:
        arguments["quantiles"] = repr(call.quantiles.tolist())
        of_rows |= {} if call.ties == "keep" else {"ties": call.ties}
    arguments |= {k: writer.text(k, v) for k, v in (settings | of_rows | of_errors).items()}
    writer.supplied |= dict.fromkeys(_borrowed(call, settings, columns), "the call uses it")
    text = writer.text("formula", formula)
    return Source(
        call.quantiles is None,
        text,
        tuple(arguments.items()),
        tuple(writer.supplied.items()),
        _rules(settings),
    )


def _borrowed(call: Call, settings: dict[str, Any], columns: Collection[str]) -> list[str]:
    """The caller's own variables and functions that the call's expressions name."""
    texts = [call.formula, call.sampling.subset, *absorbing.texts(call.sampling.absorb)]
    texts += [settings.get("adjust"), *(getattr(step, "terms", None) for step in settings.values())]
    code = " ".join(_NOT_CODE.sub(" ", text) for text in texts if isinstance(text, str))
    return [
        name
        for sign, name in dict.fromkeys(_NAME.findall(code))
        if name in call.scope and (sign or name not in columns) and name not in ("np", "pd")
    ]


def _settings(call: Call, resolved: Estimator | None, design: Design) -> dict[str, Any]:
    """The method's own keywords: those that were given, and the first steps that it then used."""
    estimator = call.chosen[1]
    settings = {keyword: getattr(estimator, keyword) for keyword in call.keywords}
    if settings.get("convention"):  # it fixes the first steps itself
        return {k: v for k, v in settings.items() if not isinstance(v, Auto)}
    taken = options.keywords(type(estimator), instrumented=design.instruments is not None)
    if isinstance(score := getattr(resolved, "propensity", None), Enlarged):
        settings["propensity"] = as_logit(score.specification)
    if "trim" in taken and "propensity" in settings:
        settings["trim"] = vars(estimator)["trim"]
    if "smoother" in taken:
        smoother = getattr(resolved, "smoother", Auto())
        by_name = "splines" if isinstance(smoother, Splines) else Kernel()
        settings["smoother"] = by_name if isinstance(smoother, Auto) else smoother
    if "projection" in taken and (projection := getattr(estimator, "projection", None)):
        settings["projection"] = projection
    return {k: settings[k] for k in taken if k in settings and not isinstance(settings[k], Auto)}


def _rules(settings: dict[str, Any]) -> tuple[str, ...]:
    """What no keyword can fix, because it differs between arms or folds."""
    rules = ["Crump's rule sets the cut."] if settings.get("trim") == CRUMP else []
    for keyword in ("propensity", "projection", "smoother"):
        step = settings.get(keyword)
        if isinstance(step, Series) and step.terms is None:
            rules.append(f"Cross-validation sets the order of the {keyword}'s series.")
        elif isinstance(step, Kernel) and not step.is_fixed:
            rules.append(f"The {keyword}'s bandwidth follows its documented rule.")
        elif step == "splines":
            rules.append("The splines and products follow their documented rule.")
    return tuple(rules)
