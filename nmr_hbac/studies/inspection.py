"""What follows from a user's files before any sequence is run: their errors, spectrum and levels.

The numerics are imported late, so that bad input is refused at once.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.bruker_data import Experiment, is_experiment, read_experiment
from nmr_hbac.formats.library import locate_any
from nmr_hbac.formats.molecule_file import load_molecule, load_spectrometer
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.formats.skeleton import Skeleton
from nmr_hbac.lab.measuring.reading import check_sample
from nmr_hbac.model.cautions import secular_cautions, usual_widths
from nmr_hbac.model.lifetimes import proton_noe, relaxation_budget, relaxing_spins
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import describe

if TYPE_CHECKING:
    from nmr_hbac.lab.measuring.overlay import Overlay
    from nmr_hbac.physics.transitions import Level, Transition

_SMALLEST_OFFSET = 0.5
"""In Hz: a locked magnet repeats a line's place no better."""


@dataclass(frozen=True)
class CheckedFiles:
    """Files as they were understood. A kind that was not given is None."""

    molecule: Molecule | None
    spectrometer: Spectrometer | None
    sequence: Sequence | None
    measured: tuple[Experiment, ...] = ()
    """Plain spectra of the molecule."""

    @cached_property
    def overlays(self) -> "list[Overlay]":
        """Lines that lie further from their places than the channel's `offset_spread` earn a warning."""
        if not (self.measured and self.molecule):
            return []

        from nmr_hbac.lab.measuring.overlay import overlay

        console = self.spectrometer or Spectrometer()
        spreads = (max(console.channel(data.nucleus).offset_spread, _SMALLEST_OFFSET) for data in self.measured)
        return [overlay(self.molecule, *pair) for pair in zip(self.measured, spreads, strict=True)]

    @cached_property
    def spectrum(self) -> "list[Transition]":
        """The molecule's lines at equilibrium."""
        from nmr_hbac.physics.transitions import merged, transitions

        return merged(transitions(self.molecule)) if self.molecule else []

    def to_dict(self) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if molecule := self.molecule:
            fields["molecule"] = molecule.to_dict()
            fields |= {
                key: getattr(molecule, key) for key in ("target", "thermal", "limit", "dimension", "level_shares")
            }
            fields["spectrum"] = [line._asdict() for line in self.spectrum]
            fields["relaxation"] = _relaxation_fields(molecule)
        if self.overlays:
            fields["measured"] = [overlay.to_dict() for overlay in self.overlays]
        if self.spectrometer:
            fields["spectrometer"] = self.spectrometer.to_dict()
        if molecule and (sequence := self.sequence):
            fields["sequence"] = {
                **{key: getattr(sequence, key) for key in ("name", "start", "rounds")},
                **{part: list(map(describe, getattr(sequence, part))) for part in ("before", "round", "after")},
                "duration": sequence.duration(molecule),
                "carriers": sequence.carriers(molecule),
            }
        return fields


def _relaxation_fields(molecule: Molecule) -> dict[str, Any]:
    spins = relaxing_spins(molecule)
    return {
        name: {
            "T1": spins[name].t1,
            "T2": spins[name].t2,
            "noe": proton_noe(molecule, name, parts),
            "mechanisms": [
                {key: getattr(part, key) for key in ("mechanism", "partner", "R1", "R2")}
                | {"noe": part.pumping and part.pumping * spins[name].t1}
                for part in parts
            ],
        }
        for name, parts in relaxation_budget(molecule).items()
    }


def check_files(names: Iterable[str]) -> CheckedFiles:
    """Read files, design folders or library names, one of each kind, and any raw spectra.

    The errors of all are raised at once.
    """
    paths: dict[str, Path] = {}
    folders = []
    for name in names:
        if name and is_experiment(name):
            folders.append(name)
            continue
        for kind, path in locate_any(name).items():
            if paths.setdefault(kind, path) != path:
                raise InputError(f"{name}: this is a second {kind}. Check one of each kind at a time.")
    if "sequence" in paths and "molecule" not in paths:
        raise InputError(f"{paths['sequence']}: a sequence is read for a molecule. Name both: check MOLECULE SEQUENCE")
    if folders and "molecule" not in paths:
        raise InputError(f"{folders[0]}: a spectrum is held against a molecule. Name both: check MOLECULE FOLDER")
    problems = []

    def attempt(action: Callable[..., Any], source: Any, *arguments: Any) -> Any:
        try:
            return action(source, *arguments) if source else None
        except InputError as error:
            problems.append(str(error))
            return None

    molecule = attempt(load_molecule, paths.get("molecule"))
    attempt(Molecule.check_size, molecule)
    spectrometer = attempt(load_spectrometer, paths.get("spectrometer") or (molecule and molecule.spectrometer))
    sequence = attempt(load_sequence, molecule and paths.get("sequence"), molecule)
    measured = tuple(attempt(_spectrum_of, molecule, folder) for folder in folders)
    if problems:
        raise InputError(*problems)
    if molecule:
        _warn_of_bare_couplings(molecule, spectrometer)
    return CheckedFiles(molecule, spectrometer, sequence, measured)


def _warn_of_bare_couplings(molecule: Molecule, spectrometer: Spectrometer | None = None) -> None:
    """ENDOR lines are listed so that RF can be set to them."""
    for caution in secular_cautions(molecule, usual_widths(molecule, spectrometer or Spectrometer(), endor=True)):
        warn(caution)


def _spectrum_of(molecule: Molecule, folder: str) -> Experiment:
    data = read_experiment(folder)
    if len(data.fids) > 1:
        raise InputError(f"{folder}: it has {len(data.fids)} rows, but check takes a plain spectrum. Name a 1D one.")
    check_sample(data, Skeleton(molecule))
    return data


class LevelScheme(NamedTuple):
    """A molecule's eigenstates at equilibrium, and the lines between them."""

    molecule: Molecule
    levels: "list[Level]"
    lines: "list[Transition]"

    def to_dict(self) -> dict[str, Any]:
        return {
            "digits": list(self.molecule.sites),
            "levels": [level._asdict() for level in self.levels],
            "transitions": [line._asdict() for line in self.lines],
            "level_shares": self.molecule.level_shares,
            "assumed": self.molecule.assumed,
        }


def level_scheme(molecule: Molecule, weakest: float) -> LevelScheme:
    """With the lines of at least the `weakest` strength, where an allowed line has 1."""
    molecule.check_size()
    _warn_of_bare_couplings(molecule)

    from nmr_hbac.physics.transitions import levels, transitions

    return LevelScheme(molecule, levels(molecule), transitions(molecule, weakest=weakest))
