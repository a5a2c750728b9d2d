"""The table that the user holds."""

import importlib.util
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ivqte.base import arguments
from ivqte.base.storable import Storable
from ivqte.errors import IvqteError, listing
from ivqte.files import writing
from ivqte.report import excel, html, latex, markdown, text, word
from ivqte.report.layout import Layout

FORMATS = {
    "text": text.render,
    "latex": latex.render,
    "html": html.render,
    "markdown": markdown.render,
    "csv": markdown.render_csv,
}
_FILES = {"word": (word.render, "docx"), "excel": (excel.render, "openpyxl")}
_EXTENSIONS = {
    ".txt": "text",
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
    ".md": "markdown",
    ".csv": "csv",
    ".docx": "word",
    ".xlsx": "excel",
}


@dataclass(frozen=True, repr=False)
class Table(Storable, stored_as="Table"):
    """A journal table. It prints as text, shows as HTML in a notebook, and converts or saves.

    On the screen each warning has its remedy. An export mentions the warning briefly, and names its
    terms with no Python.

    >>> summary = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75).summary()
    >>> summary.to_latex().splitlines()[0]
    '\\\\begin{table}[htbp]'
    """

    _layout: Layout
    _screen: Layout | None = None

    def to_latex(self, label: str | None = None, *, tabular: bool = False) -> str:
        """A `table` environment with aligned decimals. It needs booktabs. A long table takes one for each page.

        `label` is for references. `tabular` gives that environment alone, with no title or notes.
        """
        is_valid = isinstance(label, str) and re.fullmatch(r"[\w:./-]+", label, re.ASCII)
        if not (label is None or is_valid):
            raise IvqteError(
                f'label={label!r} cannot be a LaTeX label. Write, say, label="tab:effects".'
            )
        if arguments.flag("tabular", tabular) and label:
            raise IvqteError(
                "A bare tabular has no number to label. Put the label in your own table."
            )
        return latex.tabular(self._layout) if tabular else latex.render(self._layout, label)

    def to_html(self) -> str:
        """A `<table>` that takes its colours from the page."""
        return html.render(self._layout)

    def to_markdown(self) -> str:
        """A pipe table, with the title above and the notes below."""
        return markdown.render(self._layout)

    def to_csv(self) -> str:
        """The printed cells, for a spreadsheet. For the numbers themselves use `tidy()`."""
        return markdown.render_csv(self._layout)

    def save(
        self, path: str | os.PathLike[str], label: str | None = None, *, tabular: bool = False
    ) -> None:
        """Write the table in the format of the extension: .txt, .tex, .html, .md, .csv, .docx or
        .xlsx. The keywords are those of `to_latex`. A file that was read as data is never overwritten,
        and if the save fails, any old file stays whole."""
        kind = format_of(Path(path))
        if kind != "latex" and (label is not None or tabular):
            raise IvqteError(
                f"label= and tabular= are for LaTeX, and {Path(path).name} would ignore them."
            )

        def content() -> bytes:
            if kind in _FILES:
                return _file(kind, self._layout)
            source = FORMATS[kind](self._layout)
            if kind == "latex":
                source = self.to_latex(label, tabular=tabular)
            elif kind == "html":
                source = f'<!DOCTYPE html>\n<meta charset="utf-8">\n{source}'
            # The byte-order mark tells Excel the encoding.
            return (source.rstrip("\n") + "\n").encode("utf-8-sig" if kind == "csv" else "utf-8")

        writing.write(path, content)

    def __repr__(self) -> str:
        return text.render((self._screen or self._layout).on_screen())

    def _repr_html_(self) -> str:
        return html.render((self._screen or self._layout).on_screen())


@dataclass(frozen=True, repr=False)
class Description(Table, stored_as="Description", has_frames=True):
    """A table of means, with its numbers.

    >>> describe(datasets.load("nsw"), "age", by="treat").tidy()["count"].tolist()
    [445, 185, 260, 445]
    """

    _numbers: pd.DataFrame = field(kw_only=True)
    _tests: pd.DataFrame | None = field(default=None, kw_only=True)

    def tidy(self) -> pd.DataFrame:
        """A row for each variable and group. In the group "Diff.", `mean` is the difference."""
        return self._numbers.copy()

    def tests(self) -> pd.DataFrame:
        """Each group's difference from the first, with its standardised size and its test. In the group
        "all" is the test that no group differs, and in the variable "Joint test" that for all variables.

        >>> tests = describe(datasets.load("nsw"), "age + educ", by="treat").tests()
        >>> tests[["variable", "group", "p_value"]].round(2).tail(3)
             variable group  p_value
        2        educ     1     0.15
        3        educ   all     0.15
        4  Joint test   all     0.19
        """
        if self._tests is None:
            raise IvqteError(
                "This table holds no tests. Make one with describe(data, variables, by=)."
            )
        return self._tests.copy()


def _file(kind: str, layout: Layout) -> bytes:
    render, library = _FILES[kind]
    if importlib.util.find_spec(library) is None:
        raise IvqteError(
            f'That format needs a further library. Install it: pip install "ivqte[{kind}]".'
        )
    return render(layout)


def format_of(path: Path) -> str:
    if path.suffix.lower() not in _EXTENSIONS:
        raise IvqteError(
            f"The extension of {path.name!r} names no table format. Use {listing(_EXTENSIONS)}."
        )
    return _EXTENSIONS[path.suffix.lower()]
