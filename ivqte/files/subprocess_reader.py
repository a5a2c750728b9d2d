"""Call a compiled library in a process of its own, as a damaged file can crash it."""

import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, cast

_SERVER = """
import importlib, os, pickle, sys, warnings
out, sys.stdout = os.fdopen(os.dup(1), "wb"), sys.stderr
os.dup2(2, 1)
sys.path[:], name = pickle.load(sys.stdin.buffer)
while True:
    function, path, keywords = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = getattr(importlib.import_module(name), function)(path, **keywords)
        except Exception as error:
            answer = str(error) or type(error).__name__
    pickle.dump((answer, [warning.message for warning in caught]), out)
    out.flush()
"""


@contextmanager
def library(name: str) -> Iterator[Callable[..., Any]]:
    """Yields a function of a function's name, a path and keywords."""
    pipe, command = subprocess.PIPE, [sys.executable, "-I", "-c", _SERVER]
    child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    requests, answers = cast(IO[bytes], child.stdin), cast(IO[bytes], child.stdout)

    def call(function: str, path: object, **keywords: Any) -> Any:
        try:
            pickle.dump((function, str(path), keywords), requests)
            requests.flush()
            answer, caught = pickle.load(answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            answer, caught = f"{name} crashed", []
        for warning in caught:
            warnings.warn(warning, stacklevel=1)
        if isinstance(answer, str):
            raise RuntimeError(answer)
        return answer

    try:
        pickle.dump((sys.path, name), requests)
        yield call
    finally:
        child.kill()
        with suppress(OSError):
            child.communicate()
