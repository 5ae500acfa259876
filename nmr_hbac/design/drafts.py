"""Drafts, also on disk: the core of a design folder, and the checkpoint that lets an interrupted design go on."""

import hashlib
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.folders import output_folder
from nmr_hbac.formats.inputs import reading_to_update
from nmr_hbac.formats.molecule_file import load_molecule, molecule_text, spectrometer_text
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.sequence_file import load_sequence, write_sequence
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Gate, Pulse, Step, Wait

_SECONDS_BETWEEN_SAVES = 5.0


@dataclass(frozen=True)
class Draft:
    """A sequence of perfect gates, and the pulses that some or all of them have so far."""

    ideal: Sequence
    pulses: dict[Gate, Pulse] = field(default_factory=dict)

    @property
    def sequence(self) -> Sequence:
        """As it is played: with the pulses in place of their gates."""
        return self.ideal.replacing(self.pulses)


def write_inputs(folder: Path, molecule: Molecule, spectrometer: Spectrometer) -> None:
    write_file(folder / "molecule.toml", molecule_text(molecule))
    write_file(folder / "spectrometer.toml", spectrometer_text(spectrometer))


def with_pauses(sequence: Sequence, spectrometer: Spectrometer) -> Sequence:
    """With the gate leads and dead times between RF and microwaves, as further waits."""

    def apart(pulse: Pulse, later: Iterable[Step]) -> float:
        """How much time is missing between a pulse and the next."""
        waited = 0.0
        for step in later:
            if isinstance(step, Pulse):
                needed = spectrometer.pause(pulse.channels, step.channels) if pulse.frequency or step.frequency else 0
                return max(needed - waited, 0.0)
            waited += getattr(step, "duration", 0.0)
        return 0.0

    def paused(steps: tuple[Step, ...], *sequels: tuple[Step, ...]) -> tuple[Step, ...]:
        result: list[Step] = []
        for place, step in enumerate(steps, 1):
            missing = max(apart(step, steps[place:] + sequel) for sequel in sequels) if isinstance(step, Pulse) else 0
            result += [step, Wait(float(f"{missing:.12g}"))] if missing > 1e-15 else [step]
        return tuple(result)

    before, middle, after = sequence.before, sequence.round, sequence.after
    parts = paused(before, middle + after), paused(middle, middle, after), paused(after, ())
    return replace(sequence, before=parts[0], round=parts[1], after=parts[2])


def write_draft(draft: Draft, folder: Path, spectrometer: Spectrometer | None = None) -> None:
    """sequence.toml with its shapes and the spectrometer's pauses, and schedule.toml, with a gate for each pulse."""
    write_sequence(with_pauses(draft.sequence, spectrometer or Spectrometer()), folder / "sequence.toml")
    write_sequence(replace(draft.ideal, resonators={}), folder / "schedule.toml")


def read_draft(folder: Path, molecule: Molecule) -> Draft:
    ideal, played = (load_sequence(folder / name, molecule) for name in ("schedule.toml", "sequence.toml"))
    gates, steps = ([step for step in own.steps if not isinstance(step, Wait)] for own in (ideal, played))
    pulses: dict[Any, Any] = {gate: step for gate, step in zip(gates, steps, strict=False) if step.drives}
    if len(gates) != len(steps) or not set(pulses) <= set(ideal.gates):
        raise InputError(f"{folder}: schedule.toml and sequence.toml hold different steps. Design afresh.")
    return Draft(ideal, pulses)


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
        """Note the latest draft. It is written if it has a further pulse, or every few seconds."""
        grown = self._latest is None or len(draft.pulses) > len(self._latest.pulses)
        self._latest = draft
        if grown or time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES:
            self.flush()

    @contextmanager
    def kept_on_interrupt(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            if self.flush():
                warn("interrupted. The pulses so far are kept: run the same command again to go on.")
            raise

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
