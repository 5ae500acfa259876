"""TopSpin's folders of programs, shapes and lists, and which of the package's files they lack."""

import os
import sys

from .dialogs import confirm
from .package import as_text, ask_folder, plain_lines, read_file, script_folders

LISTS = os.path.join("exp", "stan", "nmr", "lists")


def stated_homes():
    """TopSpin's own folder, as far as TopSpin or the system names it."""
    homes = []
    if sys.platform.startswith("java"):
        from java.lang import System

        homes += [System.getProperty("XWINNMRHOME"), sys.registry.getProperty("XWINNMRHOME")]
        try:
            from de.bruker.nmr.mfw.root import UtilPath

            homes.append(UtilPath.getTopspinHome())
        except:  # noqa: E722
            pass
    return [as_text(home) for home in homes + [os.environ.get("XWINNMRHOME"), os.environ.get("TOPSPIN_HOME")]]


def find_topspin():
    """Its folder, or "" if the operator will install the files by hand."""
    candidates = stated_homes()
    # TopSpin's own scripts and its Jython lie inside it.
    for folder in script_folders() + [as_text(sys.prefix)]:
        while folder and folder not in candidates:
            candidates.append(folder)
            folder = os.path.dirname(folder)
    for folder in candidates:
        if folder and os.path.isdir(os.path.join(folder, LISTS)):
            return folder
    question = "Where is TopSpin's own folder? It holds %s.\nLeave this empty to copy the files there by hand."
    return ask_folder(question % LISTS, LISTS)


def files_to_install(package, topspin):
    """By path in TopSpin's folders, the content of each file that is not there yet."""
    lists, files, others = os.path.join(topspin, LISTS), {}, []
    for name, content in package.files.items():
        kind, base = name.split("/")
        folder = os.path.join(lists, kind, "user")
        # Lists of counters have a `user` folder only in newer releases.
        path = os.path.join(folder if kind != "vc" or os.path.isdir(folder) else os.path.dirname(folder), base)
        if os.path.exists(path) and plain_lines(read_file(path)) == content:
            continue
        files[path] = content
        others += [base] * os.path.exists(path)
    if others:
        confirm(
            "TopSpin has other files of these names, perhaps of another design:",
            ", ".join(sorted(set(others))[:12]) + ", ..." * (len(set(others)) > 12),
            "Data sets that were set up for them MUST NOT be run afterwards: their powers would not fit.",
            "Replace the files?",
        )
    return files
