"""The commands of TopSpin's that the script uses. None of them acquires.

They bring Java's `Exception` into scope, and raise exceptions that are not Python's, so only a bare `except` is safe.
"""

try:
    CURDATA  # noqa: B018
except NameError:
    from TopCmds import CONFIRM, CURDATA, ERRMSG, GETPAR, INPUT_DIALOG, MSG, PUTPAR, RE, WR  # noqa: F401
