"""The operator's templates: data sets whose nuclei and dimension are right, which a script cannot change."""

import os

from .datasets import dataset_at, expnos, get, label_of, open_dataset
from .dialogs import Refusal, ask, confirm, number

# So many data sets near the open one are searched for templates.
NEARBY = 40


class Template:
    """A data set of the operator's, as it stands. `dimension` is None above 2D."""

    def __init__(self, dataset):
        open_dataset(dataset)
        self.dataset, self.label = dataset, label_of(dataset)
        self.dimension = {"0": 1, "1D": 1, "1": 2, "2D": 2}.get(get("PARMODE"))
        self.nuclei = [get("NUC%d" % channel) or "off" for channel in (1, 2, 3, 4)]
        self.program = get("PULPROG")
        names = ["P 1", "P 3", "P 21", "P 23", "SF", "RG", "NBL", "FnTYPE"]
        names += [stem % channel for stem in ("PLW %d", "BF%d") for channel in (1, 2, 3, 4)]
        self.numbers = {name: number(get(name)) or 0.0 for name in names}

    def fault(self, dimension, channels):
        """Why it cannot serve these channels, or nothing."""
        for isotope, channel in sorted(channels.items(), key=lambda item: item[1]):
            if self.nuclei[channel - 1] != isotope:
                values = channel, self.nuclei[channel - 1], isotope
                return "its NUC%d is %s, but must be %s. Set the nuclei with edasp" % values
        if self.dimension != dimension:
            found = "%dD" % self.dimension if self.dimension else "neither 1D nor 2D"
            return "it is %s, and a script cannot change that. Make a %dD one with parmode" % (found, dimension)
        if dimension == 2 and self.numbers["FnTYPE"]:
            return "it does not record its rows one by one. Set FnTYPE to traditional"
        if self.numbers["NBL"] > 1:
            return "it records into several buffers. Set NBL to 1"
        return ""


def nearby_templates(opened):
    """The open data set, the others of its name by their distance, and those whose name has "templ" in it."""
    root, name = opened[3], opened[0]
    own = sorted(expnos(os.path.join(root, name)), key=lambda expno: abs(expno - int(opened[1]) - 0.25))
    places = [(name, expno) for expno in own if expno != int(opened[1])]
    for other in sorted(os.listdir(root) if os.path.isdir(root) else []):
        if "templ" in other.lower() and other != name:
            places += [(other, expno) for expno in expnos(os.path.join(root, other))]
    for dataset in [opened] + [dataset_at(opened, *place) for place in places[:NEARBY]]:
        try:
            template = Template(dataset)
        except Refusal:
            continue
        # An earlier set-up's data sets have a lowered gain, and that day's pulses.
        if not template.program.startswith("hbac"):
            yield template


def kind_of(experiment):
    """Experiments of one kind share a template."""
    return experiment["observes"], experiment["dimension"]


def propose_templates(needs, target, opened):
    """By kind, the label of the nearest data set that fits."""
    found = {}
    for template in nearby_templates(opened):
        for kind, channels in needs.items():
            if kind not in found and not template.fault(kind[1], channels):
                found[kind] = template.label
        if len(found) == len(needs):
            break
    # Where none fits, the usual place is offered all the same: its fault says what to do.
    usual = {(target, 1): label_of(opened), (target, 2): "%s/%d" % (opened[0], int(opened[1]) + 1)}
    return {kind: found.get(kind, usual.get(kind, "")) for kind in needs}


def named_template(opened, answer, dimension, channels):
    name, _, expno = answer.rpartition("/")
    if not expno.isdigit():
        raise Refusal('"%s" names no data set. Give EXPNO or NAME/EXPNO.' % answer)
    try:
        template = Template(opened if answer == label_of(opened) else dataset_at(opened, name or opened[0], expno))
    except Refusal:
        fault = "there is no such data set. Make one with edc, edasp and parmode"
    else:
        fault = template.fault(dimension, channels)
    if fault:
        raise Refusal("%s cannot be the %s: %s." % (answer, template_wanted(dimension, channels), fault))
    return template


def template_wanted(dimension, channels):
    routing = sorted((channel, isotope) for isotope, channel in channels.items())
    return "%dD template with %s" % (dimension, ", ".join("f%d = %s" % pair for pair in routing))


def choose_templates(plan, opened):
    """By observed nucleus and dimension. Only the target's nucleus must have them."""
    needs, target = {}, plan["target_isotope"]
    for experiment in plan["experiments"]:
        needs.setdefault(kind_of(experiment), {}).update(experiment["channels"])
    kinds = sorted(needs, key=lambda kind: (kind[0] != target, kind))
    proposed, templates = propose_templates(needs, target, opened), {}
    fields = [(template_wanted(kind[1], needs[kind]), proposed[kind]) for kind in kinds]
    answers = ask("The data sets to copy, as EXPNO or NAME/EXPNO. They stay as they are.", fields)
    for kind, (wanted, _), answer in zip(kinds, fields, answers):
        if answer:
            templates[kind] = named_template(opened, answer, kind[1], needs[kind])
        elif kind[0] == target:
            raise Refusal("There is no %s. Make one in %s, with edc, edasp and parmode." % (wanted, opened[0]))
        else:
            names = ", ".join(entry["name"] for entry in plan["experiments"] if kind_of(entry) == kind)
            confirm("There is no %s, so these tests are left out: %s." % (wanted, names), "Go on without them?")
    return templates


def holders(templates, isotope):
    """Each template that has a nucleus, with its channel: those that observe it first, and 1D before 2D."""
    ranked = sorted(
        (t.nuclei.index(isotope) + 1, kind[1], kind) for kind, t in templates.items() if isotope in t.nuclei
    )
    return [(templates[kind], channel) for channel, _, kind in ranked]
