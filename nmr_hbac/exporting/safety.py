"""The limits of the probe and the amplifier, held against everything that an experiment transmits."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError, warn
from nmr_hbac.exporting import heating
from nmr_hbac.exporting.events import COOLING, Delay, Events, Trial, span, transmission
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.settings import READOUT
from nmr_hbac.exporting.text import hertz, seconds
from nmr_hbac.model.spectrometer import Channel
from nmr_hbac.model.units import TIME
from nmr_hbac.physics.observation import is_microwave

# The files round powers and times, and shapes' amplitudes, so a value at its limit may come back this much above.
_ROUNDING, _SHAPE_OVERSHOOT = 1 + 1e-5, 1.001
# RF pulses closer than the first heat a coil as one, and the second keeps them apart.
_CLOSE, COOLING_PAUSE = 100e-6, 110e-6
_WEAKER_DECOUPLING = "Lower decoupling_rf, state max_cw_power, shorten --acquisition, or give --no-decouple."


class Emission(NamedTuple):
    """RF on one channel. Without a calibration its `watts` are infinite and its `joules` zero."""

    name: str
    start: float
    duration: float
    watts: float
    joules: float

    @property
    def end(self) -> float:
        return self.start + self.duration


def emissions(events: Events, isotope: str, channel: Channel, start: float = 0.0) -> Iterator[Emission]:
    for event in events:
        if (sent := transmission(event, isotope)) and sent[1].strongest:
            (offset, tone), name = sent, getattr(event, "name", "decoupling")
            # The zeros that pad a waveform transmit nothing.
            on, step = np.flatnonzero(tone.waveform), tone.duration / len(tone.waveform)
            watts = channel.power(tone.strongest) if channel.calibrated else math.inf
            joules = (
                channel.power(tone.peak) * step * np.vdot(tone.waveform, tone.waveform).real if watts < math.inf else 0
            )
            yield Emission(name, start + offset + on[0] * step, (on[-1] - on[0] + 1) * step, watts, joules)
        start += event.duration


def bursts(sent: Iterable[Emission], gap: float) -> list[list[Emission]]:
    """The emissions in groups, within which no pause is longer than `gap`."""
    groups: list[list[Emission]] = []
    for emission in sent:
        if groups and emission.start - groups[-1][-1].end <= gap + 1e-13:
            groups[-1].append(emission)
        else:
            groups.append([emission])
    return groups


def _needs(events: Events, isotope: str, channel: Channel) -> np.ndarray:
    """The shortest time that these events may repeat in: by the duty cycle, and by the mean power."""
    lead, sent = channel.gate_lead or 0.0, list(emissions(events, isotope, channel))
    counted = (emission for emission in sent if channel.gate_length or not channel.is_cw(emission.watts))
    gated = sum(group[-1].end - group[0].start + lead for group in bursts(counted, lead))
    joules = sum(emission.joules for emission in sent)
    return np.array([gated / (channel.max_duty_cycle or math.inf), joules / (channel.max_cw_power or math.inf)])


def _scan_needs(trial: Trial, isotope: str, channel: Channel) -> np.ndarray:
    return sum((repeats * _needs(events, isotope, channel) for _, repeats, events in trial.parts()), np.zeros(2))


def duty_recovery(job: Job, trial: Trial) -> float:
    """The recovery with which an experiment's scans keep the duty cycle and the mean power."""
    needs = (
        float(_scan_needs(row, isotope, job.channel(isotope)).max()) - row.scan_time + row.recovery
        for row in trial.by_row
        for isotope in trial.isotopes
    )
    return max(0.0, *needs)


def heat_recovery(job: Job, *trials: Trial) -> float:
    """The recovery with which any scan of these experiments may follow any other, by the heat rule."""
    return max((heating.cooling_time(trials, i, job.channel(i)) for i in _heated(job, trials)), default=0.0)


def shortest_recovery(job: Job, *trials: Trial) -> float:
    """The recovery with which scans of these experiments keep the duty cycle, the mean power and the heat rule."""
    return max(heat_recovery(job, *trials), *(duty_recovery(job, trial) for trial in trials))


def _heated(job: Job, trials: Iterable[Trial]) -> list[str]:
    """The channels in use that the heat rule applies to."""
    used = dict.fromkeys(isotope for trial in trials for isotope in trial.isotopes)
    return [isotope for isotope in used if heating.is_counted(job.channel(isotope))]


def _overheats(job: Job, trial: Trial, isotope: str) -> bool:
    """Whether one scan alone breaks the heat rule, so that no recovery can help."""
    if not heating.is_counted(channel := job.channel(isotope)):
        return False
    load = heating.Load(isotope, channel)
    return any(load.scan(row).worst.real > channel.pulse_energy * _ROUNDING for row in trial.by_row)


def _too_much(job: Job, trial: Trial, isotope: str) -> bool:
    """Whether one scan passes a limit on power or energy."""
    return any(any(_powers(job, row, isotope)) for row in trial.by_row) or _overheats(job, trial, isotope)


def is_bearable(job: Job, row: Trial) -> bool:
    """Whether a scan keeps the limits that no recovery can help with. A default decoupling can still be lowered."""
    row = row if job.channel("1H").decoupling_rf else row.decoupled_at(0.0)
    for isotope in row.isotopes:
        channel = job.channel(isotope)
        fields = (play.tones[isotope].strongest for play in row.plays if play.kind == "shape" and isotope in play.tones)
        if max(fields, default=0.0) > channel.rf_limit(0.0) * _SHAPE_OVERSHOOT:
            return False
        if _too_much(job, row, isotope) or any(_gates(job, row, isotope)):
            return False
    return True


def with_pause(job: Job, trial: Trial) -> Trial:
    """The experiment, with a pause before the read pulse if the two together would pass a limit that each keeps."""
    isotope, channel = trial.observe, job.channel(trial.observe)
    if is_microwave(isotope) or not _too_much(job, trial, isotope):
        return trial
    cooling = sum(emission.joules for emission in emissions(trial.read, isotope, channel)) / channel.mean_power
    for pause in (COOLING_PAUSE, COOLING_PAUSE * math.ceil(cooling / COOLING_PAUSE)):
        rows = tuple(replace(row, after=(*row.after, Delay(pause))) for row in trial.rows)
        paused = replace(trial, after=(*trial.after, Delay(pause)), overrun=trial.overrun + pause, rows=rows)
        if not _too_much(job, paused, isotope):
            return paused
    return trial


def with_bearable_decoupling(job: Job, trials: list[Trial]) -> list[Trial]:
    """The experiments, with a default decoupling lowered, while it still works, if it would tip any over a limit."""
    field = max(trial.acquire.decoupling.get("1H", 0.0) for trial in trials) * (not job.channel("1H").decoupling_rf)
    lowered, weakest = trials, READOUT.weakest_decoupling
    while field and any(_too_much(job, trial, "1H") for trial in lowered):
        if field <= weakest:
            return trials
        field = max(float(math.floor(0.9 * field)), weakest)
        lowered = [trial.decoupled_at(min(field, trial.acquire.decoupling.get("1H", 0.0))) for trial in trials]
    return lowered


def check_limits(job: Job, trials: list[Trial]) -> None:
    """Refuse an export in which any experiment passes a limit that the spectrometer file states.

    `trials` are in the order to run them. If several pass a limit, the cooling is blamed.
    """
    problems: dict[str, str] = {}

    @cache
    def recovery() -> str:
        return f"Give a --recovery of {TIME.format(shortest_recovery(job, *trials) * 1.001, 4)} or more."

    for trial in sorted(trials, key=lambda trial: trial.name != COOLING):
        for isotope in trial.isotopes:
            for row in trial.by_row:
                for check in (_fields, _powers, _gates, partial(_means, recovery=recovery)):
                    for key, problem in check(job, row, isotope):
                        problems.setdefault(f"channels.{isotope}.{key}", f"in the experiment {trial.name}, {problem}")
    for isotope in _heated(job, trials):
        key = "max_cw_power" if job.channel(isotope).max_cw_power else "max_duty_cycle"
        if found := dict(_heat(job, trials, isotope, recovery)):
            name = COOLING if COOLING in found else next(iter(found))
            problems.setdefault(f"channels.{isotope}.{key}", f"in the experiment {name}, {found[name]}")
    if not problems:
        return
    lines = [f"{key} is exceeded: {problem}" for key, problem in problems.items()]
    # Composite pulses carry more energy than their angles suggest.
    if longest := max((play.length for trial in trials for play in trial.plays if play.composite), default=0.0):
        lines += [f"To reach lines far from the carrier, hard pulses are composite, and last up to {seconds(longest)}."]
    raise InputError(*lines)


def _heat(job: Job, trials: list[Trial], isotope: str, recovery: Callable[[], str]) -> Iterator[tuple[str, str]]:
    """The name of each experiment that breaks the heat rule, alone or straight after those before it, and how."""
    channel, earlier = job.channel(isotope), heating.Heat()
    limit = channel.pulse_energy * _ROUNDING
    for trial in trials:
        heat = heating.Load(isotope, channel).experiment(trial)
        alone = heat.worst.real > limit
        worst = complex(heat.worst if alone else earlier.tail + heat.head)
        earlier = heating.Heat() if worst.real > limit else earlier.then(heat)
        if not worst.real > limit:
            continue
        if not _overheats(job, trial, isotope):
            remedy = recovery()
        elif not _overheats(job, trial.decoupled_at(0.0), isotope):
            remedy = _WEAKER_DECOUPLING
        else:
            remedy = "Lengthen the waits between the pulses, or use weaker or fewer pulses."
        drained = channel.mean_power * worst.imag
        problem = (
            f"{'' if alone else 'run straight after the one before it, '}the channel takes "
            f"{worst.real + drained:.4g} J in {seconds(worst.imag)}. That time allows "
            f"{channel.pulse_energy + drained:.4g} J: one pulse of {channel.pulse_energy:.4g} J, and a mean power of "
            f"{channel.mean_power:.4g} W. {remedy}"
        )
        yield trial.name, problem


def _fields(job: Job, trial: Trial, isotope: str) -> Iterator[tuple[str, str]]:
    channel = job.channel(isotope)
    for play in (play for play in trial.plays if isotope in play.tones):
        field = play.tones[isotope].strongest
        if play.kind != "hard" and field > channel.max_rf * _SHAPE_OVERSHOOT:
            problem = f"{play.name} reaches {hertz(field)} on {isotope}, above {hertz(channel.max_rf)}."
            if isotope in job.spectrometer.channels:
                yield "max_rf", f"{problem} Weaken the pulse, or design for this spectrometer."
            else:
                warn(f"{problem} That is only the default max_rf: state your probe's in a spectrometer file.")
        if play.kind == "shape" and channel.max_duration:
            length = sum(emission.duration for emission in emissions((play,), isotope, channel))
            if length > channel.max_duration * _SHAPE_OVERSHOOT:
                limit = seconds(channel.max_duration)
                yield "max_duration", f"{play.name} lasts {seconds(length)}, above {limit}. Design a shorter pulse."


def _unrolled(trial: Trial, isotope: str, channel: Channel, gap: float, *, cw: bool) -> list[list[Emission]]:
    """The bursts of a scan. Three rounds stand for all: a burst that runs through them gets the others added."""
    sent: list[Emission] = []
    middle: list[Emission] = []
    start = 0.0
    for name, repeats, events in trial.parts():
        for index in range(min(repeats, 3)):
            new = [e for e in emissions(events, isotope, channel, start) if cw or not channel.is_cw(e.watts)]
            middle = new if name == "round" and index == 1 else middle
            sent += new
            start += span(events)
    groups = bursts(sent, gap)
    extra, period = trial.rounds - 3, span(trial.round)
    for group in groups if extra > 0 and middle else ():
        if group[0].start < middle[0].start and group[-1].end > middle[-1].end:
            more = [e._replace(duration=e.duration * extra, joules=e.joules * extra) for e in middle]
            group += [*more, Emission(middle[0].name, group[-1].end + extra * period, 0.0, 0.0, 0.0)]
    return groups


def _label(group: list[Emission]) -> str:
    names = list(dict.fromkeys(emission.name for emission in group))
    return " + ".join(names[:4]) + " (played without a pause)" * (len(group) > 1)


def _powers(job: Job, trial: Trial, isotope: str) -> Iterator[tuple[str, str]]:
    channel = job.channel(isotope)
    gap = (channel.gate_lead or 0.0) if is_microwave(isotope) else _CLOSE
    for group in _unrolled(trial, isotope, channel, gap, cw=False) if channel.calibrated else ():
        remedy = "Check p90 and p90_power, or use a weaker or shorter pulse."
        if any(emission.name == "decoupling" for emission in group):
            remedy = _WEAKER_DECOUPLING
        for watts in {emission.watts for emission in group} - {0.0}:
            part = [emission for emission in group if emission.watts >= watts and emission.duration]
            length = sum(emission.duration for emission in part)
            if watts > (limit := channel.peak_power_limit(length / _ROUNDING)) * _ROUNDING:
                key = "max_power" if limit == channel.max_power else "power_limits"
                yield key, f"{_label(part)} needs {watts:.4g} W for {seconds(length)}, above {limit:.4g} W. {remedy}"
        joules = sum(emission.joules for emission in group)
        if channel.max_energy and joules > channel.max_energy * _ROUNDING:
            yield "max_energy", f"{_label(group)} carries {joules:.4g} J, above {channel.max_energy:.4g} J. {remedy}"


def _gates(job: Job, trial: Trial, isotope: str) -> Iterator[tuple[str, str]]:
    channel = job.channel(isotope)
    lead, limit = channel.gate_lead or 0.0, channel.gate_length
    for group in _unrolled(trial, isotope, channel, lead, cw=True) if limit else ():
        if limit and (length := group[-1].end - group[0].start + lead) > limit * _ROUNDING:
            problem = f"{_label(group)} holds the gate open for {seconds(length)} with its lead"
            yield "gate_length", f"{problem}, above {seconds(limit)}. Use shorter pulses, with waits between them."


def _means(job: Job, trial: Trial, isotope: str, recovery: Callable[[], str]) -> Iterator[tuple[str, str]]:
    channel = job.channel(isotope)
    periods = [("scan", trial.scan_time, _scan_needs(trial, isotope, channel), recovery)]
    if trial.rounds > 1:
        needs = _needs(trial.round, isotope, channel)
        periods.insert(
            0, ("round", span(trial.round), needs, lambda: f"Lengthen it to {seconds(needs.max() * 1.001)} or more.")
        )
    for what, period, (by_duty, by_power), remedy in periods:
        if (limit := channel.max_duty_cycle) and by_duty > period * _ROUNDING:
            share = f"{100 * limit * by_duty / period:.3g} % of a {what}"
            yield "max_duty_cycle", f"the channel transmits for {share}, above {100 * limit:.3g} %. {remedy()}"
        if (limit := channel.max_cw_power) and by_power > period * _ROUNDING:
            mean = f"{limit * by_power / period:.4g} W"
            yield "max_cw_power", f"the mean power over a {what} is {mean}, above {limit:.4g} W. {remedy()}"
