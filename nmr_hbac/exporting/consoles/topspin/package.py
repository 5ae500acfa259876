"""The exported package, checked against the plan that was written with it."""

import hashlib
import json
import os
import sys

from .dialogs import Refusal, ask, confirm

PLAN, MANIFEST, FORMAT = "hbac_setup.json", "manifest.json", 1


def read_file(path):
    with open(path, "rb") as stream:
        return stream.read()


def read_json(path):
    try:
        return json.loads(read_file(path).decode("utf-8-sig"))
    except (EnvironmentError, ValueError):
        raise Refusal("%s is missing or damaged. Copy the whole package again." % path)


def plain_lines(content):
    """A copy from one system to another may change the ends of lines, and nothing else."""
    return content.replace(b"\r\n", b"\n")


def as_text(path):
    """Python 2 gives some paths as bytes, which cannot be joined to TopSpin's unless they are ASCII."""
    try:
        return path.decode("utf-8") if isinstance(path, bytes) else path
    except UnicodeError:
        return path.decode("latin-1")


def script_folders():
    """Where this script may lie, and the working folder. Releases of TopSpin differ in which they give."""
    paths = [globals().get("__file__"), sys._getframe().f_code.co_filename] + list(getattr(sys, "argv", [])[:1])
    paths = [as_text(path) for path in paths if path]
    return [os.path.dirname(os.path.abspath(path)) for path in paths if os.path.isfile(path)] + [as_text(os.getcwd())]


def ask_folder(question, mark):
    """A folder that holds `mark`, or "" if the operator names none."""
    (answer,) = ask(question, [("Folder", "")])
    folder = os.path.expanduser(answer.strip('"'))
    if folder and not os.path.exists(os.path.join(folder, mark)):
        raise Refusal('There is no %s in "%s".' % (mark, folder))
    return folder


def find_package():
    for folder in script_folders():
        if os.path.isfile(os.path.join(folder, PLAN)):
            return folder
    folder = ask_folder("Where is the exported package? It holds %s." % PLAN, PLAN)
    if not folder:
        raise Refusal("There is no %s beside this script. Copy the whole package, and run the script in it." % PLAN)
    return folder


class Package:
    """The exported folder. `files` holds the bytes to install by their path in it, and `manifest` that file's."""

    def __init__(self):
        self.folder = find_package()
        self.plan = read_json(os.path.join(self.folder, PLAN))
        if self.plan.get("format") != FORMAT:
            raise Refusal("This script is from another release of nmr-hbac. Run the one in %s." % self.folder)
        if os.path.exists(os.path.join(self.folder, "OUTDATED.txt")):
            raise Refusal("The package in %s is outdated: see its OUTDATED.txt, and export again." % self.folder)
        if not self.plan["calibrated"]:
            raise Refusal(
                "This package has no powers, because its spectrometer file lacks a calibration or a limit.",
                "Add the keys that setup.txt names under POWER, and export again.",
            )
        self.manifest = self.checked(MANIFEST, self.plan["manifest"])
        self.files = {name: self.checked(name, digest) for name, digest in sorted(self.plan["files"].items())}

    def checked(self, name, digest):
        path = os.path.join(self.folder, *name.split("/"))
        if not os.path.isfile(path):
            raise Refusal("%s is missing. Copy the whole package again." % path)
        content = plain_lines(read_file(path))
        if hashlib.sha256(content).hexdigest() != digest:
            if not name.startswith("pp/"):
                raise Refusal("%s has changed since the export. Copy the whole package again." % path)
            confirm("%s has changed since the export. The limits are checked without that change." % path, "Use it?")
        return content
