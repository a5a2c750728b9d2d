"""Several fits as a table or a figure takes them: by panel, and within a panel by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from ivqte.errors import IvqteError
from ivqte.record.record import group_value

Grouped: TypeAlias = dict[str, dict[str, Any]]  # the fits of one call; a lone panel has no name


class Key(str):
    """The name of one of several fits. Its `parts` are an outcome, or variables with their values."""

    parts: tuple[tuple[str, str | None], ...]

    @staticmethod
    def of(parts: Iterable[tuple[str, str | None]]) -> "Key":
        parts = tuple(parts)
        texts = (name if value is None else f"{name} = {value}" for name, value in parts)
        key = Key(", ".join(texts))
        key.parts = parts
        return key


class Member(NamedTuple):
    name: str  # blank if it is only to be numbered
    fit: Any
    group: Key | None = None  # of by=, where the fit itself is not to be asked


Panels: TypeAlias = dict[str, list[Member]]


def of_groups(by: Sequence[str], fits: Iterable[tuple[tuple[Any, ...], Any]]) -> Grouped:
    """Each fit comes with its key: any outcome, and then the value of each variable in `by`.

    A group is named as in "sex = 1", which `labels=` can replace. With groups, each outcome is a panel.
    """
    panels: Grouped = {}
    for key, fit in fits:
        start = len(key) - len(by)
        outcome = Key.of((name, None) for name in key[:start])
        group = Key.of(zip(by, map(group_value, key[start:]), strict=True))
        panel, name = (outcome, group) if group else (group, outcome)
        panels.setdefault(panel, {})[name] = fit
    return panels


def of_argument(given: Any, *, regroups: bool, crosses: bool) -> Panels:
    """What `table()` was given. The fits of one call have `_panels` of their own. If it `regroups`,
    those of several calls are sorted by outcome and group. If it `crosses`, a dict of them is one panel."""
    if hasattr(given, "_panels"):
        return {panel: _named(fits) for panel, fits in given._panels.items()}
    members = given.values() if isinstance(given, Mapping) else ()
    nested = [member for member in members if isinstance(member, Mapping | list | tuple)]
    if nested and not (crosses and all(hasattr(member, "_panels") for member in nested)):
        return {str(name): _members(panel, regroups=regroups) for name, panel in given.items()}
    return {"": _members(given, regroups=regroups)}


def _named(fits: Mapping[str, Any]) -> list[Member]:
    return [Member(name, fit, Key.of(())) for name, fit in fits.items()]


def _by_key(fits: Any) -> dict[Any, Any]:
    return {
        Key.of(panel.parts + name.parts): fit
        for panel, members in fits._panels.items()
        for name, fit in members.items()
    }


def _members(fits: Any, *, regroups: bool) -> list[Member]:
    if hasattr(fits, "_panels"):
        return _named(_by_key(fits))
    if isinstance(fits, Mapping):
        named = [(str(name), fit) for name, fit in fits.items()]
    else:
        named = [("", fit) for fit in (fits if isinstance(fits, list | tuple) else [fits])]
    if not named:
        raise IvqteError("table() got no fits. Pass results of ivqte() or ivate().")
    if not any(hasattr(fit, "_panels") for _, fit in named):
        return [Member(name, fit) for name, fit in named]
    members = []
    for name, fit in named:
        for key, each in _by_key(fit).items() if hasattr(fit, "_panels") else [(None, fit)]:
            group = key and Key.of(part for part in key.parts if part[1] is not None)
            members.append(Member(name, each, group))
    return _by_outcome_and_group(members) if regroups else members


def _by_outcome_and_group(members: list[Member]) -> list[Member]:
    """Each outcome's fits together, and within those each group's, in the order that they first come."""
    records = [getattr(member.fit, "_record", None) for member in members]
    outcomes = [record and record.sample.roles.outcome.text for record in records]
    groups = [member.group or "" for member in members]
    places = [(outcomes.index(o), groups.index(g)) for o, g in zip(outcomes, groups, strict=True)]
    return [members[j] for j in sorted(range(len(members)), key=places.__getitem__)]
