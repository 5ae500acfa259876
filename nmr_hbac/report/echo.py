"""A user's files as they were understood, in rows of text for the terminal and the page."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Pulse, Sequence, Step, describe
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import ANGLE, FIELD, FRACTION, FREQUENCY, TEMPERATURE, TIME, Kind, Measured, printable

if TYPE_CHECKING:
    from nmr_hbac.physics.transitions import Transition

_SHOWN_LINES = 16
_SHOWN_STEPS = 40


class Section(NamedTuple):
    """One table. A header of empty strings marks pairs of a label and a value."""

    title: str
    header: list[str]
    rows: list[list[str]]


def _section(title: str, header: list[str], rows: list[list[str]]) -> Section:
    """Without the columns that are empty throughout."""
    kept = [index for index in range(len(header)) if any(row[index] for row in rows)]
    return Section(title, [header[index] for index in kept], [[row[index] for index in kept] for row in rows])


def _pairs(title: str, values: dict[str, str]) -> Section:
    return Section(title, ["", ""], [[label, printable(text, 2000)] for label, text in values.items() if text])


def _shown(kind: Kind, value: float | None) -> str:
    if not value:
        return ""
    return kind.format(value, 7) + (f" ± {kind.format(value.error, 3)}" if isinstance(value, Measured) else "")


def _others(table: dict[str, Any], shown: Iterable[str] = ()) -> str:
    """The keys that have no column of their own."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "a tensor" if "axes" in value else f"({_others(value)})"
        if isinstance(value, list):
            return f"{len(value)} points" if isinstance(value[0], dict) else str(value)
        return str(value)

    return ", ".join(f"{key} = {text(value)}" for key, value in table.items() if key not in shown)


def molecule_sections(molecule: Molecule) -> list[Section]:
    """The conditions, the spins and the couplings. Tensors are shown by their values at the orientation."""
    tilt, thermal = molecule.orientation, molecule.thermal
    about = {
        "description": molecule.description,
        "source": molecule.source,
        "field": f"{_shown(FIELD, molecule.field)} (1H at {FREQUENCY.format(molecule.reference('1H'), 7)})",
        "temperature": _shown(TEMPERATURE, molecule.temperature),
        "orientation": f"θ = {ANGLE.format(tilt.theta, 6)}, φ = {ANGLE.format(tilt.phi, 6)}" if tilt else "",
        "orientation spread": _shown(ANGLE, tilt.spread) if tilt else "",
        "spectrometer": molecule.spectrometer or "",
        "levels": f"{molecule.dimension}, with a scratch dimension of {molecule.scratch_dimension}",
        "limit ε∞": f"{molecule.limit:.4e}",
    }
    spins = []
    for name, spin in molecule.spins.items():
        hertz = molecule.shift(name)
        shift = FREQUENCY.format(hertz, 7)
        if spin.isotope != ELECTRON:
            shift = f"{1e6 * hertz / molecule.reference(spin.isotope):.6g} ppm ({shift})"
        times = [_shown(TIME, time) for time in (spin.T1, spin.t2, spin.T2star)]
        others = _others(spin.to_dict(), ("isotope", "role", "count", "shift", "T1", "T2", "T2star"))
        count = str(spin.count) if spin.count > 1 else ""
        spins.append([name, spin.isotope, spin.role, count, shift, *times, f"{thermal[name]:.4e}", others])
    couplings = [
        [
            " – ".join(coupling.spins),
            *(_shown(FREQUENCY, value) for value in molecule.constants(coupling)),
            _others(coupling.to_dict(), ("spins", "J", "D", "A", "B")),
        ]
        for coupling in molecule.couplings
    ]
    return [
        _pairs(f"Molecule {printable(molecule.name)}", about),
        _section("Spins", ["spin", "isotope", "role", "count", "shift", "T1", "T2", "T2*", "thermal", "also"], spins),
        _section("Couplings", ["spins", "J", "D", "A", "B", "also"], couplings),
    ]


def spectrum_section(molecule: Molecule, lines: "list[Transition]") -> Section:
    """The strongest lines of each isotope, with heights as shares of its tallest."""
    rows, left_out = [], 0
    for isotope in molecule.isotopes:
        own = [line for line in lines if line.isotope == isotope]
        strongest = set(sorted(own, key=lambda line: -line.strength)[:_SHOWN_LINES])
        tallest = max((abs(line.intensity) for line in own), default=0.0) or 1.0
        left_out += len(own) - len(strongest)
        for line in filter(strongest.__contains__, own):
            place = [f"{1e6 * line.shift / molecule.reference(isotope):.4f}", f"{line.shift:.2f}", ""]
            place = ["", "", f"{line.frequency / 1e6:.4f}"] if molecule.has_electron else place
            rows.append([isotope, line.spin, *place, f"{line.intensity / tallest:.3f}"])
    title = "Thermal spectrum" + f", without its {left_out} weakest lines" * bool(left_out)
    return _section(title, ["isotope", "spin", "ppm", "Hz", "MHz", "height"], rows)


def spectrometer_sections(spectrometer: Spectrometer, molecule: Molecule | None = None) -> list[Section]:
    """The channels. With a molecule, those that it needs, with the defaults for any that the file leaves out."""
    crushers = spectrometer.uses_gradients(molecule) if molecule else spectrometer.gradients
    about = {
        "gradients": {True: "yes", False: "no", None: "yes, unless the molecule has an electron"}[crushers],
        "also": _others(spectrometer.to_dict(), ("name", "gradients", "channels")),
    }
    rows = []
    for isotope in molecule.isotopes if molecule else spectrometer.channels:
        channel = spectrometer.channel(isotope)
        others = _others(channel.to_dict(), ("max_rf", "b1_spread", "offset_spread"))
        rows.append(
            [
                isotope,
                _shown(FREQUENCY, channel.max_rf),
                TIME.format(0.25 / channel.max_rf, 4),
                f"± {FRACTION.format(channel.b1_spread, 4)}",
                f"± {FREQUENCY.format(channel.offset_spread, 4)}",
                others if isotope in spectrometer.channels else "not in the file: the default",
            ]
        )
    header = ["channel", "max_rf", "90° at max_rf", "b1_spread", "offset_spread", "also"]
    return [_pairs(f"Spectrometer {printable(spectrometer.name)}".strip(), about), _section("Channels", header, rows)]


def sequence_sections(sequence: Sequence, molecule: Molecule) -> list[Section]:
    """The steps, with role words replaced by the spins that they stand for."""
    carriers = sequence.carriers(molecule)
    about = {
        "description": sequence.description,
        "start": sequence.start,
        "rounds": str(sequence.rounds),
        "duration": TIME.format(sequence.duration(molecule), 6),
    }
    for isotope in (isotope for isotope in molecule.isotopes if isotope not in molecule.laboratory_isotopes):
        ppm = 1e6 * carriers[isotope] / molecule.reference(isotope)
        about[f"{isotope} carrier"] = f"{ppm:.6g} ppm ({FREQUENCY.format(carriers[isotope], 7)})"
    rows = []
    for part in ("before", "round", "after"):
        steps = getattr(sequence, part)
        rows += [[f"{part}[{n}]", describe(step), _shapes(step)] for n, step in enumerate(steps[:_SHOWN_STEPS], 1)]
        rows += [["...", f"{len(steps) - _SHOWN_STEPS} more", ""]] * (len(steps) > _SHOWN_STEPS)
    return [_pairs(f"Sequence {printable(sequence.name)}", about), _section("Steps", ["place", "step", "shapes"], rows)]


def _shapes(step: Step) -> str:
    return "; ".join(
        f"{isotope}: {len(drive.waveform)} slices, up to {FREQUENCY.format(float(abs(drive.field).max()), 5)}"
        + (f" at {FREQUENCY.format(drive.frequency, 9)}" if drive.frequency else "")
        for isotope, drive in (step.shapes.items() if isinstance(step, Pulse) else ())
    )
