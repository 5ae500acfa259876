"""Drafts on disk: the core of a design folder, and the checkpoint that lets an interrupted design go on."""

import hashlib
import shutil
import time
from dataclasses import replace
from pathlib import Path

from nmr_hbac.design.synthesis import Draft
from nmr_hbac.errors import InputError
from nmr_hbac.formats.folders import output_folder
from nmr_hbac.formats.inputs import reading_to_update
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.sequence_file import load_sequence, write_sequence
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Gate, Pulse

_SECONDS_BETWEEN_SAVES = 5.0


def write_draft(draft: Draft, folder: Path) -> None:
    """sequence.toml with its shapes, and schedule.toml: the same steps, with a perfect gate for each pulse."""
    write_sequence(draft.sequence, folder / "sequence.toml")
    write_sequence(replace(draft.plan, resonators={}), folder / "schedule.toml")


def read_draft(folder: Path, molecule: Molecule) -> Draft:
    plan, sequence = (load_sequence(folder / name, molecule) for name in ("schedule.toml", "sequence.toml"))
    pairs = list(zip(plan.steps, sequence.steps, strict=False))
    if len(plan.steps) != len(sequence.steps) or any(
        isinstance(real, Pulse) > isinstance(ideal, Gate) for ideal, real in pairs
    ):
        raise InputError(f"{folder}: schedule.toml and sequence.toml hold different steps. Design afresh.")
    return Draft(plan, {gate: pulse for gate, pulse in pairs if isinstance(gate, Gate) and isinstance(pulse, Pulse)})


def read_earlier(folder: Path, molecule: Molecule) -> Draft:
    """An earlier design, for a molecule whose values may have moved but whose spins are the same."""
    if not (folder / "schedule.toml").is_file():
        raise InputError(
            f"{folder}: there is no schedule.toml, so this is not a design. Name a folder that design wrote."
        )
    then, now = (
        [(n, s.isotope, s.role, s.count) for n, s in m.spins.items()] for m in (load_molecule(folder), molecule)
    )
    if then != now:
        raise InputError(f"{folder}: that design is for other spins or roles than {molecule.name} has. Design afresh.")
    return read_draft(folder, molecule)


class Checkpoint:
    """A hidden folder beside the output, named after everything that the design depends on."""

    def __init__(self, out: Path, *inputs: object) -> None:
        out = out.resolve()
        self.folder = out.with_name(f".{out.name}.{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}.checkpoint")
        self._latest: Draft | None = None
        self._saved = -_SECONDS_BETWEEN_SAVES

    @reading_to_update()
    def load(self, molecule: Molecule) -> Draft | None:
        try:
            return read_draft(self.folder, molecule) if (self.folder / "result.json").is_file() else None
        except InputError:
            return None

    def offer(self, draft: Draft) -> None:
        grown = self._latest is None or len(draft.pulses) > len(self._latest.pulses)
        self._latest = draft
        if grown or time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES:
            self.flush()

    def flush(self) -> bool:
        """Write the latest draft, and say whether there is one. An unwritable place only forgoes resuming."""
        if self._latest is None:
            return False
        try:
            with output_folder(self.folder, force=True) as folder:
                write_draft(self._latest, folder)
                write_file(folder / "result.json", '{"finished": false}\n')
        except (InputError, OSError):
            return False
        self._saved = time.monotonic()
        return True

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
