"""RF pulses that flip one nucleus while the electron is in one of its levels."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from nmr_hbac.design.rf_pulses import inversion_pulse
from nmr_hbac.exporting.electron import Electron
from nmr_hbac.exporting.events import Events
from nmr_hbac.exporting.settings import LINE_PULSES
from nmr_hbac.model.steps import Pulse
from nmr_hbac.physics.endor import EndorLine, endor_lines


class Flips:
    """The ENDOR `lines` that the spectrometer or the sequence has a channel for. Each pulse is designed once."""

    def __init__(self, electron: Electron) -> None:
        self.electron, self.job, system = electron, electron.job, electron.system
        channels = {*self.job.spectrometer.channels, *self.job.sequence.channels}
        site, *others = electron.sites
        two_levels = not others and system.dims[site] == 2 and site < len(system.register_dims)
        self.lines = [line for line in (endor_lines(system) if two_levels else ()) if line.isotope in channels]
        driven = (self.line_of(pulse) for pulse in self.job.sequence.pulses)
        self.driven = {line.name for line in driven if line}
        """The names of the lines that the sequence drives."""
        self._pulses: dict[str, Events] = {}

    def line_of(self, pulse: Pulse) -> EndorLine | None:
        """The line nearest to an RF pulse."""
        own = (line for line in self.lines if pulse.frequency and line.isotope in pulse.shapes)
        return min(own, key=lambda line: abs(line.frequency - (pulse.frequency or 0.0)), default=None)

    @property
    def made(self) -> Iterator[tuple[EndorLine, Events]]:
        """The pulses that were asked for, with their lines."""
        return ((line, self._pulses[line.name]) for line in self.lines if self._pulses.get(line.name))

    def ladder(self, site: int) -> list[Events]:
        """A 180° pulse for each step of a nucleus, from its level 0 up, all in one level of the electron.

        That is the level that holds most molecules, or else the one in which the sequence drives the nucleus, or else
        the one with the faster line. The list is empty if neither level has a pulse for every step.
        """

        def merit(lines: list[EndorLine]) -> tuple[float, bool, float]:
            share = round(float(self.electron.populations[lines[0].lower[0]]), 1)
            return share, any(line.name in self.driven for line in lines), lines[0].moment

        own = ([line for line in self.lines if (line.site, line.manifold) == (site, manifold)] for manifold in (0, 1))
        for lines in sorted(filter(None, own), key=merit, reverse=True):
            if all(map(self._pulse, lines)):
                return [self._pulse(line) for line in lines]
        return []

    def _pulse(self, line: EndorLine) -> Events:
        """Nothing if the line is not resolved, or if the electron would relax before the nucleus had turned."""
        if line.name not in self._pulses:
            lasting = LINE_PULSES.rf_time * min(spin.t1 for spin in self.electron.spins)
            rectangle = 1 / (2 * line.moment * self.job.channel(line.isotope).max_rf)
            usable = line.name in self.driven or rectangle < lasting
            pulse = inversion_pulse(self.electron.system, self.job.spectrometer, line) if usable else None
            steps = [replace(pulse, name=f"flip_{line_label(line)}")] if pulse else []
            self._pulses[line.name] = self.electron.realizer.events(steps)
        return self._pulses[line.name]

    def cycle(self, site: int) -> Events:
        """Moves a nucleus on by one level, cyclically, in one level of the electron."""
        return self.electron.spaced(tuple(chain(*self.ladder(site))))


def line_label(line: EndorLine) -> str:
    """For the names of files and experiments: the isotope, the site from 1, the step, and the electron's level."""
    return f"{line.isotope}{line.site + 1}_{line.level}{line.level + 1}_e{line.manifold}"
