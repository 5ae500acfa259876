"""The tables of a prediction and of a design, the same on the terminal and on the page."""

from nmr_hbac.design.outcome import Design
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.units import FREQUENCY, TIME
from nmr_hbac.report.echo import Section
from nmr_hbac.report.summary import summary_rows
from nmr_hbac.scheduling.prediction import Prediction
from nmr_hbac.scheduling.signal_to_noise import BASELINES

BOUND_NAMES = {"transfer": "plain transfer", "sorensen": "Sørensen bound", "shannon": "Shannon (entropy) bound"}


def _amounts(molecule: Molecule, value: float) -> list[str]:
    thermal = molecule.thermal[molecule.target]
    return [f"{value:.4e}", f"{value / thermal:.4g}" if thermal else ""]


def _goal_sections(result: Prediction | Design, fields: dict) -> list[Section]:
    sections = []
    if list(fields["cooled"]) != [result.molecule.target]:
        rows = [[name, f"{spin['reached']:.4e}", f"{spin['limit']:.4e}"] for name, spin in fields["cooled"].items()]
        sections.append(Section("Cooled spins", ["spin", "reached", "its limit"], rows))
    if snr := fields.get("snr"):
        rows = [["polarization in repeated scans", f"{snr['reached']:.4e}"]]
        ratios = {name: ratio for name, ratio in snr["against"].items() if ratio is not None}
        rows += [[f"signal-to-noise against {BASELINES[name]}", f"{ratio:.3g} times"] for name, ratio in ratios.items()]
        sections.append(Section("Signal-to-noise per unit time", ["", ""], rows))
    return sections


def prediction_sections(prediction: Prediction) -> list[Section]:
    molecule = prediction.molecule
    levels = {"thermal": molecule.thermal[molecule.target]}
    levels |= {BOUND_NAMES[key]: value for key, value in prediction.bounds.items()}
    levels["predicted"] = prediction.reached
    if not prediction.goal.snr and list(prediction.goal_fields["cooled"]) == [molecule.target]:
        levels["with gates of realistic length (estimate)"] = prediction.real_gates.reached
    levels["limit ε∞"] = molecule.limit
    amounts = ["polarization", "gain"]
    gates = [[str(count), *_amounts(molecule, value)] for count, value in prediction.by_gates.items()]
    effects = [[key, f"{effect / 10:+.2%}"] for key, effect in list(prediction.sensitivity.items())[:4] if effect]
    sections = [
        Section(f"Target {molecule.target}", ["", *amounts], [[k, *_amounts(molecule, v)] for k, v in levels.items()]),
        Section("What each further distinct gate buys", ["gates", *amounts], gates),
        Section("Relaxation times that matter", ["key", "if 10 % longer"], effects),
    ]
    goals = _goal_sections(prediction, prediction.goal_fields)
    if goals:
        left = ["left by gates of realistic length (estimate)", f"{prediction.real_gates.share:.0%}"]
        goals[-1].rows.append(left + [""] * (len(goals[-1].header) - 2))
    return [section for section in sections if section.rows] + goals


def budget_section(design: Design) -> Section:
    molecule, left = design.molecule, design.molecule.limit
    rows = [["limit ε∞", "", *_amounts(molecule, left)]]
    for cause, loss in design.budget.items():
        left -= loss
        rows.append([cause, f"{-loss / molecule.limit + 0.0:+.1%}", *_amounts(molecule, left)])
    return Section("Loss budget", ["", "share of ε∞", "left", "gain"], rows)


def design_sections(design: Design) -> list[Section]:
    molecule = design.molecule
    rows = [list(row) for row in summary_rows(design.simulation)]
    rows.append(["worst over the spreads", "{} (gain {})".format(*_amounts(molecule, design.worst))])
    if design.band is not None:
        rows.append(["standard error, from error bars", f"{design.band[-1]:.2e}"])
    if design.one_degree:
        rows.append(["with the crystal 1° off", f"{min(design.one_degree):.4e} to {max(design.one_degree):.4e}"])
    pulses = [
        [
            pulse.name,
            TIME.format(pulse.duration, 5),
            str(len(next(iter(pulse.shapes.values())).waveform)),
            ", ".join(f"{isotope} {FREQUENCY.format(drive.peak, 3)}" for isotope, drive in pulse.shapes.items()),
        ]
        for pulse in design.sequence.pulses
    ]
    return [
        Section(f"Target {molecule.target}", ["", ""], rows),
        *_goal_sections(design, design.goal_fields),
        Section("Pulses", ["pulse", "duration", "slices", "peak field"], pulses),
        budget_section(design),
    ]
