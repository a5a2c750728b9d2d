"""The sentences of `writeup()`: estimand, assumptions, first step, sample and standard errors."""

import json
import re
from collections.abc import Iterable, Iterator

from ivqte.errors import counted, in_words
from ivqte.formula import absorbing
from ivqte.formula.syntax import Term, spell
from ivqte.record.record import Record
from ivqte.report import score_in_words
from ivqte.report.writeup import Writeup

# A word in the notes on the first step, and the sentence that credits its source.
_CREDITS = {
    "logit that balances": "The balancing score is that of @imai2014.",
    " folds": "The score is cross-fitted and enters an orthogonal moment, as in @chernozhukov2018.",
}


def writeup(record: Record) -> Writeup:
    parts = (_estimand, _assumptions, _first_step, _sample, _errors, _cautions)
    return Writeup(" ".join(sentence for part in parts for sentence in part(record)))


def _names(terms: Iterable[Term]) -> list[str]:
    return [name.replace("`", "") for name in spell(tuple(terms))]


def _notes(record: Record, *kinds: str) -> list[str]:
    return [each.statement for each in record.findings if each.kind in kinds and not each.warns]


def _estimand(record: Record) -> Iterator[str]:
    roles = record.sample.roles
    (outcome,), treatment = (
        _names([(roles.outcome,)]),
        in_words(_names([(roles.treatment,), *roles.further])),
    )
    effect = f"the average effect of {treatment} on {outcome}"
    if record.quantiles is not None:
        is_conditional = record.method in ("qr", "ivqr", "kappa")
        which = in_words(f"{tau:g}" for tau in record.quantiles)
        effect = (
            f"the effect of {treatment} on the {which} quantile{'s' * (len(record.quantiles) > 1)} of "
            f"the {'conditional' if is_conditional else 'unconditional'} distribution of {outcome}"
        )
    elif record.method in ("ols", "2sls", "kappa", "biprobit"):
        effect = f"the effect of {treatment} on the conditional mean of {outcome}"
    yield f"We estimate {effect}{_population(record)}."
    yield from (
        note for note in _notes(record, "coding") if record.has_several_arms and " arms" in note
    )
    yield f"The estimator is {_estimator(record)}."
    if interactions := [term for term in roles.interactions if term not in roles.further]:
        yield f"The effect varies through {in_words(_names(interactions))}."
    if roles.covariates:
        yield f"We control for {in_words(_names(roles.covariates))}."
    if roles.absorbed:
        effects = (" × ".join(absorbing.title(term)) for term in roles.absorbed)
        yield f"We include fixed effects for {in_words(effects)}."


def _is_for_compliers(record: Record) -> bool:
    methods = ("weighting", "matching", "kappa")
    return bool(record.sample.roles.instruments) and record.method in methods


def _population(record: Record) -> str:
    arm = "" if record.population == "all" else f"{record.population} "
    if _is_for_compliers(record):
        return f" for the {arm}compliers, whose treatment follows the instrument"
    whom = f" for the {arm.strip()}" if arm else ""
    return whom + " in a counterfactual population" * ("Counterfactual" in record.title)


def _estimator(record: Record) -> str:
    instrumented, of_mean = bool(record.sample.roles.instruments), record.quantiles is None
    if record.method == "weighting":
        papers = (("firpo2007", "hirano2003"), ("frolich2013", "frolich2007"))
        kind = "doubly robust " * ("doubly robust" in record.subject)
        paper = "cattaneo2010" if record.has_several_arms else papers[instrumented][of_mean]
        return f"{kind}inverse probability weighting, following @{paper}"
    if record.method == "kappa" and of_mean:
        loss = record.subject.rpartition("by ")[2].lower()
        shape = "linear" if record.link == "identity" else str(record.link).replace("_", " ")
        return f"{loss} with a {shape} response function" + ", following @abadie2003" * instrumented
    if record.method == "kappa" and instrumented:
        if "Melly" in record.subject:
            return "quantile regression with the weights of @frolich2013"
        return "kappa-weighted quantile regression, following @abadie2002"
    matched = record.subject.rpartition("by matching")[2]
    return {
        "matching": f"kernel matching{matched}, following @heckman1998",
        "counterfactual": "imputation of both potential outcomes, following @hsu2022",
        "kappa": "the linear quantile regression of @koenker1978",
        "qr": "the linear quantile regression of @koenker1978",
        "ivqr": "the instrumental quantile regression of @chernozhukov2005, with its equations "
        "smoothed as in @kaplan2017",
        "rif": "the recentred influence function regression of @firpo2009",
        "2sls": "two-stage least squares",
        "ols": "ordinary least squares",
        "biprobit": "a bivariate probit, fitted by maximum likelihood, as in @heckman1978",
    }.get(record.method, record.subject[0].lower() + record.subject[1:])


def _assumptions(record: Record) -> Iterator[str]:
    roles, method = record.sample.roles, record.method
    is_conditional = bool(roles.controls) or _score_varies(record)
    given = (
        " given the controls" if roles.controls else " given the propensity score" * is_conditional
    )
    treatment = in_words(_names([(roles.treatment,), *roles.further]))
    if not roles.instruments:
        yield f"A causal reading requires that {treatment} be as good as randomly assigned{given}."
    else:
        yield (
            f"We instrument {treatment} with {in_words(_names(roles.instruments))}, which we assume to be "
            f"as good as randomly assigned{given}, to move the treatment, and to affect the outcome "
            "through the treatment alone."
        )
    if _is_for_compliers(record):
        yield "We also assume monotonicity, so that nobody defies the instrument, as in @imbens1994."
    if is_conditional and (
        method in ("weighting", "matching", "counterfactual") or _is_for_compliers(record)
    ):
        arms = "values of the instrument" if roles.instruments else "treatment states"
        which = "Every arm" if record.has_several_arms else f"Both {arms}"
        yield f"{which} must be possible for everyone to whom the estimate refers."
    if "Counterfactual" in record.title:
        yield "The potential outcomes must depend on the controls in the same way in both populations."
    if method == "ivqr":
        yield "A person's rank must have the same distribution with and without treatment."
    if method == "2sls":
        yield (
            "If the effect varies, the coefficient is a weighted average of the compliers' effects "
            "only under monotonicity, as in @imbens1994, and with sufficiently flexible controls."
        )
    if method == "biprobit":
        yield "The errors of the two equations are taken to be jointly normal."
    if method == "rif":
        yield "A coefficient is the effect of a small shift in its regressor's distribution."
    if method in ("ols", "qr", "ivqr", "kappa", "rif") and roles.controls:
        yield "The equation is taken to have the right functional form."


def _score_varies(record: Record) -> bool:
    if (model := score_in_words.as_noted(record)).startswith("known"):
        given = dict(record.source.arguments).get("propensity", "") if record.source else ""
        return not given.startswith("Known(0.")
    return bool(model) and not model.startswith("constant")


def _first_step(record: Record) -> Iterator[str]:
    # What was fitted comes before the reasons for it.
    notes = _notes(record, "score", "smoother", "projection", "method")
    if score_in_words.as_noted(record):
        yield from _score(record)
    for note in sorted(notes, key=lambda note: _as_sentence(note) == note):
        if not note.startswith(score_in_words.NOTE):
            yield _as_sentence(note)
        yield from (credit for word, credit in _CREDITS.items() if word in note)


def _score(record: Record) -> Iterator[str]:
    name = "each arm of " * record.has_several_arms + score_in_words.assignment(record)
    score = f"The propensity score, which is the conditional probability of {name},"
    if score_in_words.is_constant(record):
        yield f"The probability of {name} is estimated by its share of the sample."
    elif score_in_words.as_noted(record).startswith("known"):
        yield f"{score} is known by design."
    else:
        yield f"{score} is estimated by {score_in_words.estimator(record)}."
    if score_in_words.is_recalibrated(record):
        yield "The data reject the logistic link, so a second logit estimates it as a spline in the rank of the index."


def _as_sentence(note: str) -> str:
    """A table's note leaves out the verb that a paragraph needs."""
    for start, full in (
        ("Crump, Hotz, Imbens and Mitnik's rule", "The rule of @crump2009"),
        ("Weights projected", "The weights are projected"),
        ("Weights adjusted", "The weights are adjusted"),
        ("Outcomes adjusted", "The outcomes are adjusted"),
        ("Adjusted by", "The estimates are adjusted by"),
        ("Smoother on", "The outcomes are smoothed on"),
        ("Linear distribution regression", "The outcomes are imputed by a distribution regression"),
        ("Density ratio log-linear", "The density ratio is log-linear"),
    ):
        if note.startswith(start):
            return full + note.removeprefix(start).replace(" set to zero", " replaced by zero")
    return note


def _sample(record: Record) -> Iterator[str]:
    sample = record.sample
    weights = ", with sampling weights" if sample.weighted else ""
    yield f"The estimation sample has {counted(sample.size, 'observation')}{weights}."
    if condition := dict(record.source.arguments if record.source else ()).get("subset"):
        which = "a subgroup" if condition == "subset" else f"those with {json.loads(condition)}"
        yield f"It is restricted to {which}, and so is the population."
    for finding in record.findings:
        if finding.kind == "dropped_rows" or (finding.kind == "support" and not finding.warns):
            yield _as_loss(finding.statement)


def _as_loss(note: str) -> str:
    """From "3 rows with ... dropped." to "We drop 3 rows with ...", and likewise for trimming."""
    if not (match := re.match(r"(\d[\d,]* rows?\b.*?) (dropped|trimmed)\b(.*)", note)):
        return f"In all, {note}" if note[0].isdigit() else note
    rest = match[3].replace(", and the score refitted", " and refit the score")
    verb = "drop" if match[2] == "dropped" else "trim"
    return f"We {verb} {match[1]}{rest.replace('That is', 'Those left out are')}"


def _errors(record: Record) -> Iterator[str]:
    sample, rule = record.sample, record.inference.rule
    kind = f"come from the {rule.name}" if rule.refits else "are robust to heteroskedasticity"
    if record.method in ("ols", "2sls") and not (rule.refits or sample.clusters):
        kind += ", as in @white1980"
    if sample.clusters:
        names = [name for name in sample.cluster_names if not name.endswith("=")]
        by = f" by {in_words(names)}" if len(names) == len(sample.clusters) else ""
        kind += f" and are clustered{by} ({in_words(f'{n:,}' for n in sample.clusters)} clusters)"
        kind += ", as in @cameron2011" * (len(sample.clusters) == 2)
    yield f"Standard errors {kind}."
    if sample.estimated_score:
        yield "They account for the estimation of the propensity score."
    for note in _notes(record, "errors"):
        note = note.replace("refitting every step", "refitting the chosen specification")
        yield f"We use {note}" if note[0].isdigit() else note
    if record.ties:
        yield "Where a quantile falls on tied outcomes, we report an interval that allows for the ties."


def _cautions(record: Record) -> Iterator[str]:
    doubts = [
        f.statement for f in record.findings if f.warns and f.kind not in ("dropped_rows", "coding")
    ]
    if doubts:
        yield "The diagnostics give reason for caution."
    yield from doubts
