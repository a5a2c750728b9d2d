"""The table that the user holds."""

import os
from dataclasses import dataclass
from pathlib import Path

from ivqte.errors import IvqteError, listing
from ivqte.report import html, latex, markdown, text
from ivqte.report.layout import Layout

FORMATS = {
    "text": text.render,
    "latex": latex.render,
    "html": html.render,
    "markdown": markdown.render,
    "csv": markdown.render_csv,
}
_EXTENSIONS = {
    ".txt": "text",
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
    ".md": "markdown",
    ".csv": "csv",
}


@dataclass(frozen=True, repr=False)
class Table:
    """A journal table. It prints as text, shows as HTML in a notebook, and converts or saves.

    On the screen each warning has its remedy. An export has the warning alone.

    >>> summary = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75).summary()
    >>> summary.to_latex().splitlines()[0]
    '\\\\begin{table}[htbp]'
    """

    _layout: Layout

    def to_latex(self) -> str:
        """A `table` environment with aligned decimals. The preamble needs booktabs."""
        return latex.render(self._layout)

    def to_html(self) -> str:
        """A `<table>` that takes its colours from the page."""
        return html.render(self._layout)

    def to_markdown(self) -> str:
        """A pipe table, with the title above and the notes below."""
        return markdown.render(self._layout)

    def to_csv(self) -> str:
        """The printed cells, for a spreadsheet. For the numbers themselves use `tidy()`."""
        return markdown.render_csv(self._layout)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table in the format of the extension: .txt, .tex, .html, .md or .csv."""
        path = Path(path).expanduser()
        kind = format_of(path)
        content = FORMATS[kind](self._layout)
        if kind == "html":
            content = f'<!DOCTYPE html>\n<meta charset="utf-8">\n{content}'
        try:
            encoding = "utf-8-sig" if kind == "csv" else "utf-8"  # the mark tells Excel
            path.write_text(content.rstrip("\n") + "\n", encoding=encoding)
        except OSError as error:
            raise IvqteError(
                f"{path} cannot be written: {error.strerror}. Choose a folder that exists and is "
                "writable."
            ) from error

    def __repr__(self) -> str:
        return text.render(self._layout.on_screen())

    def _repr_html_(self) -> str:
        return html.render(self._layout.on_screen())


def format_of(path: Path) -> str:
    if path.suffix.lower() not in _EXTENSIONS:
        raise IvqteError(
            f"The extension of {path.name!r} names no table format. Use {listing(_EXTENSIONS)}."
        )
    return _EXTENSIONS[path.suffix.lower()]
