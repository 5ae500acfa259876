"""The fast kernel: it lays members and columns into the lanes of the compiled loops, and shares them among threads."""

import itertools
import math
import operator
import threading
from functools import partial

import numpy as np

from nmr_hbac.control.kernels import loops
from nmr_hbac.control.kernels.interface import Propagation
from nmr_hbac.control.kernels.lanes import WIDTH
from nmr_hbac.control.kernels.programs import program
from nmr_hbac.control.kernels.rotations import RECORD
from nmr_hbac.control.settings import KERNEL
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.jobs import KERNEL_THREADS, map_jobs

_local = threading.local()
_LINE = 8
"""Doubles in a cache line. Work is counted in vectors of as many, on any processor."""


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    count = math.prod(shape)
    raw = np.zeros(count + _LINE)
    first = -raw.ctypes.data % (8 * _LINE) // 8
    return raw[first : first + count].reshape(shape)


def _depth(members: int, columns: int, size: int) -> int:
    """The columns in a lane that take least work, as far as they fit in the fastest cache."""
    fitting = [n for n in range(1, columns + 1) if n == 1 or (not columns % n and n * size <= KERNEL.cached_size)]
    return min(fitting, key=lambda n: math.ceil(members * columns / n / WIDTH) * (n * size + KERNEL.cached_size / 8))


class _Block:
    """For one waveform, the states of the members that share a system.

    A lane holds one column of one member or, of small states, several: they then share their rotations' matrices.
    Its arrays are (chunk, number, lane), and each of its `parts`, a range of chunks, is a job for a thread.
    """

    def __init__(self, propagation: Propagation, system: SpinSystem, start: np.ndarray) -> None:
        ensemble, step = propagation.ensemble, propagation.time_step
        timing = step, propagation.steps, propagation.substeps, propagation.span
        states = propagation.relaxing, propagation.coherent
        make = partial(program, system, propagation.isotopes, timing, propagation.resting, *states)
        indices = [index for index, own in enumerate(ensemble.systems) if own is system]
        self._members = np.array(indices) if len(indices) < len(start) else slice(None)
        depth = _depth(len(indices), start.shape[1], make(1).basis.size)
        self._program, each = make(depth), start.shape[1] // depth
        self._lanes, size = len(indices) * each, depth * self._program.basis.size
        chunks = -(-self._lanes // WIDTH)
        self.work = math.ceil(2 * self._lanes / _LINE) / 2 * self._program.work
        jobs = min(2 ** int(math.log2(max(1, self.work / KERNEL.job_work))), chunks, KERNEL.most_jobs)
        self.parts = [slice(*ends) for ends in itertools.pairwise(np.linspace(0, chunks, jobs + 1).round().astype(int))]
        members, rates = [ensemble.members[k] for k in indices], []
        for site in (system.space.factors[factor].sites[0] for factor in self._program.turned):
            name, isotope = system.sites[site], system.spins[system.sites[site]].isotope
            rates.append([(m.b1.get(isotope, 1.0), -system.heights[site] - m.offsets.get(name, 0.0)) for m in members])
        angles = np.zeros((chunks * WIDTH, len(rates), 2))
        angles[: self._lanes] = np.repeat(math.pi * step * np.array(rates).swapaxes(0, 1), each, axis=0)
        self._angles = _aligned(chunks, 2 * len(rates), WIDTH)
        self._angles[:] = angles.reshape(chunks, WIDTH, -1).swapaxes(1, 2)
        self._start, self._final, self._costate = (_aligned(chunks, size, WIDTH) for _ in range(3))
        self._stretches = -(-self._program.clock.rotations // self._program.clock.interval)
        self._keeps = self._start.nbytes * (self._stretches - 1) <= KERNEL.checkpoint_bytes * len(indices) / len(start)
        self._checkpoints = _aligned(chunks, self._stretches * self._keeps, size, WIDTH)
        # Two views of one buffer: (lane, number) as the basis has it, and in chunks.
        buffer = np.zeros((chunks, WIDTH, size))
        self._by_lane, self._by_chunk = buffer.reshape(-1, size)[: self._lanes], buffer.swapaxes(1, 2)
        # Numba finds the types of plain tuples far more quickly than those of named ones.
        self._tables = tuple(map(tuple, (self._program.clock, self._program.turns, self._program.drift)))
        self._rooms = np.cumsum(
            [RECORD * len(rates) * propagation.span, self._program.matrix_room, 3 * size + 1]
        ).tolist()
        self.put(start, costates=False)

    def put(self, states: np.ndarray, *, costates: bool) -> None:
        """Take its members' start, or their last costates, from those of the ensemble."""
        numbers = self._program.basis.encode(states[self._members].reshape(-1, states.shape[2]))
        self._by_lane[:] = numbers.reshape(self._lanes, -1)
        (self._costate if costates else self._start)[:] = self._by_chunk

    def give(self, states: np.ndarray, *, costates: bool) -> None:
        """Write its members' final states, or their first costates, into those of the ensemble."""
        self._by_chunk[:] = self._costate if costates else self._final
        basis = self._program.basis
        states[self._members] = basis.decode(self._by_lane.reshape(-1, basis.size)).reshape(-1, *states.shape[1:])

    def _setting(self, fields: np.ndarray, part: slice) -> tuple:
        """What both compiled loops take first. Each thread has its own scratch space."""
        records, matrices, end = self._rooms
        if len(getattr(_local, "space", ())) < end:
            _local.space = _aligned(end, WIDTH)
        space = _local.space
        return fields, self._angles[part], *self._tables, space[:records], space[records:matrices], space[matrices:]

    def forward(self, fields: np.ndarray, part: slice, checkpoints: np.ndarray | None = None) -> None:
        kept = self._checkpoints[part] if checkpoints is None else checkpoints
        loops.forward(self._setting(fields, part), self._start[part], self._final[part], kept)

    def backward(self, fields: np.ndarray, part: slice, gradient: np.ndarray) -> None:
        kept = self._checkpoints[part] if self._keeps else _aligned(1, self._stretches, *self._start.shape[1:])
        for own in [part] if self._keeps else [slice(chunk, chunk + 1) for chunk in range(part.start, part.stop)]:
            if not self._keeps:
                self.forward(fields, own, kept)
            loops.backward(self._setting(fields, own), self._costate[own], kept, gradient)


class FactoredKernel:
    """The `Kernel` for fields that rotate each spin alone. The drift and the relaxation may be anything."""

    def __init__(self, propagation: Propagation, start: np.ndarray) -> None:
        self._propagation, self._start = propagation, start
        self._batch: list[list[_Block]] = []
        self._resize(1)
        self.work = float(sum(block.work for block in self._batch[0]))
        self._jobs = sum(len(block.parts) for block in self._batch[0])

    @staticmethod
    def supports(propagation: Propagation) -> bool:
        """It leaves out the offsets of undriven spins, which are mere phases if their channel is covariant."""
        ensemble, driven = propagation.ensemble, set(propagation.isotopes)
        for system, member in zip(ensemble.systems, ensemble.members, strict=True):
            shifted = {system.spins[name].isotope for name, hertz in member.offsets.items() if hertz} - driven
            felt = any(system.channels[isotope].rotating and isotope not in system.covariant for isotope in shifted)
            if felt or driven - system.spin_by_spin:
                return False
        return True

    def _resize(self, waveforms: int) -> None:
        task = self._propagation
        del self._batch[waveforms:]
        while len(self._batch) < waveforms:
            self._batch.append([_Block(task, system, self._start) for system in dict.fromkeys(task.ensemble.systems)])

    def restart(self, start: np.ndarray) -> None:
        self._start = start
        for block in itertools.chain(*self._batch):
            block.put(start, costates=False)

    def _run(self, jobs: list[partial]) -> list[None]:
        shared = self.work * len(self._batch) >= 2 * KERNEL.job_work
        return map_jobs(operator.call, jobs, KERNEL_THREADS) if shared else [job() for job in jobs]

    def _gathered(self, *, costates: bool) -> np.ndarray:
        states = np.empty((len(self._batch), *self._start.shape), dtype=complex)
        for waveform, blocks in enumerate(self._batch):
            for block in blocks:
                block.give(states[waveform], costates=costates)
        return states

    def forward(self, fields: np.ndarray) -> np.ndarray:
        self._resize(len(fields))
        blocks = [(block, fields[waveform]) for waveform, own in enumerate(self._batch) for block in own]
        self._run([partial(block.forward, own, part) for block, own in blocks for part in block.parts])
        return self._gathered(costates=False)

    def backward(self, fields: np.ndarray, costates: np.ndarray) -> np.ndarray:
        self._resize(len(fields))
        # Each job fills a gradient of its own, and they are added in a fixed order.
        gradients = np.zeros((len(fields) * self._jobs, fields.shape[1], 2 * fields.shape[2]))
        jobs: list[partial] = []
        for waveform, blocks in enumerate(self._batch):
            for block in blocks:
                block.put(costates[waveform], costates=True)
                for part in block.parts:
                    jobs.append(partial(block.backward, fields[waveform], part, gradients[len(jobs)]))
        self._run(jobs)
        summed = gradients.reshape(len(fields), self._jobs, -1).sum(axis=1) if self._jobs > 1 else gradients
        return summed.view(complex).reshape(fields.shape)

    def first_costates(self) -> np.ndarray:
        return self._gathered(costates=True)
