"""The model of what an operator writes down after each number of rounds: an `echo`, or `counts`."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.waveforms import Awg
from nmr_hbac.exporting.detection import ElectronReadout
from nmr_hbac.exporting.echo import EchoReadout
from nmr_hbac.exporting.events import as_steps
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.optical import OpticalReadout, is_optical
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator, state_after, states_by_round
from nmr_hbac.formats.molecule_file import load_molecule, spectrometer_for
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer


def electron_readout(realizer: Realizer, simulator: Simulator) -> ElectronReadout:
    return (OpticalReadout if is_optical(realizer.job) else EchoReadout)(realizer, simulator)


class SignalCurve:
    """The reset and the readout that `export` makes of these inputs, around any sequence on any similar molecule.

    Their pulses and waits stay as they are when the molecule's values change, as they do on the console.
    """

    def __init__(self, molecule: Molecule, sequence: Sequence, spectrometer: Spectrometer) -> None:
        job = Job(molecule, sequence, spectrometer, multiple=1)
        if not job.microwaves:
            raise InputError(f"{molecule.name} has no electron, and so no echo and no counts. Name a spin's column.")
        self.simulator = Simulator.of(job).quick()
        self._readout = electron_readout(Realizer(Awg(job)), self.simulator)
        self.name, self.points = self._readout.name, len(self.simulator.engines)
        self.resonators = self.simulator.engines[0].resonators
        assumed = self.name == OpticalReadout.name and "contrast" not in spectrometer.optics.model_fields_set
        self.cautions = [
            f"the counts are modelled with an assumed optics.contrast of {spectrometer.optics.contrast:.0%}, which "
            "scales their whole change. State the one that you measured in the spectrometer file."
        ] * assumed

    def signals(self, engine: Engine, sequence: Sequence) -> np.ndarray:
        """One molecule's: that of the unit, that of the reference, and that after each round."""
        readout, reset = self._readout, as_steps(self._readout.reset)
        played = replace(sequence, before=(*reset, *sequence.before))
        states = (
            state_after(engine, Sequence(before=reset)),
            *states_by_round(engine, played, range(1, played.rounds + 1)),
        )
        unit = readout.signal(engine, state_after(engine, readout.unit_trial.sequence), readout.unit_trial.read)
        return np.array([unit, *(readout.signal(engine, state, readout.read) for state in states)])

    def values(self, mean: Iterable[complex]) -> np.ndarray:
        """From the sample's mean of `signals`: the reference's value as round 0, and then each round's."""
        unit, *signals = mean
        return np.array([self._readout.value(signal, unit) for signal in signals])


def exported_curve(
    molecule: Molecule, sequence: Sequence, spectrometer: Spectrometer | None, design: Path | None
) -> SignalCurve:
    """The files of a design's folder stand for the molecule and a missing spectrometer, since `export` read those."""
    if design and (design / "molecule.toml").is_file():
        exported = load_molecule(design / "molecule.toml")
        molecule = exported if (exported.sites, exported.dims) == (molecule.sites, molecule.dims) else molecule
    own = design / "spectrometer.toml" if design and (design / "spectrometer.toml").is_file() else None
    return SignalCurve(molecule, sequence, spectrometer_for(molecule, spectrometer or own))


def signal_by_round(molecule: Molecule, sequence: Sequence, spectrometer: Spectrometer) -> np.ndarray:
    """The `echo` or the `counts` of the build-up that `export` would write, from round 0 on."""
    curve = SignalCurve(molecule, sequence, spectrometer)
    return curve.values(curve.simulator.mean(lambda engine: curve.signals(engine, sequence)))
