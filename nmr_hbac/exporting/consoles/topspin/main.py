"""The script's course: every question and check, then every write, then a summary."""

import os

from .commands import CURDATA, ERRMSG, MSG, RE
from .datasets import folder_of, label_of, open_dataset
from .day import Day
from .dialogs import TITLE, Refusal
from .lists import LISTS, files_to_install, find_topspin
from .package import MANIFEST, Package
from .writing import Changes, make_datasets

RECORD = "hbac_setup.txt"


def summary(day, gains):
    lines = ["Every value was read back, and nothing was started. Run these in order, and do not use getprosol or rga:"]
    for experiment, dataset in zip(day.experiments, day.datasets):
        lines.append("%s  %s  (%s)" % (label_of(dataset), experiment["name"], experiment["time"]))
    left_out = [entry["name"] for entry in day.plan["experiments"] if entry not in day.experiments]
    lines += ["Left out: %s." % ", ".join(left_out)] * bool(left_out)
    for isotope, calibration in sorted(day.calibrations.items()):
        line = "line of %s at %.7f MHz" % (day.plan["channels"][isotope]["line"], day.lines[isotope])
        gain = ", RG %g" % gains[isotope] if isotope in gains else ""
        lines.append("%s: 90 degrees in %s, %s%s" % (isotope, calibration, line, gain))
    if day.decoupling < 1:
        lines.append("To keep the limits, the decoupling has %.0f %% of its planned field." % (100 * day.decoupling))
    lines.append("No console has run these files: look through the first data set with ased.")
    return "\n".join(lines)


def run(opened):
    package = Package()
    day, topspin = Day(package.plan, opened), find_topspin()
    files, changes, done = files_to_install(package, topspin) if topspin else {}, Changes(), False
    by_hand = "THE PROGRAMS ARE NOT INSTALLED. First copy pp, wave and vc into %s, over any files of the same names.\n"
    try:
        for path, content in sorted(files.items()):
            changes.write(path, content)
        text = by_hand % LISTS * (not topspin) + summary(day, make_datasets(day, changes))
        home = os.path.dirname(folder_of(day.datasets[0]))
        changes.write(os.path.join(home, MANIFEST), package.manifest)
        changes.write(os.path.join(home, RECORD), (text + "\n").encode("utf-8"))
        open_dataset(day.datasets[0])
        done = True
    finally:
        if not done:
            try:
                RE(opened)
            finally:
                changes.undo()
    MSG(text, TITLE)


def main():
    opened = list(CURDATA() or [])
    if not opened:
        ERRMSG("No data set is open. Open your 1D template, and run the script again.", TITLE)
        return
    try:
        run(opened)
    except Refusal as refusal:
        RE(opened)
        ERRMSG("\n".join(refusal.args + ("Nothing was set up.",)), TITLE)
    except EnvironmentError as error:
        RE(opened)
        ERRMSG("%s: %s. Check that you may write there.\nNothing was set up." % (error.filename, error.strerror), TITLE)
