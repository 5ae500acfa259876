"""TopSpin's data sets, each a list of name, expno, procno and folder, and the parameters of the open one."""

import os
import re
import sys

from .commands import CURDATA, GETPAR, PUTPAR, RE
from .dialogs import Refusal, number
from .package import read_file

# Choices are written by name, and read back as numbers.
CHOICES = {"1 FnMODE": {"QF": 1}}


def folder_of(dataset):
    return os.path.join(dataset[3], dataset[0], dataset[1])


def label_of(dataset):
    return "%s/%s" % (dataset[0], dataset[1])


def open_dataset(dataset):
    """Were another one left open, it would get the writes."""
    try:
        RE(list(dataset))
    except:  # noqa: E722
        raise Refusal("TopSpin could not open %s." % label_of(dataset))
    if list(CURDATA() or [])[:2] != list(dataset[:2]):
        raise Refusal("TopSpin did not open %s." % label_of(dataset))


def expnos(folder):
    return sorted(int(name) for name in (os.listdir(folder) if os.path.isdir(folder) else []) if name.isdigit())


def dataset_at(opened, name, expno):
    procnos = expnos(os.path.join(opened[3], name, str(expno), "pdata"))
    return [name, str(expno), str((procnos or [1])[0])] + opened[3:]


def get(name):
    """A parameter of the open data set, or "" if it has none."""
    try:
        return (GETPAR(name) or "").strip().strip("<>")
    except:  # noqa: E722
        return ""


def put(name, value):
    """What TopSpin said if it refused, or nothing. The read-back decides."""
    try:
        PUTPAR(name, "%.10g" % value if isinstance(value, float) else str(value))
    except:  # noqa: E722
        return " TopSpin said: %r" % (sys.exc_info()[1],)
    return ""


def holds(name, value, error):
    """Whether the open data set has this value. By default a number may be rounded to the digits that are shown."""
    text = get(name)
    if not isinstance(value, (int, float)):
        return text == value or (name in CHOICES and number(text) == CHOICES[name][value])
    if number(text) is None:
        return False
    if error is None:
        shown = 0.0 if "e" in text.lower() else 0.51 * 10 ** -len(text.partition(".")[2])
        error = 0 if isinstance(value, int) else min(max(shown, 1e-5 * abs(value)), 2e-3 * abs(value))
    return abs(number(text) - value) <= error


def is_absent(dataset, name):
    """Whether a parameter that cannot be read does no harm."""
    if name == "1 FnMODE":
        # TopSpin 4.4 may not offer it to scripts, and the template's file then tells.
        path = os.path.join(folder_of(dataset), "acqu2")
        return os.path.isfile(path) and bool(re.search(b"##\\$FnMODE= *1\\s", read_file(path)))
    # TDav came with TopSpin 3.5.
    return name == "TDav"


def check_values(dataset, values, errors):
    for name, value, error in values:
        if not holds(name, value, error) and not (get(name) == "" and is_absent(dataset, name)):
            problem = 'In %s, %s was set to %s, but reads "%s".' % (label_of(dataset), name, value, get(name))
            remedy = "Check that the template takes this value by hand. A 2D one must be made with parmode."
            if name in CHOICES:
                remedy = "Set %s to %s in the 2D templates by hand. They must be made with parmode." % (name[2:], value)
            raise Refusal(problem + errors.get(name, ""), remedy)


def set_values(dataset, values):
    """Write each (name, value, allowed error), and read them back.

    A choice that is already right is left alone, because some releases refuse to write it.
    """
    wanted = [(name, value) for name, value, error in values if name not in CHOICES or not holds(name, value, error)]
    check_values(dataset, values, {name: put(name, value) for name, value in wanted})
    return values
