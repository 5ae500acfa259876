"""The experiments of a package: the references, the tests that lead up to the cooling, and the cooling itself."""

from dataclasses import replace

import numpy as np

from nmr_hbac.exporting.controls import gates, overhauser, without_compression
from nmr_hbac.exporting.events import BUILD_UP, COOLING, GATE, Events, Row, Trial
from nmr_hbac.exporting.readout import Readout
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import LADDER
from nmr_hbac.model.sequence import Sequence


def build_ladder(readout: Readout, tests: list[Trial]) -> list[Trial]:
    """The experiments in the order to run them, with their scans."""
    job, overhead = readout.job, readout.realizer.backend.scan_overhead
    cooling = Trial(COOLING, "the cooling experiment", readout.observe, readout.carriers, read=readout.read)
    cooling = readout.realizer.trial(replace(cooling, kind="cooling"), job.sequence)
    trials = [*readout.references(), *tests, cooling]
    if cooling.rounds:
        counts = job.rounds or spaced_rounds(cooling.rounds)
        rows = Row("thermal"), *(Row(f"{n} round{'s' * (n > 1)}", cooling.before, n) for n in counts)
        purpose = "the build-up: a thermal row, and a row for each number of rounds in its list"
        trials.append(replace(cooling, name=BUILD_UP, purpose=purpose, rounds=max(counts), after=(), rows=rows))
    scans = {"test": job.test_scans or readout.test_scans}
    return [replace(t, scans=scans.get(t.kind, job.scans or readout.scans), overhead=overhead) for t in trials]


def spaced_rounds(last: int) -> tuple[int, ...]:
    """A few numbers of rounds up to `last`. They lie closest at the start, where a build-up rises fastest."""
    counts = np.geomspace(1, last, min(LADDER.build_up_points, last)).round().astype(int)
    return tuple(max(int(count), place) for place, count in enumerate(counts, 1))


def rested_tests(readout: Readout, simulator: Simulator) -> tuple[list[Trial], list[str]]:
    """Each gate and each control on a sample at rest, and a sentence for each that is left out."""
    realizer, trials, omitted = readout.realizer, [], list[str]()

    def add(name: str, purpose: str, steps: Sequence, read: Events) -> None:
        trials.append(realizer.trial(Trial(name, purpose, readout.observe, readout.carriers, read=read), steps))

    for name, what, gate in gates(realizer, omitted):
        add(GATE + name, f"{what} alone, on the thermal state", Sequence(before=(gate,)), readout.plain)
    for control in (without_compression(realizer, simulator, omitted), overhauser(realizer, omitted)):
        if control:
            add(*control, readout.read)
    return trials, omitted
