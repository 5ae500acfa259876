"""The line by which a long call from Python shows that it is at work, in a notebook or on a terminal."""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

FIRST_SECONDS = 2.0
"""A quicker call shows nothing."""
_INTERVAL = 0.5
_WIDTH = 79


class _Line:
    """The name of a call, its time so far, and the last that it has said."""

    def __init__(self, name: str) -> None:
        self.name, self.note, self.done = name, "", threading.Event()

    def show(self) -> None:
        began, shown = time.monotonic(), False
        while not self.done.wait(_INTERVAL if shown else FIRST_SECONDS):
            text, shown = f"{self.name}, {time.monotonic() - began:.0f} s{self.note}", True
            print(f"\r{text:{_WIDTH}.{_WIDTH}}", end="", file=sys.stderr, flush=True)
        if shown:
            print(f"\r{'':{_WIDTH}}\r", end="", file=sys.stderr, flush=True)


_current: ContextVar[_Line | None] = ContextVar("status line", default=None)


def note(what: str, fraction: float | None = None) -> None:
    """Say what the present call is doing, and how much of that is done."""
    if line := _current.get():
        text = "".join(filter(str.isprintable, what))
        line.note = f": {text}" if fraction is None else f", {fraction:.0%}: {text}"


def _is_watched() -> bool:
    from multiprocessing import parent_process

    if os.environ.get("NMR_HBAC_PROGRESS") == "0" or parent_process():
        return False
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def status_line(name: str, *, shown: bool = True) -> Iterator[None]:
    """For a block of work. Only the outermost counts, so one that is not `shown` hides all within it."""
    if _current.get():
        yield
        return
    line = _Line(name)
    token, thread = _current.set(line), threading.Thread(target=line.show, daemon=True)
    if shown := shown and _is_watched():
        thread.start()
    try:
        yield
    finally:
        line.done.set()
        _current.reset(token)
        if shown:
            thread.join()


def shows_progress(call: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A public call has a status line, unless its caller follows it through `progress`."""

    @functools.wraps(call)
    def watched(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with status_line(call.__name__, shown=options.get("progress") is None):
            return call(*arguments, **options)

    return watched
