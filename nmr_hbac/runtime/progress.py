"""How far a long job has come, and the signal that stops it."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from nmr_hbac.runtime.status_line import note
from nmr_hbac.runtime.threads import serial_blas

ProgressCallback = Callable[[str, float], None]
"""A user's function of what is being done, and of the fraction that is finished."""


_QUIET_SECONDS = 5.0


def roughly(seconds: float) -> str:
    """A length of time, to the digits that an estimate has."""
    if seconds < 95:
        return f"{max(round(seconds, 0 if seconds < 20 else -1), 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5700 else f"{seconds / 3600:.1f} h"


@dataclass
class Progress:
    """Shared by the optimizations of one job: counts gradients, reports progress, and stops them all on Ctrl-C."""

    callback: ProgressCallback | None = None
    evaluations: int = 0
    stop: threading.Event = field(default_factory=threading.Event)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def count(self) -> None:
        if self.stop.is_set():
            raise KeyboardInterrupt
        with self._lock:
            self.evaluations += 1

    def report(self, what: str, fraction: float) -> None:
        if self.callback:
            self.callback(what, fraction)
        else:
            note(what, fraction)

    def found(self, gain: float) -> None:
        """Note a gain that the optimizer's model gives."""

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with serial_blas():
                yield
        except BaseException:
            self.stop.set()
            raise


@dataclass
class Countdown(Progress):
    """Adds the best gain so far and the time left to each report, for a job that should take `seconds`.

    A report's fraction is of the `stage`, which is a range of the whole job's time.
    """

    seconds: float = 0.0
    stage: tuple[float, float] = (0.0, 1.0)
    best: float | None = None
    _began: float = field(default_factory=time.monotonic)
    _thread: int = field(default_factory=threading.get_ident)
    _latest: tuple[str, float, float, float] = ("", 0.0, 0.0, 0.0)
    """The last report's text, the whole job's fraction, when it was shown, and when the job should end."""

    def found(self, gain: float) -> None:
        self.best = gain if self.best is None else max(self.best, gain)

    def report(self, what: str, fraction: float) -> None:
        now, (first, last) = time.monotonic(), self.stage
        done = max(first + (last - first) * min(fraction, 1.0), self._latest[1])
        # The estimate counts as much as the first tenth of the job.
        whole = (now - self._began + 0.1 * self.seconds) / (done + 0.1)
        self._show(what, done, now + (1 - done) * whole)

    def count(self) -> None:
        """A long stretch of gradients repeats the last report now and then."""
        super().count()
        what, done, shown, end = self._latest
        if what and time.monotonic() > shown + _QUIET_SECONDS and threading.get_ident() == self._thread:
            self._show(what, done, end)

    def _show(self, what: str, done: float, end: float) -> None:
        self._latest, notes = (what, done, now := time.monotonic(), end), []
        if self.best is not None:
            notes.append(f"best gain so far {self.best:.3g}")
        if self.seconds:
            notes.append(f"about {roughly(max(end - now, (1 - done) * self.seconds / 4))} left")
        super().report("; ".join([what, *notes]), done)
