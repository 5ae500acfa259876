"""An ensemble of states through a pulse and back: members and columns in the kernel's lanes, and jobs for threads."""

import itertools
import math
import threading
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from nmr_hbac.control import density_kernel, kernel
from nmr_hbac.control.encodings import Encoding, encoding
from nmr_hbac.control.lanes import WIDTH
from nmr_hbac.control.turns import NOTES
from nmr_hbac.physics.sample import Member
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.threads import split_map

# Vector operations in a job that is worth handing to another thread.
_JOB_WORK = 1.5e6
_MAX_JOBS = 16
# The most that one propagation keeps in checkpoints. Beyond it, the way back makes them for one chunk at a time.
_CHECKPOINT_BYTES = 64e6

_local = threading.local()


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    count = math.prod(shape)
    raw = np.zeros(count + WIDTH)
    first = -raw.ctypes.data % (8 * WIDTH) // 8
    return raw[first : first + count].reshape(shape)


def _scratch(groups: int) -> np.ndarray:
    """This thread's working space for the kernels, of at least this many groups of lanes."""
    if len(getattr(_local, "space", ())) < groups:
        _local.space = _aligned(groups, WIDTH)
    return _local.space


class _Bank:
    """The members that share one drift, as state vectors. A `part` is a range of chunks, each of eight lanes."""

    def __init__(
        self,
        system: SpinSystem,
        code: Encoding,
        isotopes: Sequence[str],
        members: Sequence[Member],
        columns: int,
        step: float,
        substeps: int,
    ) -> None:
        self.code, self.lanes, self.substeps = code, len(members) * columns, substeps
        self.chunks = -(-self.lanes // WIDTH)
        self.work = self.chunks * code.work
        channels, turns = [], []
        for site in code.qubits:
            name = system.sites[site]
            isotope = system.spins[name].isotope
            channels.append(isotopes.index(isotope))
            turns.append([(m.b1.get(isotope, 1.0), -code.heights[site] - m.offsets.get(name, 0.0)) for m in members])
        self.sites = np.column_stack([channels, code.strides]).astype(np.intp)
        self.turns = _aligned(self.chunks, 2 * len(channels), WIDTH)
        self._fill(self.turns, np.repeat(math.pi * step * np.array(turns).swapaxes(0, 1), columns, axis=0))
        self.start, self.final, self.costate = (_aligned(self.chunks, code.size, WIDTH) for _ in range(3))

    def _fill(self, target: np.ndarray, by_lane: np.ndarray) -> None:
        by_lane = by_lane.reshape(self.lanes, -1)
        if spare := -self.lanes % WIDTH:
            by_lane = np.vstack([by_lane, np.zeros((spare, target.shape[1]))])
        target[:] = by_lane.reshape(self.chunks, WIDTH, -1).swapaxes(1, 2)

    def put(self, states: np.ndarray, *, costates: bool) -> None:
        numbers = self.code.encode(states.reshape(self.lanes, -1), costates=costates)
        self._fill(self.costate if costates else self.start, numbers)

    def take(self, *, costates: bool) -> np.ndarray:
        source = self.costate if costates else self.final
        by_lane = np.ascontiguousarray(source.swapaxes(1, 2)).reshape(-1, self.code.size)
        return self.code.decode(by_lane[: self.lanes], costates=costates)

    def _setting(self, fields: np.ndarray, part: slice) -> tuple:
        return fields, self.substeps, self.sites, self.turns[part]

    def _space(self, states: int) -> tuple[np.ndarray, np.ndarray]:
        """The kernels' `work`, with room for this many states, and their `notes`."""
        notes = NOTES * len(self.sites)
        space = _scratch(notes + states * (self.code.size + 1))
        return space[notes:], space[:notes]

    def forward(self, fields: np.ndarray, part: slice) -> None:
        states = self.start[part], self.final[part]
        kernel.forward(*self._setting(fields, part), self.code.drift, *states, *self._space(2))

    def backward(self, fields: np.ndarray, part: slice, gradient: np.ndarray) -> None:
        states = self.final[part], self.costate[part]
        kernel.backward(*self._setting(fields, part), self.code.adjoint, *states, *self._space(4), gradient)


class _RelaxingBank(_Bank):
    """As density matrices. For n steps, a chunk has √n checkpoints, and a thread has a tape of √n states."""

    def __init__(self, *arguments: Any, steps: int, memory: float) -> None:
        super().__init__(*arguments)
        self._interval = math.isqrt(steps)
        self._stretches = -(-steps // self._interval)
        self._keeps = self.start.nbytes * self._stretches <= memory
        self._checkpoints = _aligned(self.chunks, self._stretches * self._keeps, self.code.size, WIDTH)

    def _forward(self, fields: np.ndarray, part: slice, checkpoints: np.ndarray) -> None:
        states, space = (self.start[part], self.final[part]), self._space(3)
        density_kernel.forward(
            *self._setting(fields, part), self.code.drift, *states, *space, checkpoints, self._interval
        )

    def _backward(self, fields: np.ndarray, part: slice, checkpoints: np.ndarray, gradient: np.ndarray) -> None:
        drifts, space = (self.code.drift, self.code.adjoint), self._space(3 + self._interval)
        density_kernel.backward(
            *self._setting(fields, part), *drifts, self.costate[part], *space, checkpoints, self._interval, gradient
        )

    def forward(self, fields: np.ndarray, part: slice) -> None:
        self._forward(fields, part, self._checkpoints[part])

    def backward(self, fields: np.ndarray, part: slice, gradient: np.ndarray) -> None:
        if self._keeps:
            self._backward(fields, part, self._checkpoints[part], gradient)
            return
        checkpoints = _aligned(1, self._stretches, self.code.size, WIDTH)
        for chunk in range(part.start, part.stop):
            self._forward(fields, slice(chunk, chunk + 1), checkpoints)
            self._backward(fields, slice(chunk, chunk + 1), checkpoints, gradient)


class Propagation:
    """Carries `start` (member, column, element) through fields (channel, slice) in Hz, and differentiates the result.

    With `relaxing`, a column is a flattened density matrix in the scaled form; otherwise it is a state vector. Each
    slice lasts `slice_time` and is split into `substeps` steps. Jobs depend on the problem alone, so results do not
    depend on the number of threads.
    """

    def __init__(
        self,
        systems: Sequence[SpinSystem],
        members: Sequence[Member],
        isotopes: Sequence[str],
        start: np.ndarray,
        *,
        slices: int,
        slice_time: float,
        substeps: int = 1,
        relaxing: bool = False,
    ) -> None:
        self._shape, step, steps = start.shape, slice_time / substeps, slices * substeps
        self._banks = []
        for system in dict.fromkeys(systems):
            indices = np.flatnonzero([own is system for own in systems])
            code = encoding(system, tuple(isotopes), step, steps, relaxing)
            setting = system, code, isotopes, [members[k] for k in indices.tolist()], start.shape[1], step, substeps
            memory = _CHECKPOINT_BYTES * len(indices) / len(systems)
            bank = _RelaxingBank(*setting, steps=steps, memory=memory) if relaxing else _Bank(*setting)
            self._banks.append((bank, indices))
        self.restart(start)
        self.work = sum(bank.work for bank, _ in self._banks) * steps
        self._jobs = []
        for bank, _ in self._banks:
            wanted = 2 ** int(math.log2(max(1, bank.work * steps / _JOB_WORK)))
            edges = np.linspace(0, bank.chunks, min(wanted, bank.chunks, _MAX_JOBS) + 1).round().astype(int)
            self._jobs += [(bank, slice(first, last)) for first, last in itertools.pairwise(edges)]

    def restart(self, start: np.ndarray) -> None:
        for bank, indices in self._banks:
            bank.put(start[indices], costates=False)

    def _each(self, function: Any) -> list[Any]:
        return split_map(function, self._jobs) if self.work >= 2 * _JOB_WORK else list(map(function, self._jobs))

    def forward(self, fields: np.ndarray) -> np.ndarray:
        self._each(lambda job: job[0].forward(fields, job[1]))
        return self._gathered(costates=False)

    def _gathered(self, *, costates: bool) -> np.ndarray:
        if len(self._banks) == 1:
            return self._banks[0][0].take(costates=costates).reshape(self._shape)
        states = np.empty(self._shape, dtype=complex)
        for bank, indices in self._banks:
            states[indices] = bank.take(costates=costates).reshape(len(indices), *self._shape[1:])
        return states

    def first_costates(self) -> np.ndarray:
        """After `backward`: the costates at the start of the pulse."""
        return self._gathered(costates=True)

    def backward(self, fields: np.ndarray, costates: np.ndarray) -> np.ndarray:
        """After `forward`: the derivative of Σ Re⟨costate|final⟩ by each slice's x, plus i times that by its y."""

        def run(job: Any) -> np.ndarray:
            bank, part = job
            gradient = np.zeros(2 * fields.size)
            bank.backward(fields, part, gradient)
            return gradient

        for bank, indices in self._banks:
            bank.put(costates[indices], costates=True)
        return reduce(np.add, self._each(run)).view(complex).reshape(fields.shape)
