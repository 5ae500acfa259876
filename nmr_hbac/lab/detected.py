"""The model of a build-up that was read on an electron, as an `echo` or as `counts`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.dynamics.ensemble import sobol
from nmr_hbac.errors import InputError
from nmr_hbac.formats.data_file import Measurements
from nmr_hbac.lab.conditions import Conditions
from nmr_hbac.lab.signals import Sampling, SignalModel, at_points
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Step
from nmr_hbac.physics.sample import Member
from nmr_hbac.physics.system import SpinSystem


class Detector(Protocol):
    """A readout, as `exporting.signal_curve` makes it. `points` of the T2* line resolve it."""

    name: str
    points: int
    resonators: Mapping[str, Resonator]
    cautions: list[str]

    def signals(self, engine: Engine, sequence: Sequence) -> np.ndarray:
        """What one molecule gives the detector."""

    def values(self, mean: Iterable[complex]) -> np.ndarray:
        """From the sample's mean of that, the value after each number of rounds from 0."""


class DetectedModel(SignalModel):
    """Each shot is the reset, some rounds and the readout. A `loss` takes its share of the change from round 0."""

    def __init__(
        self,
        molecule: Molecule,
        sequence: Sequence,
        data: Measurements,
        spectrometer: Spectrometer | None,
        detector: Detector,
    ) -> None:
        if data.names != [detector.name]:
            raise InputError(
                f"{data.source}: the column is {data.names[0]}, but the readout of {molecule.name} gives "
                f"{detector.name}. Rename the column, or check the electron's pump and the spectrometer's [optics]."
            )
        rounds = max(int(data.rounds.max()), 0)
        super().__init__(
            molecule, replace(sequence, rounds=rounds, after=(), resonators=detector.resonators), spectrometer
        )
        self._data, self._detector = data, detector

    def _quantiles(self, axes: int, sampling: Sampling) -> np.ndarray:
        """A selective readout needs the line's points, however few molecules are asked for."""
        count = self._detector.points
        if axes > 1 or (axes and count == 1):
            return sobol(axes, max(2 * count, 16))
        return (np.arange(count)[:, None] + 0.5) / count * np.ones(axes)

    def _engine(self, system: SpinSystem, member: Member, sampling: Sampling) -> Engine:
        return super()._engine(system, member, Sampling.FEW)

    def _table(self, engine: Engine, played: Mapping[Step, Step]) -> np.ndarray:
        return self._detector.signals(engine, self.sequence.replacing(played))

    def _units(self, molecule: Molecule) -> np.ndarray:
        return np.ones(1)

    def curves(self, conditions: Conditions) -> dict[str, np.ndarray]:
        values = self._detector.values(self._mean(conditions, Sampling.WHOLE))
        return {self._detector.name: values - conditions.setup.get("loss", 0.0) * (values - values[0])}

    def signals(self, conditions: Conditions, sampling: Sampling = Sampling.WHOLE) -> np.ndarray:
        return at_points(self.curves(conditions), self._data)
