"""The command line: fit a formula, or replicate a paper."""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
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

_PASSED_ON = (
    "by",
    "absorb",
    "match_on",
    "projection",
    "balanced",
    "weights",
    "cluster",
    "frequency",
    "ties",
    "subset",
    "target",
    "trim",
    "adjust",
    "convention",
    "propensity",
    "link",
    "vcov",
    "draws",
    "level",
    "seed",
    "n_jobs",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise IvqteError(f"{message}. See {self.prog} --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if hasattr(
        sys.stdout, "reconfigure"
    ):  # a name that the terminal cannot show must not end the run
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
    add(
        "data",
        help=f"a file of any kind that read_data takes, or one of {listing(datasets.names())}",
    )
    add("--method", default="auto", help=f"{listing(dispatch.METHODS)}; the default is weighting")
    add(
        "--quantiles",
        nargs="+",
        metavar="Q",
        help="such as 0.25 0.5 0.75; the default is the deciles",
    )
    add("--mean", action="store_true", help="the average effect instead")
    add("--by", metavar="COLUMN", action="append", help="a fit for each group")
    add("--absorb", metavar="COLUMNS", help='fixed effects, such as "firm + year"')
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--cluster", metavar="COLUMN", help='cluster ids, or "a + b" for two ways')
    add("--frequency", metavar="COLUMN", help="how many identical rows each stands for")
    add("--ties", help="keep (the default), or interpolate for a rounded outcome")
    add("--subset", metavar="CONDITION", help='such as "age > 30"')
    add("--target", help="all (the default), treated or untreated")
    add(
        "--trim",
        type=lambda text: text if text.isalpha() else float(text),
        help="a number, or crump",
    )
    add("--adjust", metavar="TERMS", help='for doubly robust weighting, such as "x1 + x2"')
    add("--convention", help="stata, for the estimates of Stata's ivqte")
    add("--propensity", help="auto (the default), logit, probit, series or kernel")
    add("--match-on", help='propensity (the default), covariates, or "propensity + x"')
    add("--projection", help="series or kernel, to make the weights nonnegative")
    add(
        "--balanced",
        action="store_const",
        const=True,
        help="with kappa: Frölich and Melly's weights",
    )
    add("--bandwidth", nargs="+", help="with ivqr: a number, or one for each quantile")
    add("--link", help="with --mean --method kappa: identity, probit, logit or random_probit")
    add("--counterfactual", metavar="FILE", help="the covariates of another population")
    add("--vcov", help="auto (the default), analytic, jackknife or bootstrap")
    add("--draws", type=int, help="bootstrap or multiplier draws")
    add("--level", type=float, help="of the plot's bands; the default is 0.95")
    add("--seed", type=int)
    add("--n-jobs", type=int, help="workers for the bootstrap or the jackknife")
    add("--format", help=f"of the printed table: {listing(FORMATS)}")
    add(
        "--output",
        metavar="FILE",
        help="save the table instead: .tex, .docx, .xlsx, .html, .md, .csv, .txt",
    )
    add(
        "--rows",
        nargs="+",
        metavar="TERM",
        help="those to show; also Y0, Y1, percent, Observations",
    )
    add("--down", help="what runs down the rows: terms, quantiles or fits")
    add("--title")
    add("--digits", type=int)
    add("--stars", action="store_true", help="for significance")
    add("--no-notes", dest="notes", action="store_const", const=False)
    add("--label", help="of a LaTeX table")
    add("--tabular", action="store_true", help="the bare LaTeX tabular")
    add("--plot", metavar="FILE", help="save the effect's figure, as .png, .pdf or .svg")
    for name in ("encoding", "sep", "decimal", "header", "sheet"):
        add(
            f"--{name}",
            type=int if name == "header" else str,
            help="as for read_data, when the file is ambiguous",
        )
    add("--version", action="version", version=__version__)
    return parser


def _fit(arguments: Sequence[str]) -> None:
    given = _fit_parser().parse_args(arguments)
    render = FORMATS[choice("--format", given.format or "text", tuple(FORMATS))]
    if given.output and format_of(Path(given.output)) != (
        given.format or format_of(Path(given.output))
    ):
        raise IvqteError("--format and the extension of --output disagree. Leave --format out.")
    for name in filter(None, (given.data, given.counterfactual)):
        writing.protect(name)
    for name in filter(None, (given.output, given.plot)):
        writing.target(name)  # so that it is refused before the work
    keywords = {name: value for name in _PASSED_ON if (value := getattr(given, name)) is not None}
    if given.quantiles:
        keywords["quantiles"] = _numbers(given.quantiles)
    if given.bandwidth:
        named = given.bandwidth[0].isalpha()
        keywords["bandwidth"] = (
            given.bandwidth[0] if named else _numbers(given.bandwidth, "--bandwidth")
        )
    if (given.label or given.tabular) and (
        format_of(Path(given.output)) if given.output else given.format
    ) != "latex":
        raise IvqteError(
            "--label and --tabular are for LaTeX. Add --format latex, or a .tex --output."
        )
    if given.counterfactual:
        keywords["counterfactual"] = _load(given.counterfactual, given)
    is_mean = given.mean or given.method in dispatch.METHODS.keys() - dispatch.at("ivqte")
    front: Callable[..., Any] = ivate if is_mean else ivqte
    data = _load(given.data, given)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IvqteWarning)  # the table's note carries them
        fit = _with_no_names(front, given.formula, data, given.method, keywords)
        several = isinstance(fit, Fits)
        if given.plot:
            _save(
                lambda axes: fit.plot(ax=axes),
                Path(given.plot),
                len(fit._outcomes) if several else 1,
            )
    shown = fit.summary(
        **{
            name: getattr(given, name)
            for name in ("rows", "down", "title", "digits", "stars", "notes")
        }
    )
    if given.output:
        shown.save(given.output, given.label, tabular=given.tabular)
    elif given.format in (None, "text"):
        print(shown)
        if given.notes is None:
            return
    else:
        latex = given.format == "latex"
        print(
            (
                shown.to_latex(given.label, tabular=given.tabular)
                if latex
                else render(shown._layout)
            ).rstrip("\n")
        )
    for key, each in fit.items() if several else [(None, fit)]:
        for text in each.warnings:  # an export leaves their remedies out
            _say("warning", f"For {key}: {text}" if several else text)


def _with_no_names(*call: Any) -> Any:
    """Call from an empty scope, so that a formula cannot mistake this module's names for columns."""
    return eval("lambda *_: _[0](*_[1:4], **_[4])", {})(*call)


def _numbers(texts: Sequence[str], flag: str = "--quantiles") -> list[float]:
    try:
        return [float(part) for text in texts for part in text.replace(",", " ").split()]
    except ValueError:
        raise IvqteError(
            f"{flag} takes numbers such as 0.25 0.5, not {' '.join(texts)!r}."
        ) from None


def _load(name: str, given: argparse.Namespace) -> Any:
    options = {
        key: getattr(given, key) for key in ("encoding", "sep", "decimal", "header", "sheet")
    }
    if (
        (Path(name).expanduser().exists() and name not in datasets.names())
        or Path(name).is_file()
        or Path(name).suffix
    ):
        return File(name, {**options, "sep": "\t" if given.sep == r"\t" else given.sep})
    if name not in datasets.names():
        raise IvqteError(
            f"There is no file or data set {name!r}. {suggest(name, datasets.names())}"
        )
    return datasets.load(name)


def _save(draw: Callable[[Any], Any], path: Path, count: int = 1) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(figures.SIZE[0], count * figures.SIZE[1]), layout="constrained")
    if path.suffix[1:].lower() not in ("png", "pdf", "svg", "eps", "jpg"):
        raise IvqteError(
            f"The extension of {path.name!r} names no figure format. Use .png, .pdf or .svg."
        )
    draw(figure.subplots(count))

    def content() -> bytes:
        figure.savefig(out := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
        return out.getvalue()

    writing.write(path, content)


def _replicate(arguments: Sequence[str]) -> None:
    parser = _Parser(
        prog="ivqte replicate",
        description="Compute a paper's tables, and compare them with the published ones.",
    )
    parser.add_argument("paper", help=listing(PAPERS))
    parser.add_argument(
        "--full", action="store_true", help="hit1998 and hll2018: 1,000 replications"
    )
    parser.add_argument(
        "--output", metavar="FOLDER", help="also save the tables (.tex, .html) and figures (.png)"
    )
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
        found = module.run(module.FULL) if given.full else module.run()
        print(*found.tables.values(), found.verdict(), sep="\n\n")
        if not folder:
            print(
                f"--output FOLDER saves the tables{' and draws the figures' * bool(found.figures)}."
            )
            return
        for name, table in found.tables.items():
            for extension in ("tex", "html"):
                table.save(folder / f"{given.paper}_{name}.{extension}")
        for name, draw in found.figures.items():
            _save(draw, folder / f"{given.paper}_{name}.png")
