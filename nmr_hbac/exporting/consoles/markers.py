"""An AWG's markers for the laser, the counter, the microwave switch and other instruments: written, and read back."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.events import Acquire, Count, CounterGate, Event, Play, Pump, Trial
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.spacing import ticks
from nmr_hbac.exporting.text import seconds
from nmr_hbac.exporting.timeline import INSTANT, Scan, Stretch, Timed, length, placed, timeline, together
from nmr_hbac.formats.output import csv_text
from nmr_hbac.physics.observation import is_microwave

SYNC_LENGTH = 100e-9
_HEADER = "row", "marker", "start_sample", "samples", "repeats", "period_samples", "on", "start_s", "duration_s", "note"


class Mark(NamedTuple):
    """A time in which a marker is high, in samples. It comes `repeats` times, a `period` apart."""

    marker: str
    start: int
    samples: int
    repeats: int = 1
    period: int = 0
    on: str = ""
    note: str = ""


def has_laser(job: Job) -> bool:
    return any(spin.pump and spin.pump.method == "optical" for spin in job.molecule.spins.values())


def on_text(play: Play) -> str:
    """1 or 0 for each scan, or nothing if all play the pulse."""
    return " ".join(str(int(played)) for played in play.on)


@dataclass(frozen=True)
class MarkerTable:
    """The markers of each row, on samples `tick` seconds apart, counted from the start of a scan's recovery."""

    job: Job
    tick: float

    def delay(self, marker: str) -> int:
        return round((self.job.spectrometer.markers.delay(marker) or 0.0) / self.tick)

    def marks(self, scan: Scan) -> list[Mark]:
        """Each as it is sent: early by its delay."""
        found = [Mark("sync", round(scan[0].length / self.tick), ticks(SYNC_LENGTH, self.tick) or 1)]
        for start, part in placed(scan):
            period = round(part.length / self.tick) * (part.repeats > 1)
            for item in part.events:
                first = round((start + item.start) / self.tick)
                for mark in self._marks(item.event):
                    found.append(mark._replace(start=first + mark.start, repeats=part.repeats, period=period))
        found = [mark._replace(start=mark.start - self.delay(mark.marker)) for mark in found]
        if (early := min(found, key=lambda mark: mark.start)).start < 0:
            raise InputError(
                f"markers.{early.marker}_delay is longer than the recovery of {seconds(scan[0].length)}, so the "
                "marker would be sent in the scan before. Check its unit, or give a longer --recovery."
            )
        return sorted(found, key=lambda mark: mark.start)

    def _marks(self, event: Event) -> Iterator[Mark]:
        samples = ticks(event.duration, self.tick)
        if isinstance(event, Count):
            yield Mark("laser", 0, samples, note="read")
            for name, start, duration in event.gates:
                first = round(start / self.tick)
                yield Mark("counter", first, min(round(duration / self.tick) or 1, samples - first), note=name)
        elif isinstance(event, Acquire):
            yield Mark("counter", 0, samples, note="receiver")
        elif isinstance(event, Pump) and has_laser(self.job):
            yield Mark("laser", 0, samples, note="pump")
        elif isinstance(event, Play) and any(map(is_microwave, event.tones)):
            yield Mark("switch", 0, samples, on=on_text(event), note=event.name)

    def used(self, trial: Trial) -> set[str]:
        return {mark.marker for row in trial.by_row for mark in self.marks(timeline(row))}

    def text(self, trial: Trial) -> str:
        lines = (
            (number, *mark[:-1], round(mark.start * self.tick, 12), round(mark.samples * self.tick, 12), mark.note)
            for number, row in enumerate(trial.by_row, 1)
            for mark in self.marks(timeline(row))
        )
        return csv_text(_HEADER, lines)

    def read(self, text: str) -> dict[int, list[Mark]]:
        """By row, counted from 1, the marks as they are sent."""
        found: dict[int, list[Mark]] = {}
        for line in csv.DictReader(io.StringIO(text)):
            start, samples, repeats, period = (int(line[key]) for key in _HEADER[2:6])
            times = float(line["start_s"]) - start * self.tick, float(line["duration_s"]) - samples * self.tick
            if max(map(abs, times)) > INSTANT + 1e-13 * start * self.tick:
                raise InputError(f"a {line['marker']} marker has other times in seconds than in samples.")
            mark = Mark(line["marker"], start, samples, repeats, period, line["on"], line["note"])
            found.setdefault(int(line["row"]), []).append(mark)
        return found

    def lit(self, scan: Scan, marks: list[Mark]) -> Scan:
        """A scan of a timing table, with the light and the counter's gates where these marks bring them.

        A laser pulse within which the counter opens is a reading, and any other a pump.
        """
        arrived = [mark._replace(start=mark.start + self.delay(mark.marker)) for mark in marks]
        lasers = [mark for mark in arrived if mark.marker == "laser"]
        if any(not scan[0].length - self.tick / 2 < laser.start * self.tick < length(scan) for laser in lasers):
            raise InputError("the laser comes on outside the sequence.")
        return tuple(self._lit(part, start, lasers, arrived) for start, part in placed(scan))

    def _lit(self, part: Stretch, start: float, lasers: list[Mark], arrived: list[Mark]) -> Stretch:
        first, samples = round(start / self.tick), round(part.length / self.tick)
        optical = (Count, Pump) if has_laser(self.job) else (Count,)
        events = [item for item in part.events if not isinstance(item.event, optical)]
        cycle = next((item.event.cycle for item in part.events if isinstance(item.event, Count)), ())
        for laser in (laser for laser in lasers if 0 <= laser.start - first < samples * part.repeats):
            if (laser.repeats, laser.period) != (part.repeats, samples * (part.repeats > 1)):
                raise InputError(f"the laser does not repeat with the part `{part.name}`.")
            gates = tuple(
                CounterGate(mark.note, (mark.start - laser.start) * self.tick, mark.samples * self.tick)
                for mark in arrived
                if mark.marker == "counter" and 0 <= mark.start - laser.start < laser.samples
            )
            duration = laser.samples * self.tick
            event = Count(duration, cycle, gates=gates) if gates else Pump(duration)
            events.append(Timed((laser.start - first) * self.tick, event))
        return part._replace(events=together(events))

    def check(self, scan: Scan, marks: list[Mark]) -> None:
        """Refuse marks that are not those which this scan needs, such as a switch that cuts a pulse."""
        sent, needed = (sorted(mark[:-1] for mark in some) for some in (marks, self.marks(scan)))
        if sent != needed:
            marker = min(set(sent) ^ set(needed) or sent)[0]
            raise InputError(f"the {marker} marker is not high just when it is needed, less its delay.")
