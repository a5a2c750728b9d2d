"""Read a saved table back as a person would: lines of cells, each with the places that it covers."""

import csv
import re
from itertools import accumulate, groupby, pairwise
from xml.etree import ElementTree

import docx
import openpyxl


def _placed(cells):
    """From pairs of a text and its span."""
    ends = pairwise(accumulate((span for _, span in cells), initial=0))
    return [(text.strip(), range(*each)) for (text, _), each in zip(cells, ends, strict=True)]


def _text(path):
    """A heading covers the rule beneath it. The rows' labels are at place 0."""
    lines, found = path.read_text().splitlines(), []
    for line, below in pairwise(lines):
        rules = [range(*m.span()) for m in re.finditer("-+", below)] if below[:1] == " " else []
        rules = rules if set(below) <= set(" -") else []
        cells = [(m[0], range(*m.span())) for m in re.finditer(r"\S+(?: \S+)*", line)]
        cells = [(t, next((rule for rule in rules if at.start in rule), at)) for t, at in cells]
        is_labelled = cells and cells[0][1].start <= 2
        found.append([(cells.pop(0)[0] if is_labelled else "", range(1)), *cells])
    return found


def _latex(path):
    source = re.sub(r"\\hphantom\{(?:[^{}]|\{[^{}]*\})*\}", "", path.read_text())
    lines = []
    for line in re.findall(r"^(.*) \\\\$", source, re.M):
        wide = (re.match(r"\s*\\multicolumn\{(\d+)\}(.*)|(.*)", cell) for cell in line.split("&"))
        cells = [(m[2] or m[3], int(m[1] or 1)) for m in wide]
        lines.append(_placed([(re.sub(r"\\[a-z]+|[{}$]", "", t), span) for t, span in cells]))
    return lines


def _html(path):
    root = ElementTree.fromstring(path.read_text().split("\n", 2)[2])
    return [
        _placed([("".join(cell.itertext()), int(cell.get("colspan", 1))) for cell in row])
        for row in root.iter("tr")
    ]


def _markdown(path):
    rows = re.findall(r"^\|(.*)\|$", path.read_text().replace("\\", ""), re.M)
    return [_placed([(cell, 1) for cell in row.split("|")]) for row in rows]


def _csv(path):
    rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
    return [_placed([(cell.lstrip("'"), 1) for cell in row]) for row in rows]


def _word(path):
    rows = docx.Document(path).tables[0].rows
    lines = ([cell for cell, _ in groupby(row.cells)] for row in rows)  # a merged cell repeats
    return [_placed([(cell.text, cell.grid_span) for cell in line]) for line in lines]


def _excel(path):
    sheet = openpyxl.load_workbook(path).active
    ends = {(each.min_row, each.min_col): each.max_col for each in sheet.merged_cells.ranges}

    def shown(cell):
        if isinstance(cell.value, int | float):
            return ("({:.0f})" if "(" in cell.number_format else "{:.0f}").format(cell.value)
        return cell.value or ""

    return [
        [(shown(c), range(c.column - 1, ends.get((c.row, c.column), c.column))) for c in row]
        for row in sheet.rows
    ]


READERS = {
    "txt": _text,
    "tex": _latex,
    "html": _html,
    "md": _markdown,
    "csv": _csv,
    "docx": _word,
    "xlsx": _excel,
}


def nearest(lines, row, places, pattern):
    """What matches in the row's own label, or else in the first heading on the way up."""
    if found := re.search(pattern, lines[row][0][0]):
        return found[0]
    for label, *cells in reversed(lines[:row]):
        over = [text for text, at in cells if set(at) & set(places)]
        is_heading = not any(text for text, _ in cells)
        if found := re.search(pattern, label[0] if is_heading else " ".join(over)):
            return found[0]
    return None
