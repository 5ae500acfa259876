"""The fast kernel: it lays members and columns into the lanes of the compiled loops, and shares them among threads."""

import itertools
import math
import operator
import threading
from functools import partial

import numpy as np

from nmr_hbac.control.kernels import densities, vectors
from nmr_hbac.control.kernels.encodings import encoding
from nmr_hbac.control.kernels.interface import Propagation
from nmr_hbac.control.kernels.lanes import WIDTH
from nmr_hbac.control.kernels.rotations import RECORD
from nmr_hbac.control.settings import KERNEL
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.jobs import KERNEL_THREADS, map_jobs

_local = threading.local()


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    count = math.prod(shape)
    raw = np.zeros(count + WIDTH)
    first = -raw.ctypes.data % (8 * WIDTH) // 8
    return raw[first : first + count].reshape(shape)


class _VectorBlock:
    """For one waveform, the states of the members that share a system. Each column of each member takes a lane.

    Its arrays are (chunk, number, lane), and each of its `parts`, a range of chunks, is a job for a thread.
    """

    def __init__(self, propagation: Propagation, system: SpinSystem, start: np.ndarray) -> None:
        ensemble, isotopes, step = propagation.ensemble, propagation.isotopes, propagation.time_step
        self.code = encoding(system, isotopes, step, propagation.steps, propagation.relaxing)
        indices = [index for index, own in enumerate(ensemble.systems) if own is system]
        self.members = np.array(indices) if len(indices) < len(start) else slice(None)
        self.lanes, self.share = len(indices) * start.shape[1], len(indices) / len(start)
        self.substeps, chunks = propagation.substeps, -(-self.lanes // WIDTH)
        self.work = chunks * self.code.work * propagation.steps
        jobs = min(2 ** int(math.log2(max(1, self.work / KERNEL.job_work))), chunks, KERNEL.most_jobs)
        self.parts = [slice(*ends) for ends in itertools.pairwise(np.linspace(0, chunks, jobs + 1).round().astype(int))]
        members, channels, rates = [ensemble.members[k] for k in indices], [], []
        for site in self.code.qubits:
            name, isotope = system.sites[site], system.spins[system.sites[site]].isotope
            channels.append(isotopes.index(isotope))
            rates.append([(m.b1.get(isotope, 1.0), -system.heights[site] - m.offsets.get(name, 0.0)) for m in members])
        self.qubits = np.column_stack([channels, self.code.strides]).astype(np.intp)
        angles = np.zeros((chunks * WIDTH, len(channels), 2))
        angles[: self.lanes] = np.repeat(math.pi * step * np.array(rates).swapaxes(0, 1), start.shape[1], axis=0)
        self.angles = _aligned(chunks, 2 * len(channels), WIDTH)
        self.angles[:] = angles.reshape(chunks, WIDTH, -1).swapaxes(1, 2)
        self.start, self.final, self.costate = (_aligned(chunks, self.code.size, WIDTH) for _ in range(3))
        # Two views of one buffer: (lane, number) as the encoding has it, and in chunks.
        buffer = np.zeros((chunks, WIDTH, self.code.size))
        self._by_lane, self._by_chunk = buffer.reshape(-1, self.code.size)[: self.lanes], buffer.swapaxes(1, 2)
        self.put(start, costates=False)

    def put(self, states: np.ndarray, *, costates: bool) -> None:
        """Take its members' start, or their last costates, from those of the ensemble."""
        self._by_lane[:] = self.code.encode(states[self.members].reshape(self.lanes, -1), costates=costates)
        (self.costate if costates else self.start)[:] = self._by_chunk

    def give(self, states: np.ndarray, *, costates: bool) -> None:
        """Write its members' final states, or their first costates, into those of the ensemble."""
        self._by_chunk[:] = self.costate if costates else self.final
        states[self.members] = self.code.decode(self._by_lane, costates=costates).reshape(-1, *states.shape[1:])

    def _setting(self, fields: np.ndarray, part: slice, states: int) -> tuple:
        """What every compiled loop takes first. Each thread has its own scratch space, with room for these states."""
        records = RECORD * len(self.qubits)
        if len(getattr(_local, "space", ())) < (groups := records + states * (self.code.size + 1)):
            _local.space = _aligned(groups, WIDTH)
        return fields, self.substeps, self.qubits, self.angles[part], _local.space[:records], _local.space[records:]

    def forward(self, fields: np.ndarray, part: slice) -> None:
        vectors.forward(self._setting(fields, part, 2), self.code.drift, self.start[part], self.final[part])

    def backward(self, fields: np.ndarray, part: slice, gradient: np.ndarray) -> None:
        setting = self._setting(fields, part, 4)
        vectors.backward(setting, self.code.adjoint, self.final[part], self.costate[part], gradient)


class _DensityBlock(_VectorBlock):
    """With relaxation. For n steps, a chunk has √n checkpoints, and a thread has a tape of √n states."""

    def __init__(self, propagation: Propagation, system: SpinSystem, start: np.ndarray) -> None:
        super().__init__(propagation, system, start)
        self._interval = math.isqrt(propagation.steps)
        self._stretches = -(-propagation.steps // self._interval)
        self._keeps = self.start.nbytes * self._stretches <= KERNEL.checkpoint_bytes * self.share
        self._checkpoints = _aligned(len(self.start), self._stretches * self._keeps, self.code.size, WIDTH)

    def forward(self, fields: np.ndarray, part: slice, checkpoints: np.ndarray | None = None) -> None:
        setting, kept = self._setting(fields, part, 3), self._checkpoints[part] if checkpoints is None else checkpoints
        densities.forward(setting, self.code.drift, self.start[part], self.final[part], kept, self._interval)

    def backward(self, fields: np.ndarray, part: slice, gradient: np.ndarray) -> None:
        kept = self._checkpoints[part] if self._keeps else _aligned(1, self._stretches, self.code.size, WIDTH)
        for own in [part] if self._keeps else [slice(chunk, chunk + 1) for chunk in range(part.start, part.stop)]:
            if not self._keeps:
                self.forward(fields, own, kept)
            setting, drifts = self._setting(fields, own, 3 + self._interval), (self.code.drift, self.code.adjoint)
            densities.backward(setting, drifts, self.costate[own], kept, self._interval, gradient)


class QubitKernel:
    """The `Kernel` for fields that rotate each spin alone. The drift and the relaxation may be anything."""

    def __init__(self, propagation: Propagation, start: np.ndarray) -> None:
        self._propagation, self._start = propagation, start
        self._batch: list[list[_VectorBlock]] = []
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
        task, kind = self._propagation, _DensityBlock if self._propagation.relaxing else _VectorBlock
        del self._batch[waveforms:]
        while len(self._batch) < waveforms:
            self._batch.append([kind(task, system, self._start) for system in dict.fromkeys(task.ensemble.systems)])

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
        gradients = np.zeros((len(fields) * self._jobs, 2 * fields[0].size))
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
