"""A stand-in for TopSpin with the quirks reported from real consoles. It runs under Jython 2.7 and Python 3.

    jython topspin_stand_in.py SCENARIOS.json

Each scenario has a folder of its own, which holds data/, topspin/ and the package bruker/. A data set's parameters
are JSON in its file `acqu`. What the script said and did goes to log.json.
"""

import json
import os
import re
import shutil
import struct
import sys
import types

if sys.platform.startswith("java"):
    from java.lang import Exception as ConsoleError
else:

    class ConsoleError(BaseException):
        """Like Java's exceptions under Jython, it is not a Python `Exception`."""


CHOICES = {"PARMODE": ["1D", "2D", "3D"], "1 FnMODE": ["undefined", "QF", "QSEQ", "TPPI", "States"]}
TEXTS = r"(PULPROG|VCLIST|NUC[1-4]|(SPNAM|GPNAM|CPDPRG) \d+)$"
COUNTS = r"(NS|DS|TD|TD0|TDav|1 TD|L \d+)$"
REALS = r"(SWH|RG|O[1-4]P?|(P|D|PLW|SPW|SPOFFS|SPOAL|GPZ|PCPD) \d+)$"
GAINS = [2 ** (step / 3.0) for step in range(-6, 34)]


def load(path):
    with open(path) as stream:
        return json.load(stream)


def save(path, data):
    with open(path, "w") as stream:
        json.dump(data, stream)


class TopSpin:
    """Only these commands exist, so a script that tried to acquire would fail."""

    def __init__(self, scenario):
        self.scenario, self.log = scenario, {"messages": [], "errors": [], "questions": [], "writes": [], "asked": []}
        self.cache, self.changed, opened = {}, set(), scenario.get("open", "sample/1")
        self.open = opened and opened.split("/") + ["1", os.path.join(scenario["folder"], "data")]

    def path(self, name, dataset=None):
        dataset = dataset or self.open
        return os.path.join(dataset[3], dataset[0], dataset[1], name)

    def values(self):
        """The open data set's parameters."""
        key = tuple(self.open)
        if key not in self.cache:
            self.cache[key] = load(self.path("acqu")), os.path.isfile(self.path("acqu2"))
        return self.cache[key][0]

    def flush(self):
        while self.changed:
            key = self.changed.pop()
            save(self.path("acqu", key), self.cache[key][0])

    def CURDATA(self):
        return self.open and list(self.open)

    def RE(self, dataset):
        self.flush()
        if not os.path.isfile(self.path("acqu", dataset)):
            raise ConsoleError("no such data set")
        if dataset[1] != self.scenario.get("never_opens"):
            self.open = list(dataset)

    def WR(self, dataset):
        """It copies the data too, and overwrites without a word."""
        self.log["writes"].append("WR")
        self.flush()
        shutil.rmtree(self.path("", dataset), ignore_errors=True)
        shutil.copytree(self.path(""), self.path("", dataset))

    def GETPAR(self, name):
        values = self.values()
        if name in self.scenario.get("unknown", ()):
            raise ConsoleError("parameter not found in map")
        if re.match(r"O\dP$", name):
            return "%.3f" % (values[name[:2]] / values["BF" + name[1]])
        return "%.12g" % values[name] if isinstance(values.get(name), float) else "%s" % values.get(name, "")

    def PUTPAR(self, name, text):
        assert hasattr(text, "strip")
        self.log["writes"].append(name)
        values = self.values()
        if name in self.scenario.get("unknown", ()):
            raise ConsoleError("parameter not found in map")
        if name in self.scenario.get("lost", ()) or (values["PARMODE"] and not self.cache[tuple(self.open)][1]):
            return
        values.update(self.stored(name, text, values))
        values.update(self.scenario.get("side_effects", {}).get(name, {}))
        self.changed.add(tuple(self.open))

    def stored(self, name, text, values):
        if text in CHOICES.get(name, ()):
            return {name: CHOICES[name].index(text)}
        if re.match(TEXTS, name) or re.match(COUNTS, name):
            return {name: text if re.match(TEXTS, name) else int(text)}
        if not re.match(REALS, name):
            raise ConsoleError("parameter not found in map")
        value = float(text)
        if name[0] == "O":
            return {name[:2]: value * values["BF" + name[1]] if name[2:] else value}
        if name == "SWH":
            value = 0.5e6 / (round(0.5e6 / value / 0.6) * 0.6)
        if name == "RG":
            value = round(min(GAINS, key=lambda gain: abs(gain - value)), 2)
        return {name: struct.unpack("f", struct.pack("f", value))[0]}

    def INPUT_DIALOG(self, title, header, items, values, comments, types):
        """`answers` maps the start of a label to what the operator types. None cancels."""
        assert len(items) == len(values) == len(comments) == len(types)
        self.log["asked"] += [header] + list(items)
        typed = self.scenario.get("answers", {})
        found = [[typed[start] for start in typed if item.startswith(start)] for item in items]
        answers = [(own + [value])[0] for own, value in zip(found, values)]
        return None if None in answers else answers

    def CONFIRM(self, title, message):
        self.log["questions"].append(message)
        return self.scenario.get("confirms", 1)

    def MSG(self, message, title):
        self.log["messages"].append(message)

    def ERRMSG(self, message, title):
        self.log["errors"].append(message)


def run(scenarios):
    compiled, arguments, environment = {}, sys.argv, dict(os.environ)
    for scenario in scenarios:
        console = TopSpin(scenario)
        script = os.path.join(scenario["folder"], scenario.get("script", "bruker/hbac_setup.py"))
        with open(script) as stream:
            text = stream.read()
        if text not in compiled:
            compiled[text] = compile(text, "hbac_setup.py", "exec")
        names = {name: getattr(console, name) for name in dir(console) if name.isupper()}
        if scenario.get("as_module"):
            sys.modules["TopCmds"] = types.ModuleType("TopCmds")
            vars(sys.modules["TopCmds"]).update(names)
            names = {}
        sys.argv = [script if isinstance(script, str) else script.encode("utf-8")]
        os.environ["XWINNMRHOME"] = os.path.join(scenario["folder"], scenario.get("home", "topspin"))
        try:
            # TopSpin's commands come with all of java.lang.
            eval(compiled[text], dict(names, Exception=ConsoleError, __name__="__main__"))
        finally:
            sys.argv = arguments
            sys.modules.pop("TopCmds", None)
            os.environ.clear()
            os.environ.update(environment)
        console.flush()
        save(os.path.join(scenario["folder"], "log.json"), dict(console.log, open=console.open))


if __name__ == "__main__":
    run(load(sys.argv[1]))
