"""The main job: a molecule goes in, and a folder with a verified cooling experiment comes out."""

import platform
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from nmr_hbac.design import verification
from nmr_hbac.design.drafts import Checkpoint, read_earlier, write_draft
from nmr_hbac.design.outcome import Design
from nmr_hbac.design.sizing import helper_count
from nmr_hbac.design.synthesis import Draft, Synthesis
from nmr_hbac.dynamics.simulation import Experiment, not_settled
from nmr_hbac.dynamics.uncertainty import band
from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.folders import claimed, output_folder
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.formats.molecule_file import (
    MoleculeSource,
    SpectrometerSource,
    as_molecule,
    load_molecule,
    molecule_text,
    spectrometer_for,
    spectrometer_text,
)
from nmr_hbac.formats.output import json_text, write_file
from nmr_hbac.formats.results import DESIGN
from nmr_hbac.formats.sequence_file import SequenceSource, as_sequence, load_sequence
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import FORMAT_VERSION
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.sample import line_axes
from nmr_hbac.runtime.cluster import cluster_map
from nmr_hbac.runtime.progress import Progress
from nmr_hbac.runtime.workers import helpers, shared_map
from nmr_hbac.scheduling.goal import Goal
from nmr_hbac.scheduling.prediction import Prediction, check_gate_count, goal_fields, predict


@guarding_inputs()
def design_experiment(
    molecule: MoleculeSource,
    out: str | Path,
    *,
    spectrometer: SpectrometerSource | None = None,
    rounds: int | None = None,
    time: float | str | None = None,
    snr: bool = False,
    cool: Iterable[str] | str = (),
    max_pulses: int | None = None,
    sequence: SequenceSource | None = None,
    earlier: str | Path | None = None,
    effort: float = 1.0,
    seed: int = 0,
    scheduler: str | None = None,
    force: bool = False,
    progress: Callable[[str, float], None] | None = None,
    report: Callable[[Design, Path], object] | None = None,
) -> Design:
    """Find the pulses and waits that cool a molecule, write them to the folder `out`, and simulate those files.

    The goal is the steady state, unless `rounds`, a `time` budget, or `snr` is given, as for `predict`.
    A `sequence` of perfect gates is turned into pulses as it stands. `earlier` is a design folder to start from.
    `effort` scales the starts and iterations, and `scheduler` is a dask cluster for the starts. `report` is called
    with the result and the folder before the folder appears. An interrupted run goes on when it is called again.
    """
    molecule, out, goal = as_molecule(molecule), Path(out), Goal.from_arguments(rounds, time, snr, cool)
    check_gate_count(max_pulses, "max_pulses")
    if not 0.01 <= effort <= 1000 or seed < 0:
        raise InputError("effort must be from 0.01 to 1000, and seed 0 or more. Correct them.")
    if sequence and (earlier or goal.timed or max_pulses):
        raise InputError(
            "a sequence sets the gates and their timing. Leave out the earlier design, time, snr and max_pulses."
        )
    molecule.check_size()
    spectrometer, tally = spectrometer_for(molecule, spectrometer), Progress(progress)
    protocol = as_sequence(sequence, molecule) if sequence else None
    adopted = read_earlier(Path(earlier), molecule) if earlier else None
    helping = 0 if scheduler else helper_count(molecule, effort)
    with claimed(out, DESIGN, force=force), ExitStack() as workers:
        synthesis = Synthesis(molecule, spectrometer, goal, tally, seed=seed, effort=effort)
        tally.report("planning the cycle", 0.0)
        if adopted:
            start = synthesis.adopted(adopted)
        else:
            start = Draft(synthesis.users_plan(protocol) if protocol else synthesis.own_plan(max_pulses), {})
        inputs = molecule_text(molecule), spectrometer_text(spectrometer), goal, start.plan, seed, effort, str(earlier)
        checkpoint = Checkpoint(out, *inputs)
        if saved := checkpoint.load(molecule):
            tally.report(f"resuming with {len(saved.pulses)} pulses from the interrupted run", 0.0)
        mapper = workers.enter_context(_mapping(scheduler, helping))
        prediction = predict(molecule, spectrometer=spectrometer, rounds=rounds, time=time, snr=snr, cool=goal.cool)
        try:
            with tally.running():
                draft = synthesis.pulses(saved or start, checkpoint.offer, trusted=bool(saved), mapper=mapper)
            checkpoint.offer(draft)
        except KeyboardInterrupt:
            if checkpoint.flush():
                warn("interrupted. The pulses so far are kept: run the same command again to go on.")
            raise
        tally.report("checking the written files", 0.85)
        with output_folder(out, DESIGN, force=force) as folder:
            write_file(folder / "molecule.toml", molecule_text(molecule))
            write_file(folder / "spectrometer.toml", spectrometer_text(spectrometer.completed(molecule)))
            draft = replace(
                draft, plan=replace(draft.plan, rounds=synthesis.rounds or _rounds_to_settle(molecule, draft))
            )
            write_draft(draft, folder)
            result = _checked(folder, molecule, draft.plan, spectrometer.completed(molecule), prediction, seed, helping)
            write_file(folder / "result.json", json_text({"format": FORMAT_VERSION} | result.to_dict(lazy=True)))
            if report:
                tally.report("drawing the report", 0.95)
                report(result, folder)
        checkpoint.discard()
    if result.problems:
        warn(result.verdict)
    return result


def _rounds_to_settle(molecule: Molecule, draft: Draft) -> int:
    experiment = Experiment(molecule, draft.sequence)
    if not experiment.settle():
        warn(not_settled(experiment.sequence))
    return experiment.sequence.rounds


@contextmanager
def _mapping(scheduler: str | None, count: int) -> Iterator[Callable | None]:
    """What runs the starts: a cluster, this process with `count` helpers or, if there are none, threads."""
    with cluster_map(scheduler) if scheduler else helpers(count, Synthesis.__module__) as mapper:
        yield mapper or (shared_map if count else None)


def _checked(
    folder: Path,
    original: Molecule,
    plan: Sequence,
    spectrometer: Spectrometer,
    prediction: Prediction,
    seed: int,
    helping: int,
) -> Design:
    molecule = load_molecule(folder / "molecule.toml")
    sequence = load_sequence(folder / "sequence.toml", molecule)
    experiment = Experiment(molecule, sequence)
    result = experiment.simulate(steady=molecule.dimension <= 32)
    # Means over a line keep the threads busy by themselves.
    mapper, parts = (shared_map, helping + 1) if helping and not line_axes(molecule) else (map, 1)
    robustness, worst, confirmation, sensitivity = verification.checks(
        experiment, spectrometer, result.reached, mapper, parts
    )
    return Design(
        simulation=result,
        spectrometer=spectrometer,
        worst=worst,
        prediction=prediction,
        budget=verification.loss_budget(result, plan, worst),
        robustness=robustness,
        wait_sensitivity=sensitivity,
        confirmation=confirmation,
        one_degree=verification.at_one_degree(experiment),
        band=band(original, sequence),
        goal_fields=goal_fields(result, prediction.goal),
        seed=seed,
        versions={"python": platform.python_version()}
        | {name: version(name) for name in ("nmr-hbac", "numpy", "scipy", "numba", "qutip")},
    )
