"""A console with one fault: the oracle plays each scan, and its FID is written as a raw Bruker folder."""

import copy
import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from oracle import Oracle
from raw_folders import write_fids

from nmr_hbac.model.steps import Crush, Drive, Pulse, Rotate, Saturate, Wait

KINDS = ("T1", "T2", "J", "b1", "carrier", "phase_sense", "noe", "loss", "reference")


class Fault(NamedTuple):
    key: str = "none"
    value: float = 0.0


def random_fault(kind, molecule, random):
    """Of a size that a spectroscopist would want explained, on any spin, coupling or channel."""

    def pick(items):
        return list(items)[random.integers(len(items))]

    side, name, isotope = pick((-1, 1)), pick(molecule.spins), pick(molecule.isotopes)
    spin = molecule.spins[name]
    if kind == "T1":
        # A spin with cross-relaxation cannot relax much more slowly, nor its partner much faster.
        factor = random.uniform(1.5, 2.0 if any(c.noe for c in molecule.couplings) else 3.0)
        return Fault(f"spins.{name}.T1", max(spin.T1 * factor**side, spin.t2 / 2))
    if kind == "T2":
        return Fault(f"spins.{name}.T2", max(random.uniform(0.03, 0.1), spin.t2 / 80))
    if kind == "J":
        coupling = pick([coupling for coupling in molecule.couplings if abs(coupling.J) > 30])
        return Fault(f"couplings.{'-'.join(coupling.spins)}.J", coupling.J * (1 + side * random.uniform(0.08, 0.18)))
    if kind == "noe":
        coupling = max(molecule.couplings, key=lambda coupling: coupling.J)
        return Fault(
            f"couplings.{'-'.join(coupling.spins)}.noe", random.uniform(*(0, 0.3) if coupling.noe else (1, 1.9))
        )
    return {
        "b1": Fault(f"b1.{isotope}", 1 + side * random.uniform(0.15, 0.3)),
        "carrier": Fault(f"carrier.{isotope}", side * random.uniform(12, 35)),
        "phase_sense": Fault(f"phase_sense.{isotope}", -1),
        "loss": Fault("loss", random.uniform(0.08, 0.3)),
        "reference": Fault("reference", random.uniform(0.4, 0.88)),
    }[kind]


class Console:
    """`noise` is that of each integral over a thermal one's, and as much again scatters the rows.

    `fid_noise` is that of each point of a FID, over a thermal spin's first.
    """

    def __init__(self, molecule, fault=None, seed=0, noise=0.01, decoupled=True, fid_noise=0.0):
        self.molecule, self.fault, self.noise, self.decoupled = molecule, fault or Fault(), noise, decoupled
        self.random, self._oracles, self.fid_noise = np.random.default_rng(seed), {}, fid_noise
        self.data = {
            "field": molecule.field,
            "temperature": molecule.temperature,
            "spins": {
                name: {"isotope": s.isotope, "role": s.role, "T1": s.T1, "T2": s.t2, "shift": molecule.shift(name)}
                for name, s in molecule.spins.items()
            },
            "couplings": [{"spins": c.spins, "J": c.J} | ({"noe": c.noe} if c.noe else {}) for c in molecule.couplings],
        }
        kind, *place = self.fault.key.split(".")
        if kind == "spins":
            self.data["spins"][place[0]][place[1]] = self.fault.value
        if kind == "couplings":
            next(c for c in self.data["couplings"] if "-".join(c["spins"]) == place[0])[place[1]] = self.fault.value

    def off(self, key, usual):
        return self.fault.value if self.fault.key == key else usual

    def _oracle(self, carriers):
        """At the carriers that were really set, with the maps that it has made."""
        real = {isotope: hertz + self.off(f"carrier.{isotope}", 0) for isotope, hertz in carriers.items()}
        if (key := tuple(real.items())) not in self._oracles:
            self._oracles[key] = Oracle(self.data, real), {}
        return *self._oracles[key], real

    def _felt(self, step):
        if not isinstance(step, Pulse):
            return step

        def field(isotope, drive):
            """`shapes.ISOTOPE` is a fault of the amplifier at low power, which spares the hard rectangles."""
            return self.off(f"b1.{isotope}", 1) * (self.off(f"shapes.{isotope}", 1) if len(drive.waveform) > 1 else 1)

        shapes = {
            i: Drive(
                d.waveform.real + 1j * self.off(f"phase_sense.{i}", 1) * d.waveform.imag,
                d.peak * field(i, d),
            )
            for i, d in step.shapes.items()
        }
        return replace(step, shapes=shapes)

    def play(self, carriers, steps, rho=None):
        oracle, maps, _ = self._oracle(carriers)
        maps.update({step: oracle.map(self._felt(step)) for step in set(steps) - set(maps)})
        return reduce(lambda now, step: maps[step](now), steps, oracle.start() if rho is None else rho)

    def gains(self, carriers, rho):
        oracle = self._oracle(carriers)[0]
        return dict(zip(self.molecule.spins, oracle.read(rho) / oracle.read(oracle.start()), strict=True))

    def _unrelaxed(self, carriers, isotope):
        """Every spin was saturated, and had the time in which the slowest observed one regains the fault's share."""
        slowest = max(spin["T1"] for spin in self.data["spins"].values() if spin["isotope"] == isotope)
        wait = Wait(-slowest * math.log(1 - self.fault.value))
        return self.play(carriers, [wait], self._oracle(carriers)[0].start("mixed"))

    def fids(self, carriers, isotope, states, decoupled, width, points):
        """After a perfect 90° pulse. A thermal spin starts at 1."""
        data, real = copy.deepcopy(self.data), self._oracle(carriers)[2]
        for coupling in data["couplings"] if decoupled else ():
            coupling["J"] *= len({data["spins"][name]["isotope"] for name in coupling["spins"]}) == 1
        oracle = Oracle(data, real)
        (energies, vectors), (x, y, z) = np.linalg.eigh(oracle.drift), oracle.total(isotope)
        read, receiver = (
            oracle.map(Rotate(isotope, math.pi / 2, math.pi / 2)),
            vectors.conj().T @ (x - 1j * y) @ vectors,
        )
        seen = np.abs(receiver.T) > 1e-6
        hertz = -np.subtract.outer(energies, energies)[seen]
        decays = np.exp(np.outer(2j * np.pi * hertz - np.pi * self.random.uniform(1.4, 1.8), np.arange(points) / width))
        unit = np.trace(z @ oracle.start()).real / len(self.molecule.with_isotope(isotope))
        return (
            np.array([((vectors.conj().T @ read(rho) @ vectors) * receiver.T)[seen] for rho in states]) @ decays / unit
        )

    def write(self, folder, carriers, isotope, states, *, decoupled, scales=1.0, scans=None, **options):
        """With a phase, a scale and a number of scans of its own."""
        random, megahertz = self.random, self.molecule.reference(isotope) / 1e6
        offsets = [self.molecule.shift(name) - carriers[isotope] for name in self.molecule.with_isotope(isotope)]
        width = 2.5 * max(map(abs, offsets)) + 1000
        points, scans = 256 * math.ceil(width / 256), scans or int(random.choice([1, 2, 4, 8, 16]))
        fids = self.fids(carriers, isotope, states, decoupled, width, points)
        fids *= (scales * (1 + self.noise * random.normal(size=len(fids)) * (len(fids) > 1)))[:, None]
        # The integral of a doublet with this noise in the FID is good to about `self.noise`.
        noise = math.sqrt(scans) * math.hypot(self.noise * math.sqrt(width / 50), self.fid_noise)
        options = {"gain": float(random.choice([32, 64, 101])), "phase": random.uniform(0, 360)} | options
        options = {"first_order": random.uniform(-30, 30)} | options
        return write_fids(
            folder,
            fids,
            nucleus=isotope,
            megahertz=megahertz,
            carrier=self._oracle(carriers)[2][isotope] / megahertz,
            width=width,
            scans=scans,
            noise=noise,
            seed=random.integers(1000),
            **options,
        )

    def build_up(self, folder, sequence, rounds=None, **options):
        """Write `folder`/10 and its reference `folder`/11. Returns both, and each spin's true gains by row."""
        carriers, molecule = sequence.carriers(self.molecule), self.molecule
        isotope, states = molecule.spins[molecule.target].isotope, [self.play(carriers, sequence.before)]
        for _ in range(max(rounds or [sequence.rounds])):
            states.append(self.play(carriers, sequence.round, states[-1]))
        thermal = self.play(carriers, []) if self.fault.key != "reference" else self._unrelaxed(carriers, isotope)
        states = [states[number] if number else thermal for number in rounds or range(1, sequence.rounds + 1)]
        options |= {"decoupled": self.decoupled}
        kept = 1 - self.off("loss", 0) * (np.array(rounds or [1]) > 0)
        lists = {"vclist": rounds} if rounds else {}
        data = self.write(folder / "10", carriers, isotope, states, scales=kept, lists=lists, **options)
        reference = self.write(folder / "11", carriers, isotope, [thermal], **options)
        gains = [self.gains(carriers, rho) for rho in states]
        return data, reference, {name: np.array([row[name] for row in gains]) for name in molecule.spins}

    def package(self, folder, plans):
        """Write a numbered data set for each of a manifest's experiments, and play each from a rested start."""
        for number, plan in enumerate(plans, 101):
            held = tuple(name for name, spin in self.molecule.spins.items() if spin.isotope in plan.decoupled)
            read = [Rotate(plan.observes, math.pi / 2), Crush(), Saturate(held, plan.acquisition)]
            rho, states, scales = None, [], []
            for index, row in enumerate(plan.rows):
                own, scans = row.sequence, []
                for _ in range(plan.scans + plan.dummy_scans * (index == 0)):
                    steps = [Wait(row.recovery), *own.before, *own.round * own.rounds, *own.after]
                    scans.append(self.play(plan.carriers, steps, rho))
                    rho = self.play(plan.carriers, read, scans[-1])
                # A cycle of the read pulse's phase cancels the odd coherence orders.
                z = np.diag(self._oracle(plan.carriers)[0].total(plan.observes)[2]).real
                kept = (np.subtract.outer(z, z).round() % 2 == 0) | (plan.scans == 1)
                states.append(np.mean(scans[-plan.scans :], axis=0) * kept)
                if plan.kind != "test" and not own.steps and self.fault.key == "reference":
                    states[-1] = self._unrelaxed(plan.carriers, plan.observes)
                scales.append(1 - self.off("loss", 0) * (plan.kind == "cooling" and bool(own.steps)))
            rounds = [row.round or 0 for row in plan.rows]
            self.write(
                folder / str(number),
                plan.carriers,
                plan.observes,
                states,
                decoupled=bool(held),
                scales=np.array(scales),
                scans=plan.scans,
                gain=64.0,
                phase=40.0,
                first_order=15.0,
                program=plan.name,
                parameters=dict(plan.settings.fixed),
                lists={"vclist": rounds} if any(rounds) and len(rounds) > 1 else {},
            )
        return folder
