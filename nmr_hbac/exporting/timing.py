"""The timing table of one experiment, with the amplifier's and the receiver's gates."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nmr_hbac.exporting.backend import Backend
from nmr_hbac.exporting.events import Acquire, Delay, Event, Events, Gradient, Play, Pump, Trial
from nmr_hbac.exporting.safety import bursts, emissions
from nmr_hbac.exporting.text import one_line, rounded
from nmr_hbac.formats.output import csv_text
from nmr_hbac.model.isotopes import ELECTRON

_HEADER = (
    *("part", "repeats", "start_s", "duration_s", "event", "channel"),
    *("waveform", "field_Hz", "frequency_Hz", "phase_cycle_deg", "note"),
)


class _Row(NamedTuple):
    start: float
    duration: float
    event: str
    channel: str = ""
    waveform: str = ""
    field: float | str = ""
    frequency: float | str = ""
    cycle: str = ""
    note: str = ""


def timing_table(backend: Backend, trial: Trial, files: Mapping[tuple[str, str], str]) -> str:
    """A CSV with a row for each event and each gate. A gate that opens before its part does has a negative start."""
    rows: list[tuple[object, ...]] = [("recovery", 1, *_Row(0.0, trial.recovery, "wait"))]
    for part, repeats, events in trial.parts():
        timed, start = list(_gates(backend, trial, events)), 0.0
        for event in events:
            timed += _event_rows(backend, trial, event, start, files)
            start += event.duration
        count = f"1 to {repeats}" if trial.build_up and part == "round" else repeats
        for row in sorted(timed, key=lambda row: round(row.start, 13)):
            rows.append((part, count, round(row.start, 12) + 0.0, round(row.duration, 12), *row[2:]))
    return csv_text(_HEADER, rows)


def _event_rows(
    backend: Backend, trial: Trial, event: Event, start: float, files: Mapping[tuple[str, str], str]
) -> Iterator[_Row]:
    molecule = backend.job.molecule
    cycle = " ".join(str(90 * step) for step in getattr(event, "cycle", ()))

    def carrier(isotope: str) -> float:
        return round(molecule.reference(isotope) + trial.carriers[isotope], 3)

    if isinstance(event, Play):
        for isotope, tone in event.tones.items():
            kind = "ENDOR pulse" if tone.frequency else "saturation" if event.kind == "cw" else "pulse"
            note = "loop the waveform for this long" * (event.kind == "cw")
            values = rounded(tone.strongest, 7), tone.frequency or carrier(isotope)
            yield _Row(start, tone.duration, kind, isotope, files[event.name, isotope], *values, cycle, note)
    elif isinstance(event, Acquire):
        yield _Row(start, event.duration, "receiver gate", trial.observe, "", "", carrier(trial.observe), cycle)
        for isotope, field in event.decoupling.items():
            yield _Row(start, event.duration, "decoupling", isotope, "", field, carrier(isotope), note="WALTZ-16")
    elif isinstance(event, Pump):
        for name, pump in ((name, spin.pump) for name, spin in molecule.spins.items() if spin.pump):
            note = one_line(f"{name}: {pump.method}; its power is not checked against the limits")
            yield _Row(start + event.duration - pump.duration, pump.duration, "pump", note=note)
    elif isinstance(event, Gradient):
        length = backend.job.spectrometer.gradient_length
        yield _Row(start, length, "gradient")
        yield _Row(start + length, event.duration - length, "wait", note="gradient recovery")
    elif isinstance(event, Delay):
        yield _Row(start, event.duration, "wait")


def _gates(backend: Backend, trial: Trial, events: Events) -> Iterator[_Row]:
    for isotope in trial.isotopes:
        channel = backend.job.channel(isotope)
        lead, dead = channel.gate_lead or 0.0, channel.dead_time or 0.0
        sent = list(emissions(events, isotope, channel))
        unknown = [key for key in ("gate_lead", "dead_time") if getattr(channel, key) is None and isotope == ELECTRON]
        note = f"INCOMPLETE: the spectrometer file lacks {' and '.join(unknown)}" * bool(unknown)
        for event, after in (("amplifier gate", 0.0), ("receiver protection", dead))[: 1 + (isotope == trial.observe)]:
            for group in bursts(sent, lead + after):
                start = group[0].start - lead
                yield _Row(start, group[-1].end + after - start, event, isotope, note=note)
