"""What attrition bounds and a sensitivity analysis assume, for a table's note and for `writeup()`."""

from collections.abc import Iterator

from ivqte.derived.sensitivity import DELTA
from ivqte.errors import counted, in_words
from ivqte.estimators.unconditional.attrition import Trimming
from ivqte.formula.syntax import spell
from ivqte.record.record import Record


def _rates(trimming: Trimming) -> str:
    whose = "The compliers' response" if trimming.design.instruments else "The response"
    text = f"{whose} rate is {trimming.rates[0]:.1%} without treatment and {trimming.rates[1]:.1%} with it"
    if trimming.kept == 1:
        return f"{text}, so nothing is trimmed."
    arm = "treated" if trimming.trimmed else "untreated"
    return f"{text}, so {1 - trimming.kept:.1%} of the {arm} respondents are trimmed."


def _controls(record: Record) -> list[str]:
    roles = record.sample.roles
    return [name.replace("`", "") for name in spell(roles.covariates)] + [
        roles.absorbed_names
    ] * bool(roles.absorbed)


def _errors(record: Record) -> str:
    clusters = in_words(f"{count:,}" for count in record.sample.clusters or [0])
    return f"allow for {clusters} clusters" if record.sample.clusters else "are robust"


def attrition_note(trimming: Trimming, record: Record) -> Iterator[str]:
    whom = "compliers" if record.sample.instruments else "those"
    size = counted(record.sample.size, "observation")
    yield f"Lee's bounds, for {whom} who would respond with or without treatment, on {size}."
    yield _rates(trimming)
    if controls := _controls(record):
        yield f"The arms are reweighted for {in_words(controls)}."
    yield f"The standard errors in parentheses {_errors(record)}. The interval is Imbens and Manski's."
    if record.sample.weighted:
        yield "Sampling weights are used."


def of_attrition(trimming: Trimming, record: Record) -> Iterator[str]:
    roles, instruments, controls = record.sample.roles, record.sample.instruments, _controls(record)
    what = "mean" if record.quantiles is None else "quantiles"
    whom = "the compliers" if instruments else "the people"
    yield f"We bound the effect of {roles.treatment.text} on the {what} of {roles.outcome.text} as in @lee2009,"
    yield f"on {counted(record.sample.size, 'observation')} that include those whose outcome is missing."
    yield f"The bounds are for {whom} whose outcome would be seen with or without the treatment."
    given = f" given {in_words(controls)}" if controls else ""
    yield f"We assume that {(instruments or [roles.treatment.text])[0]} is as good as randomly assigned{given},"
    yield "and that the treatment moves everyone's response in the same direction, if at all."
    if instruments:
        yield "We also assume that nobody defies the instrument,"
        yield "and that it affects the outcome and the response through the treatment alone."
    yield _rates(trimming)
    if controls:
        yield "The covariates only reweight the arms, so the bounds are valid but not sharp."
    else:
        yield (
            "The bounds are sharp given the compliers' two distributions."
            if instruments
            else "The bounds are sharp."
        )
    yield f"The standard errors {_errors(record)}."
    yield "They include the estimation of the weights and of the share that is trimmed."
    yield "The confidence interval is for the effect itself, as in @imbens2004."


def of_sensitivity(kind: str, reading: str) -> Iterator[str]:
    if kind == DELTA:
        yield "We relax the exclusion restriction as in @conley2012, and let the instrument move the outcome directly."
        yield "We take that direct effect to be the same for everyone, and keep the other assumptions."
        yield "Each value of it then identifies the effect, so these are estimates and not worst-case bounds."
    else:
        yield "We relax unconfoundedness with the model of @tan2006."
        yield "In it, a hidden cause may multiply or divide each person's odds of treatment by up to a given factor."
        yield "We bound the weighting estimate over all such odds, as in @zhao2019."
        yield "As @dorn2023 show, these bounds are valid but not sharp."
        yield "The confidence interval is that of @imbens2004, and includes the estimation of the propensity score."
    yield reading
