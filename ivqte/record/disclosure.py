"""What `without_data()` takes out of a result's findings. docs/storage.md says what remains."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ivqte.base.findings import OMITTED, Finding, without_quotes

# A dummy's level, as in C(firm)[T.Acme]. A bare number there counts the columns of a spline.
_LEVEL = re.compile(r"(?<=[\w)`])\[(?!\d+\])[^\[\]]*\]")


def without_cells(
    finding: Finding, shown: Sequence[str], levels: Mapping[str, Sequence[Any]]
) -> Finding:
    """The finding without what it quotes from the data, and without the names of the levels that
    are not among the `shown` terms. `levels` has each factor's."""
    table = " ".join(shown)

    def hidden(text: str) -> str:
        # The known levels go first, as one may be a number or hold brackets itself.
        for factor, labels in levels.items():
            for level in labels if f"{factor}[" in text else ():
                for name in (f"{factor}[{level}]", f"{factor}[T.{level}]"):
                    text = text if name in table else text.replace(name, f"{factor}[{OMITTED}]")
        return _LEVEL.sub(lambda m: m[0] if m[0] in table else f"[{OMITTED}]", text)

    bare = without_quotes(finding)
    return replace(bare, statement=hidden(bare.statement), remedy=hidden(bare.remedy))
