"""What each step does to the scaled state. An engine adds how to solve a constant segment and a shaped pulse."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce, singledispatchmethod

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.dynamics import endor
from nmr_hbac.dynamics.exponential import Evolution, Generator
from nmr_hbac.dynamics.fields import Fields, fields, overlaid, unitary
from nmr_hbac.errors import InputError
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.sequence import Crush, Gate, Pulse, Refresh, Repolarize, Rotate, Saturate, Sort, Step, Wait
from nmr_hbac.physics.system import NOMINAL, Member, SpinSystem, commutator

Map = Callable[[np.ndarray], np.ndarray]


class Chain:
    """Maps that are applied one after the other."""

    def __init__(self, maps: Iterable[Map]) -> None:
        self.maps: list[Map] = [part for one in maps for part in (one.maps if isinstance(one, Chain) else [one])]

    def __call__(self, state: np.ndarray) -> np.ndarray:
        return reduce(lambda now, step: step(now), self.maps, state)


def _conjugation(matrix: np.ndarray) -> Map:
    return lambda state: matrix @ state @ matrix.conj().T


@dataclass(frozen=True)
class _Overlap(Step):
    """Pulses, each with its starting time, that begin before the resonator has fallen silent."""

    pulses: tuple[tuple[float, Pulse], ...]


class Engine:
    """The maps of steps for one member of the sample, each built once."""

    pulse_noise = 1e-12
    """How far a shaped pulse may move a quantity that it should conserve."""

    def __init__(
        self, system: SpinSystem, member: Member = NOMINAL, resonators: Mapping[str, Resonator] | None = None
    ) -> None:
        self.system, self.member, self.resonators = system.of(member), member, resonators or {}
        self.offsets = self.system.offset_energies(member)
        self._shared = system.cache
        self._maps: dict[Step, Map] = {}

    def segment(
        self, key: Hashable, generator: Callable[[], sparse.csr_array], time: float, offsets: np.ndarray
    ) -> Map:
        """exp(Lt) for a constant Liouvillian, which `key` identifies, with the levels moved by `offsets` in Hz."""
        raise NotImplementedError

    def shaped(self, pulse: Step, played: Fields) -> Map:
        raise NotImplementedError

    def run(self, steps: Iterable[Step]) -> Chain:
        """The map of steps in order.

        A resonator rings on into the waits and shaped pulses that follow. Any other step, and the end of the list,
        is held back until the ringing has died away.
        """
        maps = []
        for step in self._with_ring_down(steps) if self.resonators else steps:
            if step not in self._maps:
                self._maps[step] = self._build(step)
            maps.append(self._maps[step])
        return Chain(maps)

    def _with_ring_down(self, steps: Iterable[Step]) -> Iterator[Step]:
        """The steps, with pulses that overlap joined, and waits shortened by the ringing that they begin with."""
        pulses: list[tuple[float, Pulse]] = []
        now = silent = 0.0
        for step in [*steps, None]:
            if isinstance(step, Pulse) and not step.is_endor:
                pulses.append((now, step))
                now, silent = now + step.duration, max(silent, now + float(self._fields(step).steps.sum()))
                step = Wait(0.0)
            if isinstance(step, Wait) and now + step.duration < silent * (1 - 1e-9):
                now += step.duration
                continue
            if pulses:
                yield pulses[0][1] if len(pulses) == 1 else _Overlap(tuple(pulses))
            if step is not None:
                yield Wait(max(step.duration + now - silent, 0.0)) if isinstance(step, Wait) else step
            pulses, now, silent = [], 0.0, 0.0

    def _fields(self, pulse: Pulse) -> Fields:
        if ("fields", pulse) not in self._shared:
            self._shared["fields", pulse] = fields(self.system, pulse, self.resonators)
        return self._shared["fields", pulse]

    @singledispatchmethod
    def _build(self, step: Step) -> Map:
        raise TypeError(f"{step!r} is not a step")

    @_build.register
    def _wait(self, step: Wait) -> Map:
        return self.segment("free", lambda: self.system.liouvillian, step.duration, self.offsets)

    @_build.register
    def _crush(self, step: Crush) -> Map:
        return lambda state: state * self.system.crush_mask

    @_build.register
    def _rotate(self, step: Rotate) -> Map:
        turn = np.exp(-1j * step.phase * self.system.total_z(step.isotope))
        angle = step.angle * self.member.b1.get(step.isotope, 1.0)
        return _conjugation(turn[:, None] * expm(-1j * angle * self.system.total_x(step.isotope)) * turn.conj())

    @_build.register
    def _gate(self, step: Gate) -> Map:
        return self._permutation(step.permutation(self.system.molecule))

    def _permutation(self, order: np.ndarray) -> Map:
        system, order = self.system, self.system.whole_order(order)
        if system.molecule.laboratory_isotopes:
            return _conjugation(system.basis @ system.basis.T[order])
        return lambda state: state[np.ix_(order, order)]

    @_build.register
    def _sort(self, step: Sort) -> Map:
        def sort(state: np.ndarray) -> np.ndarray:
            register = self.system.populations(state).reshape(math.prod(self.system.molecule.register_dims), -1).sum(1)
            # Rounding keeps noise from deciding between equal populations.
            return self._permutation(np.argsort(-register.round(14), kind="stable"))(state)

        return sort

    @_build.register
    def _refresh(self, step: Refresh) -> Map:
        return self._replacement(dict.fromkeys(self.system.molecule.with_role("reset"), 1.0))

    @_build.register
    def _repolarize(self, step: Repolarize) -> Map:
        molecule = self.system.molecule
        shares = {name: spin.pump.efficiency for name, spin in molecule.spins.items() if spin.pump}
        return Chain([self._wait(Wait(step.time(molecule))), self._replacement(shares)])

    def _replacement(self, shares: Mapping[str, float]) -> Map:
        """Replace these shares of these spins' states by their reset states."""
        system, molecule = self.system, self.system.molecule
        matrix = sparse.eye_array(system.size**2, format="csr")
        for site, name in enumerate(molecule.sites):
            if name in shares:
                replaced = _replacer(system.dims, site, molecule.reset_populations(name)) @ matrix
                matrix = shares[name] * replaced + (1 - shares[name]) * matrix
        mixed = np.eye(system.size).ravel() / system.size
        source = (system.scale - 1) * (matrix @ mixed - mixed)
        source -= mixed * source[:: system.size + 1].sum()
        return lambda state: (matrix @ state.ravel() + source * state.trace()).reshape(state.shape)

    @_build.register
    def _saturate(self, step: Saturate) -> Map:
        system = self.system
        sites = [site for site, name in enumerate(system.molecule.sites) if name in step.spins]
        mixers = (_replacer(system.dims, site, np.full(system.dims[site], 1 / system.dims[site])) for site in sites)
        mix = reduce(lambda one, other: one @ other, mixers)
        offsets = self.offsets.reshape(system.dims).mean(axis=tuple(sites), keepdims=True) * np.ones(system.dims)
        hold = self.segment(step.spins, lambda: mix @ system.liouvillian @ mix, step.duration, offsets.ravel())
        return Chain([lambda state: (mix @ state.ravel()).reshape(state.shape), hold])

    @_build.register
    def _pulse(self, step: Pulse) -> Map:
        molecule = self.system.molecule
        for isotope, drive in step.shapes.items():
            if isotope not in molecule.isotopes:
                raise InputError(f"{step.name} drives {isotope}, which {molecule.name} lacks. Remove that shape.")
            hyperfine = isotope in molecule.laboratory_isotopes
            if hyperfine != bool(drive.frequency) or (hyperfine and len(step.shapes) > 1):
                raise InputError(
                    f"{step.name} drives {isotope}, but a nucleus with a hyperfine coupling, and no other spin, takes "
                    "an absolute `frequency` and a pulse of its own. Correct the drive."
                )
        return self._endor(step) if step.is_endor else self.shaped(step, self._fields(step))

    @_build.register
    def _overlap(self, step: _Overlap) -> Map:
        return self.shaped(step, overlaid([(start, self._fields(pulse)) for start, pulse in step.pulses]))

    def _endor(self, pulse: Pulse) -> Map:
        system, ((isotope, drive),) = self.system, pulse.shapes.items()
        frequency, vectors = drive.frequency or 0.0, system.eigenbasis
        maps = [_conjugation(vectors.T)]
        for value, run in itertools.groupby(drive.field * self.member.b1.get(isotope, 1.0)):
            time = pulse.duration * len(list(run)) / len(drive.waveform)
            maps.append(self.rotating((isotope, frequency, value), time, self.offsets @ vectors**2))
        leave = np.exp(-2j * np.pi * frequency * pulse.duration * endor.quanta(system, isotope))
        return Chain([*maps, _conjugation(vectors * leave)])

    def rotating(self, drive: tuple[str, float, complex], time: float, offsets: np.ndarray) -> Map:
        """A stretch of constant ENDOR RF, in its rotating frame."""
        return self.segment(drive, lambda: endor.rotating_liouvillian(self.system, *drive), time, offsets)


def _replacer(dims: tuple[int, ...], site: int, populations: np.ndarray) -> sparse.csr_array:
    """The superoperator that traces one site out and puts it back with these populations."""
    index = np.arange(math.prod(dims) ** 2).reshape(dims + dims)
    diagonal = np.diagonal(index, axis1=site, axis2=site + len(dims)).reshape(-1, dims[site])
    rows, columns, values = np.broadcast_arrays(diagonal[:, :, None], diagonal[:, None, :], populations[:, None])
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(index.size, index.size))


class FastEngine(Engine):
    """Block exponentials that the members share, and a compiled kernel for pulses."""

    def segment(
        self, key: Hashable, generator: Callable[[], sparse.csr_array], time: float, offsets: np.ndarray
    ) -> Map:
        if not time:
            return lambda state: state
        if ("generator", key) not in self.system.cache:
            self.system.cache["generator", key] = Generator(generator())
        return Evolution(self.system.cache["generator", key], time, offsets)

    def shaped(self, pulse: Step, played: Fields) -> Map:
        from nmr_hbac.dynamics.slices import SlicedPulse

        sliced = SlicedPulse(self.system, played, self.member, self._shared.get(("level", pulse)))
        self._shared["level", pulse] = sliced.level
        return sliced


class CoherentPulseEngine(FastEngine):
    """The fast engine with relaxation switched off during pulses, which shows what decoherence costs."""

    def shaped(self, pulse: Step, played: Fields) -> Map:
        return _conjugation(unitary(self.system, played, self.member))

    def rotating(self, drive: tuple[str, float, complex], time: float, offsets: np.ndarray) -> Map:
        return self.segment(
            ("coherent", drive), lambda: commutator(endor.rotating_hamiltonian(self.system, *drive)), time, offsets
        )
