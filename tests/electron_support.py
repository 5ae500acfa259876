"""Radicals and hand-written sequences for the tests of an electron's readout, and a player of timing tables."""

import re

import numpy as np
from console_support import rows
from support import molecule, spin

from nmr_hbac.formats.shapes import read_shape
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Drive, Pulse, Repolarize, Wait
from nmr_hbac.physics.assembly import spin_system

_RF = {"p90_power": "150 W", "max_power": "160 W", "max_energy": "50 mJ", "max_duty_cycle": "10 %"}
_RF |= {"gate_lead": "2 us", "dead_time": "3 us"}
BRIDGE = {
    "e": {"max_rf": "25 MHz", "p90": "8 ns", "p90_power": "300 W", "max_power": "1 kW", "max_energy": "10 mJ"}
    | {"max_duty_cycle": "1 %", "gate_length": "10 us", "gate_lead": "200 ns", "dead_time": "100 ns"},
    "1H": {"max_rf": "33 kHz", "p90": "7.5 us", **_RF},
    "13C": {"max_rf": "33 kHz", "p90": "7.5 us", **_RF},
    "14N": {"max_rf": "25 kHz", "p90": "10 us", **_RF},
}


def bridge(*isotopes, **top):
    return Spectrometer.from_dict({"channels": {key: BRIDGE[key] for key in ("e", *isotopes)}, **top})


def radical(nuclei, temperature="40 K", **electron):
    """`nuclei` maps a name to its isotope, role and coupling. They never relax."""
    spins = {name: spin(isotope, role, "inf s") for name, (isotope, role, _) in nuclei.items()}
    spins["e"] = spin("e", "reset", **{"T1": "5 ms", "T2": "20 us", **electron})
    couplings = {f"e {name}": a if isinstance(a, dict) else {"A": a} for name, (*_, a) in nuclei.items()}
    return molecule(spins, couplings, field="350 mT", temperature=temperature)


def _gap(spins, one, other):
    system = spin_system(spins)
    first, second = (np.ravel_multi_index(tuple(map(int, name)), system.dims) for name in (one, other))
    return system.energies[second] - system.energies[first]


def line_pulse(spins, nuclei, duration=400e-9):
    """Inverts the electron's line of the nuclear levels `nuclei`, as in "01". Its carrier is the molecule's own."""
    times = duration * (np.arange(200) + 0.5) / 200
    phases = np.exp(-2j * np.pi * _gap(spins, nuclei + "0", nuclei + "1") * times)
    return Pulse(duration, {"e": Drive(phases, 0.5 / duration)}, f"line{nuclei}")


def rf_pulse(spins, isotope, one, other, duration=25e-6):
    """Exchanges two levels of a spin 1/2, as in "001" and "101", and so all that share their line."""
    drive = Drive([1], 0.5 / duration, frequency=abs(_gap(spins, one, other)))
    return Pulse(duration, {isotope: drive}, f"rf{one}")


def played(package, name, scan=0):
    """One scan of an AWG's timing table without rows, up to its receiver or counter: the steps, and that last line."""
    parts = {}
    for row in rows(package / "timing" / f"{name}.csv"):
        steps, length = parts.setdefault((row["part"], int(row["repeats"])), []), float(row["duration_s"])
        if row["event"] in ("receiver gate", "counter gate"):
            return [step for (_, repeats), steps in parts.items() for step in steps * repeats], row
        if row["event"] in ("pulse", "ENDOR pulse") and (row["on"].split() or ["1"] * 8)[scan] == "1":
            waveform = read_shape(package / row["waveform"]).waveform
            waveform = waveform / np.abs(waveform).max() * cycle_phase(row, scan)
            frequency = float(row["frequency_Hz"]) if row["event"] == "ENDOR pulse" else None
            steps.append(Pulse(length, {row["channel"]: Drive(waveform, float(row["field_Hz"]), frequency=frequency)}))
        elif row["event"] in ("pulse", "ENDOR pulse", "wait"):
            steps.append(Wait(length))
        elif row["event"] == "pump":
            steps.append(Repolarize())
    raise AssertionError(f"{name} reads nothing")


def cycle_phase(row, scan):
    return np.exp(1j * np.radians(float((row["phase_cycle_deg"].split() or [0] * 8)[scan])))


def sheet_formula(package):
    """The formula as the sheet prints it, as a function of the values by the experiments' names."""
    line = re.search(r"^ +polarization = (.*)$", (package / "setup.txt").read_text("utf-8"), re.MULTILINE)[1]
    start, slope = float(line.split()[0]), float(line.rpartition("(")[2].rstrip(")"))

    def formula(value, reference, dark=0.0):
        return start + (value - reference) / (1 - dark) / slope

    return formula
