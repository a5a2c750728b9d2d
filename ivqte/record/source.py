"""The call that made a result, as Python text."""

from dataclasses import dataclass, replace

from ivqte.base.parts import Part

_Pairs = tuple[tuple[str, str], ...]
_SUBSET = "subset"


@dataclass(frozen=True)
class Source(Part):
    is_mean: bool
    formula: str
    arguments: _Pairs  # each keyword, and its value as text
    supplied: _Pairs  # the variables that the text uses besides `data`, and what each is
    rules: tuple[str, ...]  # what a fixed rule still works out from the data

    def with_subset(self, condition: str | None, group: str = "") -> "Source":
        """With this text for `subset=`, or with None, a variable to supply for the `group`'s rows."""
        arguments = dict(self.arguments) | {_SUBSET: condition or _SUBSET}
        supplied = [pair for pair in self.supplied if pair[0] != _SUBSET]
        supplied += [] if condition else [(_SUBSET, f"true for the rows that were used{group}")]
        return replace(self, arguments=tuple(arguments.items()), supplied=tuple(supplied))

    def anonymous(self) -> "Source":
        """A condition on the rows may quote their cells, so it becomes a variable."""
        return self.with_subset(None) if _SUBSET in dict(self.arguments) else self

    def __str__(self) -> str:
        lines = [f"{self.formula},", "data,"]
        lines += [f"{keyword}={value}," for keyword, value in self.arguments]
        lines += [f"# Supply {name}: {what}." for name, what in self.supplied]
        lines += [f"# {rule}" for rule in self.rules]
        body = "\n".join(lines).replace("\n", "\n    ")
        return f"{'ivate' if self.is_mean else 'ivqte'}(\n    {body}\n)"
