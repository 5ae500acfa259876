"""The one error and the one warning that users see."""

import difflib
import itertools
import sys
import traceback
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. Each line of the message names a place, a cause and a remedy.

    >>> hbac.theory.limit(0, 1, 0.1)
    Traceback (most recent call last):
    nmr_hbac.errors.InputError: d is 0, but it must be a whole number from 1 to 2^53.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))

    def within(self, place: object) -> "InputError":
        """The same problems, each prefixed with the file that holds it."""
        return InputError(*(f"{place}: {line}" for line in str(self).splitlines()))


class HbacWarning(UserWarning):
    """The result stands, but something about it deserves the user's attention.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=hbac.HbacWarning):
    ...     hbac.theory.step_bound(2, 0.01, 0.009)
    Traceback (most recent call last):
    nmr_hbac.errors.HbacWarning: A stage of the step bound takes less than one round, ...
    """


def warn(message: str) -> None:
    """Warn at the user's own line: Python shows a warning once for each line, and each call of theirs needs it."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    modules = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    ours = itertools.takewhile(lambda module: module in (__package__, "contextlib"), modules)
    warnings.warn(message, HbacWarning, stacklevel=len(list(ours)) + 1)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all if none is near."""
    by_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_case, n=1, cutoff=0.5)
    return f"Did you mean {by_case[near[0]]}?" if near else f"Choose from {', '.join(by_case.values())}."
