"""An earlier package that a failed export leaves in place: is it still that of the present files?"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nmr_hbac.errors import InputError, warn
from nmr_hbac.exporting.job import Job
from nmr_hbac.formats.molecule_file import molecule_text, spectrometer_text
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.results import OUTDATED_NOTE, PACKAGE_RECORD, read_record

_WHY = "Do not run it: it is not known to fit the molecule, sequence and spectrometer of the latest export."


def inputs_digest(job: Job, sequence_file: Path) -> str:
    """A hash of the molecule, the spectrometer, and the sequence with its shapes."""
    digest = hashlib.sha256(sequence_file.read_bytes())
    digest.update((molecule_text(job.molecule) + spectrometer_text(job.spectrometer)).encode(errors="replace"))
    for pulse in job.sequence.pulses:
        for drive in pulse.shapes.values():
            digest.update(drive.waveform.round(9).tobytes())
    return digest.hexdigest()[:16]


@contextmanager
def naming_outdated(package: Path, digest: str | None) -> Iterator[None]:
    """If the block fails, say that the earlier package is outdated, unless it was made from inputs with this digest.

    A refusal also leaves a note in the package. None stands for inputs that are still being read.
    """
    record = read_record(package / PACKAGE_RECORD)
    outdated = bool(record) and (digest is None or record.get("inputs") != digest)
    message = f"The earlier package in {package} is outdated. {_WHY}"
    try:
        yield
    except InputError as error:
        if not outdated:
            raise
        with suppress(OSError):
            write_file(package / OUTDATED_NOTE, f"This package is outdated.\n{_WHY}\n\nThat export said:\n{error}\n")
        raise InputError(str(error), message) from None
    except OSError:
        if outdated:
            warn(message)
        raise
