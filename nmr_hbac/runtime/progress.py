"""How far a long job has come, and the signal that stops it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from nmr_hbac.runtime.threads import serial_blas

ProgressCallback = Callable[[str, float], None]
"""A user's function of what is being done, and of the fraction that is finished."""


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

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with serial_blas():
                yield
        except BaseException:
            self.stop.set()
            raise
