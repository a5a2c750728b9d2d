"""The one way to write a file. It never harms the data, and a failure leaves the old file whole."""

import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from ivqte.errors import IvqteError

_DATA: set[Path] = set()  # the files and folders that this process has read as data
# A table that is read back as it was saved may be saved again. These are their digests.
_WRITTEN: dict[Path, bytes] = {}


def protect(path: str | os.PathLike[str]) -> None:
    """From now on, refuse to write over this file, or over any in this folder."""
    resolved = _resolved(path)
    with suppress(OSError):
        if resolved in _WRITTEN and sha256(resolved.read_bytes()).digest() == _WRITTEN[resolved]:
            return
    _DATA.add(resolved)


def target(path: str | os.PathLike[str]) -> Path:
    """The file that a path names, after `~` and links, if that may be written."""
    resolved = _resolved(path)
    for data in tuple(_DATA):
        with suppress(OSError):  # one of the two does not exist
            if resolved.samefile(data) or (resolved.exists() and data in resolved.parents):
                raise IvqteError(
                    f"{path} holds the data, and would be overwritten. Choose another name."
                )
    return resolved


def write(path: str | os.PathLike[str], render: Callable[[], bytes]) -> None:
    """Write what `render` makes beside the target, and then put it in the target's place."""
    file = target(path)
    draft = file.with_name(f".ivqte-{uuid.uuid4().hex}.tmp")
    try:
        content = render()
        if file.exists() and not file.is_file():  # a pipe or a device has no old content
            file.write_bytes(content)
            return
        if file.exists() and not os.access(file, os.W_OK):
            raise PermissionError(0, "it is read-only")
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if file.exists():
            shutil.copymode(file, draft)
        os.replace(draft, file)
        _WRITTEN[file] = sha256(content).digest()
    except IvqteError:
        raise
    except OSError as error:
        raise IvqteError(
            f"{path} cannot be written: {error.strerror or error}. Choose a folder that exists, is "
            "writable and has room."
        ) from error
    except Exception as error:  # each format's library has its own errors for text it cannot hold
        raise IvqteError(
            f"{path} cannot be written ({type(error).__name__}: {error!a}). Remove any control "
            "characters or broken text from the labels, titles and notes."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _resolved(path: str | os.PathLike[str]) -> Path:
    try:
        return Path(path).expanduser().resolve()
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise IvqteError(f"{path!r} is not a path that can be used ({error}). Check it.") from None
