"""The files that the current command or call has read, so that it never writes over one of them."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from nmr_hbac.errors import InputError

_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def _noting(inputs: set[Path] | None) -> Iterator[None]:
    token = _inputs.set(inputs)
    try:
        yield
    finally:
        _inputs.reset(token)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within this block or decorated call, a file that was read may not be replaced."""
    outer = _inputs.get()
    with _noting(set() if outer is None else outer):
        yield


@contextmanager
def reading_to_update() -> Iterator[None]:
    """What is read within this block may be replaced: updating it is the command's job."""
    with _noting(None):
        yield


def note_input(path: Path) -> None:
    if (inputs := _inputs.get()) is not None:
        inputs.add(path.absolute())


def check_not_input(paths: Iterable[Path]) -> None:
    """Refuse to replace or move these files if one is an input, by whatever path or link it was named."""
    inputs = {_identity(path) for path in _inputs.get() or ()} - {None}
    for path in paths if inputs else ():
        if _identity(path) in inputs:
            raise InputError(
                f"{path}: this file is an input of the command, and its results would overwrite or displace it. "
                "Write them somewhere else: --force does not replace an input."
            )


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino
