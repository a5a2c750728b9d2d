"""MkDocs hooks that add the README, the notebooks and the reference to the pages of docs/.

The Markdown is written to read well in the repository, so its links are moved here. Equations become
MathML, which needs no script.
"""

import html
import posixpath
import re
from base64 import b64decode
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import ivqte

ROOT = Path(__file__).parents[1]
FROM_THE_ROOT = ("README.md", "data/README.md")
RETURNED = (
    "results.result.Result",
    "results.several.Fits",
    "results.distributions.Distributions",
    "results.diagnostics.Diagnostics",
    "inference.process.Test",
    "report.table.Table",
    "report.table.Description",
)


def on_files(files, config):
    made = {name: (ROOT / name).read_text(encoding="utf-8") for name in FROM_THE_ROOT}
    made |= {
        "reference.md": _reference(),
        "site.css": Path(__file__).with_suffix(".css").read_text(),
    }
    for path in sorted((ROOT / "vignettes").glob("*.ipynb")):
        made |= _notebook(path)
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def _reference():
    def entry(name):
        own = getattr(ivqte, name)
        return f"::: {own.__name__}" if name == "datasets" else f"::: {own.__module__}.{name}"

    names = sorted(
        ivqte.__all__, key=lambda name: (name != "ivqte", name != "ivate", name[0].isupper())
    )
    return "\n\n".join(
        ["# Reference", *map(entry, names), *(f"::: ivqte.{each}" for each in RETURNED)]
    )


def _notebook(path):
    """Its page, with the outputs that are stored in it, and its figures."""
    parts, made = [], {}
    for cell in nbformat.read(path, 4).cells:
        parts.append(
            cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        )
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{path.stem}_{len(made)}.png"
                made[f"vignettes/{name}"] = b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({name})")
            elif "text/html" in data:  # a class keeps the theme's own style off the table
                table = re.sub(
                    r"<table(?![^>]*class=)", '<table class="journal"', data["text/html"]
                )
                parts.append(f'<div class="output">{table}</div>')
            else:
                parts.append(f"```text\n{data['text/plain']}\n```")
    return made | {f"vignettes/{path.stem}.md": "\n\n".join(parts)}


def on_page_markdown(markdown, page, config, files):
    own = page.file.src_uri
    source = posixpath.dirname(own if page.file.generated_by else f"docs/{own}")

    def moved(link):
        target = posixpath.normpath(posixpath.join(source, link["path"]))
        if not (ROOT / target).exists():
            if page.file.generated_by and files.get_file_from_path(target):
                return link[0]
            raise PluginError(f"{own} links to {target}, which does not exist.")
        on_site = target.removeprefix("docs/").replace(".ipynb", ".md")
        if not files.get_file_from_path(on_site):  # source code, or the licence
            return link["text"]
        return f"[{link['text']}]({posixpath.relpath(on_site, posixpath.dirname(own) or '.')}{link['anchor']})"

    markdown = re.sub(
        r"\[(?P<text>[^\[\]]*)\]\((?!http)(?P<path>[^)#\s]+)(?P<anchor>[^)\s]*)\)", moved, markdown
    )
    # In a table's code, GitHub needs a bar escaped and Python-Markdown does not.
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), markdown)


def on_page_content(content, **_):
    def mathml(found):
        display = "block" if found[1] == "div" else "inline"
        return f'<{found[1]} class="arithmatex">{convert(html.unescape(found[2]), display=display)}</{found[1]}>'

    return re.sub(
        r'(?s)<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', mathml, content
    )
