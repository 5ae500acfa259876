"""Turn a sequence's ideal steps into events that take time, and keep its timeline."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.backend import Backend
from nmr_hbac.exporting.events import Delay, Event, Events, Gradient, Play, Pump, Tone, Trial
from nmr_hbac.exporting.hard_pulses import RECTANGLES, HardPulses, Style
from nmr_hbac.exporting.replay import lines
from nmr_hbac.formats.sequence_file import file_names
from nmr_hbac.model.sequence import Crush, Pulse, Repolarize, Rotate, Saturate, Sequence, Step, Wait, describe

# Off resonance by Δ, cw at ν₁ leaves about (Δ/ν₁)² of a line.
_SATURATION_MARGIN = 25
_WEAKEST_SATURATION = 100.0


class _Timed(NamedTuple):
    """An event, and the time that it takes from the wait before it and from the wait after it."""

    event: Event
    early: float = 0.0
    late: float = 0.0


def check_playable(sequence: Sequence, backend: Backend) -> None:
    """Refuse, by its place in the file, each step that no pulse realizes."""
    molecule, problems = backend.job.molecule, []
    first = sequence.before[0] if sequence.before else None
    if sequence.start == "mixed" and not (isinstance(first, Saturate) and set(first.spins) == set(molecule.spins)):
        problems.append(
            'start is "mixed", but a sample starts thermal and no pulse here mixes it. Write start = "thermal", '
            "or begin `before` with a saturate step on every spin."
        )
    for part in ("before", "round", "after"):
        for index, step in enumerate(getattr(sequence, part), 1):
            if problem := _problem(step, backend):
                problems.append(f"{part}[{index}] ({describe(step)}) {problem}")
    if problems:
        raise InputError(*problems[:20])


def _problem(step: Step, backend: Backend) -> str:
    molecule = backend.job.molecule
    if isinstance(step, Repolarize):
        remedy = "Write its pulses as shapes, or use --format awg, which gives it a row in the timing table."
        return "" if backend.pumps else f"runs a pump, whose pulses and powers the molecule does not give. {remedy}"
    if isinstance(step, Rotate | Saturate):
        hit = {step.isotope} if isinstance(step, Rotate) else {molecule.spins[name].isotope for name in step.spins}
        if hit & molecule.laboratory_isotopes:
            return "acts on all lines of a hyperfine-coupled nucleus, which no RF pulse can. Write ENDOR pulses."
    elif not isinstance(step, Wait | Crush | Pulse):
        return (
            "is a perfect operation, which no pulse realizes. Make pulses with `design` or `pulse`, and export those."
        )
    return ""


def _crusher_first(sequence: Sequence) -> Sequence:
    """The same steps, with the crusher that ends a round moved to the start of the next, whose wait pays for it.

    The last round is then read at once. In a crusher's millisecond, zero-quantum terms would move polarization.
    """
    before, steps, after = sequence.before, sequence.round, sequence.after
    ends = len(steps) > 2 and isinstance(steps[0], Wait) and isinstance(steps[-2], Pulse) and steps[-1] == Crush()
    if not (sequence.rounds and ends) or (before and before[-1] != Crush()):
        return sequence
    return replace(sequence, before=before[:-1], round=(Crush(), *steps[:-1]), after=after and (Crush(), *after))


def _ends_in_wait(events: Events, least: float) -> bool:
    return bool(events) and isinstance(events[-1], Delay) and events[-1].duration >= least


def _hard_name(rotations: list[Rotate]) -> str:
    return f"hard{math.degrees(max(abs(step.angle) for step in rotations)):.0f}"


def _crowded(groups: list[list[_Timed]], *, ends: bool) -> set[int]:
    """The places of pulses that follow each other more closely than the waits between them can pay for.

    With `ends`, also of those that lie as close to the start or the end.
    """
    crowded: set[int | None] = set()
    last, spare = None, 0.0
    for index, items in enumerate(groups):
        for event, early, late in items:
            if isinstance(event, Delay):
                spare += event.duration
                continue
            if isinstance(event, Play) and (ends or last is not None) and spare < early - 1e-12:
                crowded |= {last, index}
            last, spare = index if isinstance(event, Play) else None, -late
    if ends and spare < -1e-12:
        crowded.add(last)
    return {index for index in crowded if index is not None}


class Realizer:
    """Makes each distinct pulse once, with file names of its own, which all experiments share."""

    def __init__(self, backend: Backend, style: Style = RECTANGLES) -> None:
        self.backend, self.job, self.style = backend, backend.job, style
        self.hard_pulses = HardPulses(self.job)
        self.gradients = self.job.spectrometer.uses_gradients(self.job.molecule)
        self.names = file_names(self.job.sequence)
        self._taken = {(name, isotope) for pulse, name in self.names.items() for isotope in pulse.shapes}
        self._known: dict[object, list[_Timed]] = {}

    def trial(self, trial: Trial, sequence: Sequence) -> Trial:
        """The experiment, playing this sequence.

        Time that a part overruns comes out of the next part's first wait. A pulse that begins a round starts early
        at the cost of the wait that ends the round before, and `after` gets that time back.
        """
        sequence = _crusher_first(sequence)
        before, owed = self._settled(self._timed(sequence.before))
        timed = self._timed(sequence.round if sequence.rounds else ())
        body, overrun = self._settled(timed)
        if body and isinstance(body[0], Delay) and body[0].duration >= overrun:
            body = self._settled(timed, overrun)[0]
            before += self._delay(overrun - owed) if before else ()
        last = self._timed(sequence.after)
        if body and (early := timed[0].early) and _ends_in_wait(body, early):
            body = self._cut_short(body, early)
            before = self._cut_short(before, early) if _ends_in_wait(before, early) else before
            last = last and [_Timed(Delay(early)), *last]
        after, owed = self._settled(last, overrun if body else owed)
        rounds = sequence.rounds if body else 0
        return replace(trial, before=before, round=body, after=after, rounds=rounds, overrun=max(owed, 0.0))

    def events(self, steps: Iterable[Step]) -> Events:
        return self._settled(self._timed(steps))[0]

    def hard_play(self, name: str, tones: dict[str, Tone], cycle: tuple[int, ...] = ()) -> Play:
        return self.play(name, "hard", tones, cycle, composite=any(len(tone.waveform) > 1 for tone in tones.values()))

    def play(
        self, name: str, kind: str, tones: dict[str, Tone], cycle: tuple[int, ...] = (), *, composite: bool = False
    ) -> Play:
        """A new pulse on the console's time grid."""
        stem, count = name, 1
        while any((name, isotope) in self._taken for isotope in tones):
            count += 1
            name = f"{stem}_{count}"
        self._taken |= {(name, isotope) for isotope in tones}
        switching = 0.0 if kind == "shape" else self.backend.switching
        return self.backend.fit(Play(name, kind, tones, switching, switching * (kind == "cw"), cycle, composite))

    def _timed(self, steps: Iterable[Step]) -> list[_Timed]:
        """Hard pulses that follow each other on different channels are played together."""
        groups: list[tuple[Step, ...]] = []
        for step in steps:
            if isinstance(step, Rotate) and abs(step.angle) < 1e-9:
                continue
            last = groups[-1] if groups and isinstance(step, Rotate) else (step,)
            if all(isinstance(s, Rotate) and isinstance(step, Rotate) and s.isotope != step.isotope for s in last):
                groups[-1] += (step,)
            else:
                groups.append((step,))
        timed = [self._once(group, instant=self.style.instant) for group in groups]
        for index in _crowded(timed, ends=self.style.instant_ends) if self.style.accuracy else ():
            timed[index] = self._once(groups[index], instant=True)
        return [item for items in timed for item in items]

    def _once(self, group: tuple[Step, ...], *, instant: bool) -> list[_Timed]:
        key = group, instant and isinstance(group[0], Rotate)
        if key not in self._known:
            self._known[key] = self._realized(*key)
        return self._known[key]

    def _realized(self, group: tuple[Step, ...], instant: bool) -> list[_Timed]:
        match group[0]:
            case Wait(duration):
                return [_Timed(Delay(duration))]
            case Crush():
                return [_Timed(Gradient(self.backend.gradient_time()))] if self.gradients else []
            case Repolarize() as step:
                return [_Timed(Pump(step.time(self.job.molecule)))]
            case Pulse() as pulse:
                return [self._shaped(pulse)]
            case Saturate() as step:
                return self._saturation(step)
        rotations = [step for step in group if isinstance(step, Rotate)]
        if not self.style.accuracy:
            return [self._rectangles(rotations)]
        return (self._instant if instant else self._composite)(rotations)

    def _shaped(self, pulse: Pulse) -> _Timed:
        tones = {}
        for isotope, drive in pulse.shapes.items():
            tone = Tone(drive.waveform, drive.peak, pulse.duration, drive.frequency)
            too_high = tone.strongest > tone.peak or tone.peak > self.job.channel(isotope).rf_limit(pulse.duration)
            if tone.strongest:
                tones[isotope] = tone.normalized() if too_high else tone
        if not tones:
            return _Timed(Delay(pulse.duration))
        if pulse in self.names:
            self._taken -= {(self.names[pulse], isotope) for isotope in tones}
        play = self.play(self.names.get(pulse, pulse.name), "shape", tones)
        return _Timed(play, late=play.length - pulse.duration)

    def _rectangles(self, rotations: list[Rotate]) -> _Timed:
        """Up to 90°, a pulse of angle θ and length t acts as an instant one between two delays t·tan(θ/2)/θ."""
        tones = {step.isotope: self.hard_pulses.rectangle(step) for step in rotations}
        longest = max(rotations, key=lambda step: tones[step.isotope].duration)
        angle, length = abs(longest.angle), tones[longest.isotope].duration
        side = length * (math.tan(angle / 2) / angle if angle <= math.pi / 2 + 1e-9 else 0.5)
        play = self.hard_play(_hard_name(rotations), tones)
        return _Timed(play, side + play.lead, side + play.length - length)

    def _composite(self, rotations: list[Rotate]) -> list[_Timed]:
        """Pulses that act as instant ones in their middle."""
        tones = self.hard_pulses.composites(rotations, self.style)
        length, play = max(tone.duration for tone in tones.values()), self.hard_play(_hard_name(rotations), tones)
        side = (self.hard_pulses.echo_time(rotations, tones, self.style) or length) / 2
        return [_Timed(play, side + play.lead, side + play.length - length)]

    def _instant(self, rotations: list[Rotate]) -> list[_Timed]:
        """Pulses that take no time from any wait. They also undo a pause on each side, for switching and padding."""
        pause = max(self.backend.switching, self.backend.padding([step.isotope for step in rotations]))
        tones = self.hard_pulses.composites(rotations, self.style, pause)
        length, play = max(tone.duration for tone in tones.values()), self.hard_play(_hard_name(rotations), tones)
        return [_Timed(Delay(pause)), _Timed(play, play.lead, play.length - length), _Timed(Delay(pause))]

    def _saturation(self, step: Saturate) -> list[_Timed]:
        """90° pulses and crushers destroy what is there, and cw on the carrier then holds it down."""
        molecule = self.job.molecule
        isotopes = list(dict.fromkeys(molecule.spins[name].isotope for name in step.spins))
        purge: list[Step] = []
        for phase in (0, math.pi / 2) if self.gradients else (0,) * (not step.duration):
            purge += [*(Rotate(isotope, math.pi / 2, phase) for isotope in isotopes), Crush()]
        start, end = self._timed(purge), self._timed([Crush()])
        length = step.duration - sum(item.event.duration for item in start + end) - 2 * self.backend.switching
        if length <= self.backend.tick():
            return [*start, _Timed(Delay(step.duration))]
        length = round(length / self.backend.tick()) * self.backend.tick()
        carriers, tones = self.job.sequence.carriers(molecule), {}
        for isotope in isotopes:
            channel, reach = self.job.channel(isotope), np.abs(lines(molecule, carriers, isotope)[0]).max()
            wanted = max(_SATURATION_MARGIN * float(reach), _WEAKEST_SATURATION)
            field = channel.saturation_rf or min(wanted, channel.rf_limit(length) or wanted)
            tones[isotope] = Tone(np.ones(1, complex), field, length)
        held = [*start, _Timed(self.play("saturation", "cw", tones)), *end]
        # The step's own duration has paid for these.
        return [_Timed(item.event, late=-item.event.duration * isinstance(item.event, Gradient)) for item in held]

    def _delay(self, duration: float) -> Events:
        ticks = round(duration / self.backend.tick())
        return (Delay(float(f"{ticks * self.backend.tick():.13g}")),) if ticks > 0 else ()

    def _cut_short(self, events: Events, time: float) -> Events:
        return (*events[:-1], *self._delay(events[-1].duration - time))

    def _settled(self, timed: list[_Timed], owed: float = 0.0) -> tuple[Events, float]:
        """The events with their waits shortened, and the time that no wait was left to give.

        A crusher commutes with free evolution, so the wait on either side of it may pay for it.
        """
        events: list[Event] = []
        waiting: int | None = None
        for event, early, late in timed:
            if isinstance(event, Delay):
                if events and waiting == len(events) - 1:
                    event = Delay(event.duration + events.pop().duration)
                waiting = len(events)
            elif isinstance(event, Gradient):
                owed += event.duration + late
            events.append(event)
            owed += early
            if waiting is not None:
                paid = min(owed, events[waiting].duration)
                events[waiting], owed = Delay(events[waiting].duration - paid), owed - paid
            if not isinstance(event, Delay | Gradient):
                waiting, owed = None, late
        kept = (self._delay(event.duration) if isinstance(event, Delay) else (event,) for event in events)
        return tuple(event for some in kept for event in some), owed
