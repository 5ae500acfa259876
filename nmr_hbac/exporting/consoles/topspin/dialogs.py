"""Questions to the operator, and the refusal that ends the script."""

from .commands import CONFIRM, INPUT_DIALOG

TITLE = "hbac_setup"


class Refusal(RuntimeError):
    """Why the set-up stops, in sentences for the operator."""


def confirm(*sentences):
    if CONFIRM(TITLE, "\n".join(sentences)) != 1:
        raise Refusal("Cancelled.")


def ask(header, fields):
    """The operator's answer to each (label, default)."""
    labels, defaults = [label for label, _ in fields], [default for _, default in fields]
    answers = INPUT_DIALOG(TITLE, header, labels, defaults, [""] * len(fields), ["1"] * len(fields))
    if answers is None:
        raise Refusal("Cancelled.")
    return [answer.strip() for answer in answers]


def ask_numbers(header, fields):
    """The same for (label, default, lowest, highest)."""
    answers = ask(header, [(field[0], "%.9g" % field[1]) for field in fields])
    for answer, (label, _, low, high) in zip(answers, fields):
        if number(answer) is None or not low <= number(answer) <= high:
            raise Refusal('%s is "%s", but must be a number from %g to %g, with no unit.' % (label, answer, low, high))
    return [number(answer) for answer in answers]


def number(text):
    try:
        return float(text)
    except ValueError:
        return None
