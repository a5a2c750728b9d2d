"""Several fits as a table or a figure takes them: by panel, and within a panel by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from ivqte.errors import IvqteError

Panels: TypeAlias = dict[str, dict[str, Any]]  # a lone panel has no name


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


def of_groups(by: Sequence[str], fits: Iterable[tuple[tuple[Any, ...], Any]]) -> Panels:
    """Each fit comes with its key: any outcome, and then the value of each variable in `by`.

    A group is named as in "sex = 1", which `labels=` can replace. With groups, each outcome is a panel.
    """
    panels: Panels = {}
    for key, fit in fits:
        start = len(key) - len(by)
        outcome = Key.of((name, None) for name in key[:start])
        group = Key.of(zip(by, map(_spelled, key[start:]), strict=True))
        panel, name = (outcome, group) if group else (group, outcome)
        panels.setdefault(panel, {})[name] = fit
    return panels


def _spelled(value: Any) -> str:
    """In full, so that no two groups get one name."""
    return str(value).removesuffix(".0" if isinstance(value, float) else " 00:00:00")


def of_argument(given: Any) -> Panels:
    """What `table()` was given. The fits of one call have `_panels` of their own."""
    if hasattr(given, "_panels"):
        return dict(given._panels)
    members = given.values() if isinstance(given, Mapping) else ()
    if any(isinstance(member, Mapping | list | tuple) for member in members):
        return {str(name): _by_name(panel) for name, panel in given.items()}
    return {"": _by_name(given)}


def _by_name(fits: Any) -> dict[str, Any]:
    if hasattr(fits, "_panels"):
        return {
            Key.of(panel.parts + name.parts): fit
            for panel, members in fits._panels.items()
            for name, fit in members.items()
        }
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"({number})": fit for number, fit in enumerate(listed, 1)}
    if not fits:
        raise IvqteError("table() got no fits. Pass results of ivqte() or ivate().")
    return {str(name): fit for name, fit in fits.items()}
