"""The standard protocols side by side on one molecule."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from nmr_hbac.dynamics.simulation import Experiment
from nmr_hbac.errors import InputError
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.protocols import PROTOCOLS, expand, recovery_time
from nmr_hbac.model.sequence import Gate, Permute, Pulse, Refresh, Rotate, Sequence, Sort, Step, Wait
from nmr_hbac.model.units import TIME
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.symmetry import equivalent_sites, told_apart
from nmr_hbac.runtime.threads import serial_blas
from nmr_hbac.scheduling.advice import bounds
from nmr_hbac.scheduling.populations import PopulationModel

_OCTAVES = range(-6, 5)
"""The waits that are tried first, as powers of 2 times the resets' T1."""


@dataclass(frozen=True)
class Outcome:
    """The target's polarization after `rounds` rounds, which take `duration` seconds with resets of `wait`."""

    reached: float
    rounds: int
    duration: float
    wait: float | None = None


@dataclass(frozen=True)
class Entry:
    """One protocol. It has no `instant` outcome if it has no resets, and no `waits` outcome if no wait resets."""

    instant: Outcome | None
    waits: Outcome | None
    note: str = ""


@dataclass(frozen=True, repr=False)
class Comparison:
    """Polarizations are absolute. `skipped` says why each of the other protocols does not fit."""

    molecule: Molecule
    protocols: dict[str, Entry]
    skipped: dict[str, str]
    bounds: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        return {
            "target": self.molecule.target,
            "thermal": self.molecule.thermal,
            "limit": self.molecule.limit,
            "bounds": self.bounds,
            "protocols": {
                name: {key: vars(value) if isinstance(value, Outcome) else value for key, value in vars(entry).items()}
                for name, entry in self.protocols.items()
            },
            "skipped": self.skipped,
            "assumed": self.molecule.assumed,
        }

    def __repr__(self) -> str:
        lines = [f"{self.molecule.target} of {self.molecule.name}, against a limit of {self.molecule.limit:.4g}"]
        for name, entry in self.protocols.items():
            parts = [f"{entry.instant.reached:.4g} with instant resets"] if entry.instant else []
            if real := entry.waits:
                parts.append(f"{real.reached:.4g}" + (f" with waits of {TIME.format(real.wait)}" if real.wait else ""))
            lines.append(f"  {name}: {', '.join(parts)}")
        return "\n".join(lines)


def compare(molecule: Molecule, *, progress: Callable[[str, float], None] | None = None) -> Comparison:
    """Run every protocol that fits, from the thermal state, with instant resets and with its best wait.

    Gates are perfect. The wait is chosen on populations alone, and every result comes from the Lindblad equation.
    """
    molecule.check_size()
    search = _WaitSearch(molecule)
    protocols, skipped = {}, {}

    def real(name: str, wait: float) -> Sequence:
        return expand(name, molecule, waits=True, wait=wait)

    def outcome(sequence: Sequence, wait: float | None = None) -> Outcome:
        curve = Experiment(molecule, sequence).simulate(whole_line=False).rounds[molecule.target]
        rounds = _best_round(curve)
        return Outcome(float(curve[rounds - 1]), rounds, replace(sequence, rounds=rounds).duration(molecule), wait)

    for index, name in enumerate(PROTOCOLS):
        try:
            sequence = expand(name, molecule)
        except InputError as error:
            skipped[name] = str(error).removeprefix(f"protocol {name} does not fit {molecule.name}: ")
            continue
        if progress:
            progress(name, index / len(PROTOCOLS))
        notes, first = _notes(molecule, sequence), outcome(sequence)
        if Refresh() not in sequence.steps:
            protocols[name] = Entry(None, first, " ".join(notes))
            continue
        try:
            wait = search.best(partial(real, name))
        except InputError:
            protocols[name] = Entry(first, None, " ".join([*notes, "No wait resets a spin of infinite T1."]))
        else:
            if 0 < wait < 1.1 * 2.0 ** _OCTAVES[0] * recovery_time(molecule):
                notes.append("Waiting does not pay: the best wait is the shortest that was tried.")
            protocols[name] = Entry(first, outcome(real(name, wait), wait), " ".join(notes))
    return Comparison(molecule, protocols, skipped, bounds(molecule))


def best_wait(molecule: Molecule, build: Callable[[float], Sequence]) -> float:
    """The wait, to three digits, at which the sequence of perfect gates `build(wait)` polarizes the target most."""
    return _WaitSearch(molecule).best(build)


def _notes(molecule: Molecule, sequence: Sequence) -> list[str]:
    names = [name for gate in sequence.gates for name in told_apart(molecule, gate.permutation(molecule))]
    if Sort() in sequence.steps:
        register = len(molecule.register_dims)
        names += [molecule.sites[site] for sites in equivalent_sites(molecule) for site in sites if site < register]
    listed = ", ".join(dict.fromkeys(names))
    return [f"Its gates tell apart the equivalent spins {listed}, which no pulse can do."] if names else []


def _best_round(curve: np.ndarray) -> int:
    """Where to stop, in the last quarter: a target that only some rounds compress onto warms in the others."""
    first = len(curve) * 3 // 4
    return first + int(np.abs(curve[first:]).argmax()) + 1


class _WaitSearch:
    def __init__(self, molecule: Molecule) -> None:
        system = spin_system(molecule)
        if equivalent_sites(molecule) and not molecule.laboratory_isotopes:
            # A gate on one of two equivalent spins leaves product states, which states of total spin would blur.
            labels = np.sqrt(np.arange(len(system.dims)) + 2) @ system.z
            splitting = 1e-8 * max(np.abs(system.drift).max(), 1.0) * np.diag(labels)
            vars(system)["eigenbasis"] = np.linalg.eigh(system.drift + splitting)[1]
        self.molecule, self.model = molecule, PopulationModel(system)
        self._fixed: dict[Step, np.ndarray] = {}

    def best(self, build: Callable[[float], Sequence]) -> float:
        scale = recovery_time(self.molecule)
        if not scale or self._needless(build(scale), build(2 * scale)):
            return 0.0
        if any(isinstance(step, Pulse | Rotate) for step in build(scale).steps):
            raise InputError('wait is "best", which is searched for with perfect gates, not with pulses. Give a time.')

        def loss(octave: float) -> float:
            return -self._reached(build(scale * 2.0**octave))

        with serial_blas():
            near = min(_OCTAVES, key=loss)
            limits = max(near - 1, _OCTAVES[0]), min(near + 1, _OCTAVES[-1])
            found = minimize_scalar(loss, bounds=limits, method="bounded", options={"xatol": 0.02})
            return float(f"{scale * 2.0 ** min(near, found.x, key=loss):.3g}")

    @staticmethod
    def _needless(one: Sequence, other: Sequence) -> bool:
        """Whether the wait does nothing: there is no reset, or just one, which meets the thermal state."""
        differing = [index for index, pair in enumerate(zip(one.steps, other.steps, strict=True)) if len(set(pair)) > 1]
        return not differing or (one.start == "thermal" and one.rounds == other.rounds == 1 and differing == [0])

    def _reached(self, sequence: Sequence) -> float:
        model, wait = self.model, cache(self.model.wait)
        register = math.prod(self.molecule.register_dims)

        def through(steps: tuple[Step, ...], state: np.ndarray) -> np.ndarray:
            for step in steps:
                if isinstance(step, Sort):
                    populations = (model.overlaps @ state).reshape(register, -1).sum(axis=1)
                    step = Permute(tuple(np.argsort(-populations.round(10), kind="stable").tolist()))
                state = (wait(step.duration) if isinstance(step, Wait) else self._matrix(step)) @ state
            return state

        observable, state = (
            model.observable([self.molecule.target]),
            through(sequence.before, model.start(sequence.start)),
        )
        curve = []
        for _ in range(sequence.rounds):
            state = through(sequence.round, state)
            curve.append(observable @ through(sequence.after, state))
        return float(np.abs(curve[len(curve) * 3 // 4 :] or [observable @ through(sequence.after, state)]).max())

    def _matrix(self, step: Step) -> np.ndarray:
        if step not in self._fixed:
            if len(self._fixed) > 200:
                self._fixed.clear()
            model = self.model
            self._fixed[step] = (
                model.gate(step.permutation(self.molecule)) if isinstance(step, Gate) else model.step(step)
            )
        return self._fixed[step]
