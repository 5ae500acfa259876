"""The options of an export: their ranges, and which of those given a format cannot honour."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.backend import Backend, Job

_RANGES = {
    "recovery": (1e-9, 1e7, "s"),
    "acquisition": (1e-9, 100, "s"),
    "sample_rate": (1, 1e12, "Hz"),
    "scans": (1, 1e9, ""),
    "dummy_scans": (0, 1e9, ""),
    "multiple": (1, 65536, ""),
}


def chosen(job: Job, **options: Any) -> Job:
    """The job with those of these options that are not None, each checked against its range."""
    given = {key: value for key, value in options.items() if value is not None}
    job = replace(job, given=frozenset(given), **given)
    for key, (low, high, unit) in _RANGES.items():
        if (value := getattr(job, key)) is not None and not low <= value <= high:
            wanted = f"from {low:g} to {high:g} {unit}".strip()
            raise InputError(f"{_flag(job, key)} is {value:g}, but must be {wanted}. Correct it.")
    return job


def unhonoured(backend: Backend) -> Iterator[str]:
    """A sentence for each option that the user gave, and that does not do all that it says. Defaults get none."""
    job, reasons = backend.job, backend.ignored_options()
    if job.decouple and (reason := _no_decoupling(job)):
        reasons.setdefault("decouple", f"has no effect: {reason}, so no decoupling is written or counted")
    if job.scans % 8:
        reasons.setdefault("scans", f"is {job.scans}, but the phase cycle has 8 steps. A multiple of 8 completes it")
    return (f"{_flag(job, key)} {reason}." for key, reason in reasons.items() if key in job.given)


def _no_decoupling(job: Job) -> str:
    molecule = job.molecule
    if molecule.has_electron:
        return "the readout is an electron's echo"
    if "1H" not in molecule.isotopes:
        return "the molecule lists no protons"
    return "the protons themselves are observed" * (molecule.spins[molecule.target].isotope == "1H")


def _flag(job: Job, key: str) -> str:
    return "--no-decouple" if key == "decouple" and not job.decouple else f"--{key.replace('_', '-')}"
