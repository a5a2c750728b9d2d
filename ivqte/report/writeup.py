"""A methods paragraph with its references, as text, LaTeX and BibTeX."""

import re
from typing import Any

from ivqte.base.storable import Storable
from ivqte.report.latex import escape
from ivqte.report.references import ARTICLES

_CITATION = re.compile(rf"@({'|'.join(ARTICLES)})\b")


class Writeup(Storable, str, stored_as="Writeup"):
    """A string that holds the paragraph and then its references."""

    _draft: str  # the paragraph, with @key for each citation

    def __new__(cls, draft: str) -> "Writeup":
        paragraph = _CITATION.sub(lambda match: ARTICLES[match[1]].cited, draft)
        references = (str(ARTICLES[key]) for key in _keys(draft))
        writeup = super().__new__(cls, "\n".join([paragraph, "", "References", *references]))
        writeup._draft = draft
        return writeup

    def to_text(self) -> str:
        """The paragraph and its references, as a plain string."""
        return str(self)

    def to_latex(self) -> str:
        r"""The paragraph, which cites with natbib's \citet."""
        words = _CITATION.split(self._draft)
        words[1::2] = (rf"\citet{{{key}}}" for key in words[1::2])
        words[::2] = (re.sub(r"\S+", lambda word: escape(word[0]), part) for part in words[::2])
        return "".join(words)

    def to_bibtex(self) -> str:
        """An entry for each article that `to_latex` cites."""
        return "\n".join(map(_entry, _keys(self._draft)))

    def __repr__(self) -> str:
        return str(self)

    def _stored(self) -> dict[str, Any]:
        return {"draft": self._draft}

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> "Writeup":
        return cls(stored["draft"])


def _keys(draft: str) -> list[str]:
    return sorted(set(_CITATION.findall(draft)))


def _entry(key: str) -> str:
    article = ARTICLES[key]
    values = {
        "author": article.authors.replace("ö", r"{\"o}"),
        "title": f"{{{escape(article.title)}}}",  # the braces keep its capitals
        "journal": escape(article.journal),
        "year": article.year,
        "volume": article.volume,
        "pages": article.pages.replace("-", "--"),
    }
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in values.items())
    return f"@article{{{key},\n{lines}}}\n"
