"""The command line: fit a formula, or replicate a paper."""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from ivqte import IvqteError, IvqteWarning, __version__, datasets, ivate, ivqte
from ivqte.api import dispatch
from ivqte.base.progress import reporting
from ivqte.errors import choice, listing, suggest
from ivqte.files import writing
from ivqte.files.intake import File
from ivqte.replicate import PAPERS
from ivqte.report import figures
from ivqte.report.table import FORMATS, format_of
from ivqte.results.several import Fits


def _number_or_word(text: str) -> float | str:
    return text if text.isalpha() else float(text)


# Options that go on as the keyword of the same name, each with what argparse needs to know of it.
_OF_THE_FIT: dict[str, dict[str, Any]] = {
    "by": {"metavar": "COLUMN", "action": "append", "help": "a fit for each group"},
    "absorb": {"metavar": "COLUMNS", "help": 'fixed effects, such as "firm + year"'},
    "weights": {"metavar": "COLUMN", "help": "sampling weights"},
    "cluster": {"metavar": "COLUMN", "help": 'cluster ids, or "a + b" for two ways'},
    "id": {"metavar": "COLUMN", "help": "names each person, to pair rows with the counterfactual"},
    "frequency": {"metavar": "COLUMN", "help": "how many identical rows each stands for"},
    "ties": {"help": "keep (the default), or interpolate for a rounded outcome"},
    "subset": {"metavar": "CONDITION", "help": 'such as "age > 30"'},
    "target": {"help": "all (the default), treated or untreated"},
    "trim": {"type": _number_or_word, "help": "a number, or crump"},
    "adjust": {"metavar": "TERMS", "help": 'for doubly robust weighting, such as "x1 + x2"'},
    "convention": {"help": "stata, for the estimates of Stata's ivqte"},
    "propensity": {"help": "auto (the default), logit, probit, balancing, series or kernel"},
    "match_on": {"help": 'propensity (the default), covariates, or "propensity + x"'},
    "projection": {"help": "series or kernel, to make the weights nonnegative"},
    "balanced": {"action": "store_true", "help": "with kappa: Frölich and Melly's weights"},
    "link": {"help": "with --mean --method kappa: identity, probit, logit or random_probit"},
    "vcov": {"help": "auto (the default), analytic, jackknife or bootstrap"},
    "draws": {"type": int, "help": "bootstrap or multiplier draws"},
    "level": {"type": float, "help": "of the plot's bands; the default is 0.95"},
    "seed": {"type": int},
    "n_jobs": {"type": int, "help": "workers for the bootstrap or the jackknife"},
}
_OF_THE_TABLE: dict[str, dict[str, Any]] = {
    "rows": {
        "nargs": "+",
        "metavar": "TERM",
        "help": "terms, and rows such as Y0, F or Observations",
    },
    "down": {"help": "what runs down the rows: terms, quantiles or fits"},
    "beneath": {"help": "what stands under each estimate: se, interval or p"},
    "detail": {"action": "store_true", "help": "print every note and warning in full"},
    "title": {},
    "digits": {"type": int},
    "stars": {"action": "store_true", "help": "for significance"},
}
_OF_THE_FILE: dict[str, dict[str, Any]] = {
    "encoding": {},
    "sep": {"type": lambda text: "\t" if text == r"\t" else text},
    "decimal": {},
    "header": {"type": int},
    "sheet": {},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise IvqteError(f"{message}. See {self.prog} --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # A name that the terminal cannot show must not end the run.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if arguments[:1] == ["replicate"]:
                _replicate(arguments[1:])
            else:
                _fit(arguments)
        sys.stdout.flush()
    except (IvqteError, MemoryError) as error:
        _say("error", str(error) or "The machine ran out of memory. Use fewer rows or terms.")
        return 2
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    except BrokenPipeError:  # the reader has gone, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0


def _say(kind: str, message: object) -> None:
    print(f"ivqte: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _fit_parser() -> _Parser:
    parser = _Parser(
        prog="ivqte",
        description="Estimate quantile or average treatment effects, and print their table.",
        epilog=f"To reproduce a paper: ivqte replicate {{{','.join(PAPERS)}}}",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("formula", help='such as "y ~ d | z + x"; it is run as Python code')
    add("data", help=f"a file that read_data takes, or one of {listing(datasets.names())}")
    add("--version", action="version", version=__version__)

    add = parser.add_argument_group("the fit").add_argument
    add("--method", default="auto", help=f"{listing(dispatch.METHODS)}; the default is weighting")
    add("--quantiles", nargs="+", metavar="Q", help="such as 0.25 0.5; the default is the deciles")
    add("--mean", action="store_true", help="the average effect instead")
    add("--bandwidth", nargs="+", help="with ivqr: a number, or one for each quantile")
    add("--counterfactual", metavar="FILE", help="the covariates of another population")
    _add_keywords(add, _OF_THE_FIT)

    add = parser.add_argument_group("the table and the figure").add_argument
    add("--format", help=f"of the printed table: {listing(FORMATS)}")
    add("--output", metavar="FILE", help="save instead: .tex, .docx, .xlsx, .html, .md, .csv, .txt")
    _add_keywords(add, _OF_THE_TABLE)
    add("--no-notes", dest="notes", action="store_const", const=False)
    add("--label", help="of a LaTeX table")
    add("--tabular", action="store_true", help="the bare LaTeX tabular")
    add("--plot", metavar="FILE", help="save the effect's figure, as .png, .pdf or .svg")

    add = parser.add_argument_group("as for read_data, when the file is ambiguous").add_argument
    _add_keywords(add, _OF_THE_FILE)
    return parser


def _add_keywords(add: Callable[..., object], options: dict[str, dict[str, Any]]) -> None:
    for keyword, settings in options.items():
        add(f"--{keyword.replace('_', '-')}", default=argparse.SUPPRESS, **settings)


def _keywords(given: argparse.Namespace, options: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Those of the `options` that were given. The others keep the defaults of the function."""
    return {keyword: getattr(given, keyword) for keyword in options if keyword in given}


def _fit(arguments: Sequence[str]) -> None:
    given = _fit_parser().parse_args(arguments)
    form = _table_format(given)
    for name in filter(None, (given.data, given.counterfactual)):
        writing.protect(name)
    for name in filter(None, (given.output, given.plot)):
        writing.target(name)  # so that it is refused before the work
    call = _call(given)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IvqteWarning)  # the table's note carries them
        # A formula sees its caller's names. From an empty scope it cannot take ours for columns.
        fit = eval("lambda _: _()", {})(call)
        several = isinstance(fit, Fits)
        if given.plot:
            panels = len(fit._outcomes) if several else 1
            _save(lambda axes: fit.plot(ax=axes), Path(given.plot), panels)
    table = fit.summary(notes=given.notes, **_keywords(given, _OF_THE_TABLE))
    if given.output:
        table.save(given.output, given.label, tabular=given.tabular)
    elif form == "text":
        print(table)
        if given.notes is None:
            return
    elif form == "latex":
        print(table.to_latex(given.label, tabular=given.tabular).rstrip("\n"))
    else:
        print(FORMATS[form](table._layout).rstrip("\n"))
    for key, result in fit.items() if several else [(None, fit)]:
        for text in result.warnings:  # an export leaves their remedies out
            _say("warning", f"For {key}: {text}" if several else text)


def _table_format(given: argparse.Namespace) -> str:
    asked = choice("--format", given.format or "text", tuple(FORMATS))
    form = format_of(Path(given.output)) if given.output else asked
    if given.format and form != asked:
        raise IvqteError("--format and the extension of --output disagree. Leave --format out.")
    if (given.label or given.tabular) and form != "latex":
        raise IvqteError(
            "--label and --tabular are for LaTeX. Add --format latex, or a .tex --output."
        )
    return form


def _call(given: argparse.Namespace) -> Callable[[], Any]:
    keywords = _keywords(given, _OF_THE_FIT)
    if given.quantiles:
        keywords["quantiles"] = _numbers(given.quantiles, "--quantiles")
    if texts := given.bandwidth:
        keywords["bandwidth"] = texts[0] if texts[0].isalpha() else _numbers(texts, "--bandwidth")
    if given.counterfactual:
        keywords["counterfactual"] = _load(given.counterfactual, given)
    is_mean = given.mean or given.method in dispatch.METHODS.keys() - dispatch.at("ivqte")
    entry_point: Callable[..., Any] = ivate if is_mean else ivqte
    return partial(entry_point, given.formula, _load(given.data, given), given.method, **keywords)


def _numbers(texts: Sequence[str], flag: str) -> list[float]:
    try:
        return [float(part) for text in texts for part in text.replace(",", " ").split()]
    except ValueError:
        raise IvqteError(
            f"{flag} takes numbers such as 0.25 0.5, not {' '.join(texts)!r}."
        ) from None


def _load(name: str, given: argparse.Namespace) -> Any:
    """A file comes before a data set of the same name, and a data set before such a folder."""
    path = Path(name).expanduser()
    if name in datasets.names() and not path.is_file():
        return datasets.load(name)
    if path.exists() or path.suffix:
        return File(name, _keywords(given, _OF_THE_FILE))
    raise IvqteError(f"There is no file or data set {name!r}. {suggest(name, datasets.names())}")


def _save(draw: Callable[[Any], Any], path: Path, count: int = 1) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(figures.SIZE[0], count * figures.SIZE[1]), layout="constrained")
    if (form := path.suffix[1:].lower()) not in ("png", "pdf", "svg", "eps", "jpg"):
        raise IvqteError(
            f"The extension of {path.name!r} names no figure format. Use .png, .pdf or .svg."
        )
    draw(figure.subplots(count))

    def content() -> bytes:
        figure.savefig(out := io.BytesIO(), format=form, dpi=150)
        return out.getvalue()

    writing.write(path, content)


def _replicate(arguments: Sequence[str]) -> None:
    parser = _Parser(
        prog="ivqte replicate",
        description="Compute a paper's tables, and compare them with the published ones.",
    )
    add = parser.add_argument
    add("paper", help=listing(PAPERS))
    add("--full", action="store_true", help="hit1998 and hll2018: 1,000 replications")
    add("--output", metavar="FOLDER", help="also save the tables (.tex, .html) and figures (.png)")
    given = parser.parse_args(arguments)
    module = importlib.import_module(f"ivqte.replicate.{choice('paper', given.paper, PAPERS)}")
    if given.full and not hasattr(module, "FULL"):
        raise IvqteError(f"{given.paper} has no simulation, so it would ignore --full. Remove it.")
    folder = given.output and Path(given.output).expanduser()
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise IvqteError(
            f"{folder} cannot be made: {error.strerror}. Choose another folder."
        ) from error
    with warnings.catch_warnings(), reporting(True):
        warnings.simplefilter("ignore", IvqteWarning)  # the tables' notes carry them
        replication = module.run(module.FULL) if given.full else module.run()
        print(*replication.tables.values(), replication.verdict(), sep="\n\n")
        if not folder:
            drawn = " and draws the figures" if replication.figures else ""
            print(f"--output FOLDER saves the tables{drawn}.")
            return
        for name, table in replication.tables.items():
            for extension in ("tex", "html"):
                table.save(folder / f"{given.paper}_{name}.{extension}")
        for name, draw in replication.figures.items():
            _save(draw, folder / f"{given.paper}_{name}.png")
