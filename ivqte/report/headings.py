"""The headings of each fit, in tiers: outcome, group, name or method, and number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from ivqte.derived.sides import method_name
from ivqte.report.cells import MEAN
from ivqte.report.fitted import Model
from ivqte.report.panels import Key
from ivqte.report.style import Style

OUTCOME, GROUP, METHOD = "Outcome", "Group", "Method"
_NAME, _NUMBER = "Name", "Number"
Tiers: TypeAlias = dict[str, list[str]]  # by tier, the heading of each fit in a panel


@dataclass(frozen=True)
class Heading:
    outer: tuple[str, ...]  # the outcome and the group, which several fits may share
    inner: tuple[str, ...]  # the name or the method, and the number
    is_users: bool = False  # whether the user named it

    @property
    def path(self) -> tuple[str, ...]:
        return (*self.outer, *self.inner)


@dataclass(frozen=True)
class Headings:
    by_panel: dict[str, list[Heading]]
    as_rows: dict[str, Tiers]  # by panel, the tiers that are not the same in every panel
    name_outcomes: bool  # whether they say which outcome each fit has


def of(panels: Mapping[str, Sequence[Model]], style: Style) -> Headings:
    """A tier stands only if it tells some fits apart."""
    tiers = {panel: _tiers(models, style) for panel, models in panels.items()}
    needed = _needed(panels, tiers)
    first, shares_columns = next(iter(tiers.values())), style.down != "fits"
    moved = [
        tier
        for tier in needed
        if tier in (OUTCOME, GROUP, METHOD)
        and shares_columns
        and any(own[tier] != first[tier] for own in tiers.values())
    ]

    def heading(own: Tiers, j: int, model: Model) -> Heading:
        outer, inner = (
            tuple(own[tier][j] for tier in part if tier in needed and tier not in moved)
            for part in ((OUTCOME, GROUP), (_NAME, METHOD, _NUMBER))
        )
        return Heading(outer, inner, bool(model.name) and not isinstance(model.name, Key))

    return Headings(
        {
            p: [heading(tiers[p], *each) for each in enumerate(models)]
            for p, models in panels.items()
        },
        {panel: {tier: own[tier] for tier in moved} for panel, own in tiers.items()},
        OUTCOME in needed
        or all(_has_outcome(p, m) for p, models in panels.items() for m in models),
    )


def _tiers(models: Sequence[Model], style: Style) -> Tiers:
    methods = [method_name(model.record) if model.record else "" for model in models]
    return {
        OUTCOME: [style.label(model.outcome) for model in models],
        GROUP: [style.name(model.group) for model in models],
        _NAME: [style.name(model.name) for model in models],
        METHOD: [name[:1].upper() + name[1:] for name in methods],
        _NUMBER: [style.name(f"({j})") for j in range(1, len(models) + 1)],
    }


def _has_outcome(panel: str, model: Model) -> bool:
    """Whether the name of the fit or of its panel is its outcome."""
    keys = (key for key in (panel, model.name) if isinstance(key, Key))
    is_part = any(value is None for key in keys for _, value in key.parts)
    return is_part or model.outcome in (panel, model.name)


def _needed(panels: Mapping[str, Sequence[Model]], tiers: Mapping[str, Tiers]) -> list[str]:
    def varies(tier: str) -> bool:
        return any(len(set(own[tier])) > 1 for own in tiers.values())

    names = [own[_NAME] for own in tiers.values()]
    is_named = all(map(all, names))
    names_suffice = is_named and all(len(set(own)) == len(own) for own in names)
    outcomes = [outcome for own in tiers.values() for outcome in own[OUTCOME]]
    distinct = list(dict.fromkeys(filter(None, outcomes)))
    # The subtitle lists the outcomes in order, which is enough if each panel or each name has its own.
    is_listed = all(own[OUTCOME] == distinct for own in tiers.values()) and names_suffice
    is_listed |= not varies(OUTCOME) and len(distinct) == len(panels)
    is_said = all(_has_outcome(panel, model) for panel in panels for model in panels[panel])
    has_quantiles = any(MEAN not in model.entries for own in panels.values() for model in own)
    paths = [list(zip(own[OUTCOME], own[GROUP], own[_NAME], strict=True)) for own in tiers.values()]
    headings_suffice = is_named and all(len(set(own)) == len(own) for own in paths)
    needs = {
        OUTCOME: len(distinct) > 1 and not (is_listed or is_said),
        GROUP: varies(GROUP) and not names_suffice,
        _NAME: is_named,
        METHOD: varies(METHOD) and not is_named,
        _NUMBER: not (names_suffice or (has_quantiles and headings_suffice)),
    }
    return [tier for tier, is_needed in needs.items() if is_needed]
