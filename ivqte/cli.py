"""The command line: fit a formula, or replicate a paper."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from ivqte import IvqteError, IvqteWarning, __version__, datasets, ivqte
from ivqte.errors import choice
from ivqte.replicate import PAPERS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise IvqteError(f"{message}. See {self.prog} --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IvqteWarning)  # the tables' notes carry them
            if arguments[:1] == ["replicate"]:
                _replicate(arguments[1:])
            else:
                _fit(arguments)
    except IvqteError as error:
        print(f"ivqte: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ivqte: interrupted", file=sys.stderr)
        return 130
    return 0


def _fit(arguments: Sequence[str]) -> None:
    parser = _Parser(prog="ivqte")
    parser.add_argument("formula")
    parser.add_argument("data")
    parser.add_argument("--version", action="version", version=__version__)
    given = parser.parse_args(arguments)
    print(ivqte(given.formula, datasets.load(given.data)))


def _replicate(arguments: Sequence[str]) -> None:
    parser = _Parser(prog="ivqte replicate")
    parser.add_argument("paper")
    given = parser.parse_args(arguments)
    found = importlib.import_module(f"ivqte.replicate.{choice('paper', given.paper, PAPERS)}").run()
    print(*found.tables.values(), found.verdict(), sep="\n\n")
