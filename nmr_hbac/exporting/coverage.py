"""What the check of the limits counted and what it could not, so that nothing uncounted is called safe."""

from collections.abc import Iterator
from dataclasses import dataclass

from nmr_hbac.exporting import heating
from nmr_hbac.exporting.backend import Backend, Job
from nmr_hbac.exporting.events import Pump, Trial
from nmr_hbac.model.isotopes import ELECTRON

_REQUIRED = ("p90", "p90_power", "max_power", "max_energy", "max_duty_cycle")
_REQUIRED_FOR_MICROWAVES = ("gate_length", "gate_lead", "dead_time")
_LIMITS_ON_POWER = ("max_power", "max_energy", "power_limits", "max_cw_power")
_OTHER_LIMITS = ("max_rf", "max_duration", "max_duty_cycle", "gate_length")
_PARTIAL = {"max_rf": "max_rf (shapes and saturation only)", "max_duration": "max_duration (shapes only)"}


@dataclass(frozen=True)
class Coverage:
    """`limits` lists, by channel, those that the written pulses were held against."""

    limits: dict[str, list[str]]
    missing: list[str]
    """The keys of the spectrometer file without which no power is written."""
    uncounted: list[str]
    """A sentence for each thing that the experiment needs and that is in no sum."""
    transmits: bool

    @property
    def complete(self) -> bool:
        """Whether everything that the experiment transmits was held against a full set of limits."""
        return self.transmits and not self.missing and not self.uncounted


def coverage(backend: Backend, trials: list[Trial]) -> Coverage:
    job, used = backend.job, dict.fromkeys(isotope for trial in trials for isotope in trial.isotopes)
    missing = [key for isotope in used for key in _missing(job, isotope, backend.needed_keys)]
    limits = {isotope: _limits(job, isotope) for isotope in used}
    return Coverage(limits, missing, list(_uncounted(job, trials)), backend.transmits)


def _missing(job: Job, isotope: str, extra: tuple[str, ...]) -> Iterator[str]:
    channel = job.channel(isotope)
    for key in (*_REQUIRED, *extra, *_REQUIRED_FOR_MICROWAVES * (isotope == ELECTRON)):
        if getattr(channel, key) is None and not (key == "max_energy" and channel.power_limits):
            yield f"channels.{isotope}.{key}"


def _limits(job: Job, isotope: str) -> list[str]:
    """A limit on power or energy says nothing about a field until the channel is calibrated."""
    if not (channel := job.spectrometer.channels.get(isotope)):
        return []
    keys = [key for key in (*_OTHER_LIMITS, *_LIMITS_ON_POWER * channel.calibrated) if getattr(channel, key)]
    return [_PARTIAL.get(key, key) for key in keys] + ["the energy in any stretch of time"] * heating.is_counted(
        channel
    )


def _uncounted(job: Job, trials: list[Trial]) -> Iterator[str]:
    molecule = job.molecule
    pumped = any(isinstance(event, Pump) for trial in trials for event in trial.events)
    pumps = {name: spin.pump for name, spin in molecule.spins.items() if spin.pump and pumped}
    for name, pump in pumps.items():
        yield (
            f"The pump of {name} ({pump.method}) is only a row in the timing tables. Its contacts, pulses or light "
            "are not written, and not counted on any channel. Add them to each channel's load before you transmit."
        )
    if molecule.has_electron or "1H" in molecule.isotopes:
        return
    stated = job.channel("1H").decoupling_rf and job.decouple
    if stated or any(pump.method == "cross-polarization" for pump in pumps.values()) or _asks_for_decoupling(job):
        yield (
            "Proton decoupling is not written and not counted, because the molecule lists no protons. If the sample "
            "needs it, hold it against the limits of the 1H channel yourself."
        )


def _asks_for_decoupling(job: Job) -> bool:
    return job.decouple and "decouple" in job.given
