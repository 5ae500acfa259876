"""Runs a package's tests from its Bruker programs on the oracle, with a fault put in, and judges them by the sheet."""

import re
from dataclasses import dataclass, field

import numpy as np
from bruker_console import HERTZ, Sample, interpret
from oracle import Oracle, dagger

from nmr_hbac.model.steps import Crush, Saturate


@dataclass
class Fault:
    """By isotope: the scale of all pulses and of shapes alone, the phase sense, and the carrier's error in Hz."""

    b1: dict = field(default_factory=dict)
    shapes: dict = field(default_factory=dict)
    sense: dict = field(default_factory=dict)
    carrier: dict = field(default_factory=dict)


def oracle_data(molecule):
    spins = {
        name: {"isotope": s.isotope, "role": s.role, "T1": s.T1, "T2": s.t2, "shift": molecule.shift(name)}
        for name, s in molecule.spins.items()
    }
    couplings = [{"spins": c.spins, "J": c.J} | ({"noe": c.noe} if c.noe else {}) for c in molecule.couplings]
    return {"field": molecule.field, "temperature": molecule.temperature, "spins": spins, "couplings": couplings}


class FaultySample(Sample):
    """The spins of `molecule`, which may differ from the package's, on a console with this fault."""

    def __init__(self, package, name, molecule, fault, hertz=HERTZ):
        super().__init__(package, name, molecule, data := oracle_data(molecule))
        nuclei = {self.values[f"nuc{n}"]: self.values[f"o{n}p"] for n in range(1, 5) if f"nuc{n}" in self.values}
        carriers = {i: ppm * 1e-6 * molecule.reference(i) + fault.carrier.get(i, 0) for i, ppm in nuclei.items()}
        self.oracle, self.data, self.fault, self.hertz = Oracle(data, carriers), data, fault, hertz

    def _felt(self, isotope, fields):
        fault = self.fault
        scale = fault.b1.get(isotope, 1) * (fault.shapes.get(isotope, 1) if len(fields) > 1 else 1)
        return scale * (fields if fault.sense.get(isotope, 1) > 0 else fields.conj())

    def _receivers(self, decoupled):
        """For each observed spin, the part of X + iY whose transitions lie nearer to its shift than to any other."""
        observed, spins = self.values["nuc1"], self.data["spins"]
        couplings = [
            c for c in self.data["couplings"] if not decoupled or all(spins[n]["isotope"] != "1H" for n in c["spins"])
        ]
        oracle = Oracle(self.data | {"couplings": couplings}, {observed: 0.0})
        (energies, vectors), (x, y, _) = np.linalg.eigh(oracle.drift), oracle.total(observed)
        shifts = {name: spin["shift"] for name, spin in spins.items() if spin["isotope"] == observed}
        nearest = np.abs(np.subtract.outer(energies, energies)[..., None] + list(shifts.values())).argmin(axis=-1)
        moments = dagger(vectors) @ (x + 1j * y) @ vectors
        return {name: vectors @ (moments * (nearest == n)) @ dagger(vectors) for n, name in enumerate(shifts)}

    def readings(self, rho=None):
        """For each row, each multiplet's integral over that in the first row. The scans start from `rho`."""
        oracle, rows, crush = self.oracle, [], self.oracle.map(Crush())
        receivers = self._receivers("cpdprg2" in self.values)
        rho, acquisition = oracle.start() if rho is None else rho, None
        for row in range(1, int(self.values["td1"]) + 1):
            written, decoupled = interpret(self.package, self.name, row, hertz=self.hertz)
            timeline = [(*e[:3], {i: (self._felt(i, f), own) for i, (f, own) in e[3].items()}) for e in written]
            held = tuple(site["name"] for site in oracle.sites if site["isotope"] in decoupled)
            acquisition = acquisition or oracle.map(Saturate(held, self.values["aq"]))
            read, signals = self._read_start(timeline), []
            for _ in range(int(self.values["ds"]) * (row == 1) + (scans := int(self.values["ns"]))):
                rho = self.play(timeline[:read], rho)
                # Two steps of the phase cycle cancel what is transverse before the read pulse. One scan does not.
                rho = self.play(timeline[read:], crush(rho) if scans > 1 else rho)
                signals.append([np.trace(receiver @ rho) for receiver in receivers.values()])
                rho = self._map(0.03, ())(acquisition(crush(rho)))
            rows.append(np.mean(signals[-scans:], axis=0))
        return [dict(zip(receivers, (row / rows[0]).real, strict=True)) for row in rows]


def sheet_tests(package):
    """The tables under TESTS, as {test: {(row, spin): (predicted, lowest, highest)}}. Rows count from 1."""
    section = (package / "setup.txt").read_text("utf-8").split("\nTESTS\n")[1].split("\n\nWHAT THE")[0]
    tests = {}
    for block in section.split("\n\n")[1:]:
        spins, table = re.search(r"^ +row +plays +(.*)", block, re.M)[1].split(), {}
        for row, cells in re.findall(r"^    (\d+) (.*)", block, re.M):
            found = re.findall(r"(\S+) \((\S+) to (\S+)\)", cells)
            table |= {(int(row), spin): tuple(map(float, cell)) for spin, cell in zip(spins, found, strict=True)}
        tests[block.split(":")[0].strip()] = table
    return tests


def passes(table, readings):
    return all(low <= readings[row - 1][spin] <= high for (row, spin), (_, low, high) in table.items())
