"""Commands that start and check a user's files."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nmr_hbac.cli.common import ForceFlag, JsonFlag, print_json, print_table, say
from nmr_hbac.errors import InputError, suggest

_KINDS = ("molecule", "spectrometer", "sequence")


def init(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="The file to write; by default KIND.toml.", show_default=False),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="molecule (the default), spectrometer or sequence. A FILE of that name implies it.",
        ),
    ] = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Write a commented starting file: a molecule, a spectrometer or a sequence."""
    from nmr_hbac.formats.output import write_file
    from nmr_hbac.formats.starters import STARTERS

    if kind is None:
        kind = file.stem if file and file.stem.lower() in _KINDS else "molecule"
    if (kind := kind.lower()) not in _KINDS:
        raise InputError(f'--kind is "{kind}", which is not known. {suggest(kind, _KINDS)}')
    path = file or Path(kind)
    if not path.suffix:
        path = path / f"{kind}.toml" if path.is_dir() else path.with_suffix(".toml")
    write_file(path, STARTERS[kind], force=force)
    if json:
        return print_json({"kind": kind, "file": path})
    name = f'"{path}"' if " " in str(path) else path
    say(f"Wrote the {kind} {path}. Edit it, then run: nmr-hbac check {'MOLECULE ' * (kind == 'sequence')}{name}")


def check(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="A molecule, a spectrometer, a sequence with its molecule, or a design folder; or library names.",
        ),
    ],
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the thermal spectrum.")] = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Check files and echo them as understood, with the thermal spectrum that a molecule implies."""
    from nmr_hbac.formats.output import check_file
    from nmr_hbac.report import echo

    molecule, spectrometer, sequence = _load(_by_kind(files))
    if plot and not molecule:
        raise InputError("--plot draws a molecule's spectrum. Name a molecule too.")
    if plot:
        check_file(plot, force=force)
    sections = []
    fields: dict[str, Any] = {}
    if molecule:
        from nmr_hbac.physics.transitions import merged, transitions

        lines = merged(transitions(molecule))
        sections += [*echo.molecule_sections(molecule), echo.spectrum_section(molecule, lines)]
        fields |= {"molecule": molecule.to_dict(), "target": molecule.target, "thermal": molecule.thermal}
        fields |= {"limit": molecule.limit, "dimension": molecule.dimension}
        fields |= {"spectrum": [line._asdict() for line in lines]}
    if spectrometer:
        sections += echo.spectrometer_sections(spectrometer, molecule)
        fields["spectrometer"] = spectrometer.to_dict()
    if sequence:
        from nmr_hbac.model.sequence import describe

        sections += echo.sequence_sections(sequence, molecule)
        fields["sequence"] = {
            **{key: getattr(sequence, key) for key in ("name", "start", "rounds")},
            **{part: list(map(describe, getattr(sequence, part))) for part in ("before", "round", "after")},
            "duration": sequence.duration(molecule),
            "carriers": sequence.carriers(molecule),
        }
    if plot:
        from nmr_hbac.report.spectrum_plot import spectrum_plot

        spectrum_plot(molecule).write(plot)
    if json:
        return print_json(fields)
    for section in (section for section in sections if section.rows):
        print_table(section.header, section.rows, title=section.title)
        say()
    say("No errors found." + f" Wrote {plot}." * bool(plot))


def _by_kind(names: list[str]) -> dict[str, Path]:
    from nmr_hbac.formats.library import locate_any

    paths: dict[str, Path] = {}
    for name in names:
        for kind, path in locate_any(name).items():
            if paths.setdefault(kind, path) != path:
                raise InputError(f"{name}: this is a second {kind}. Check one of each kind at a time.")
    return paths


def _load(paths: dict[str, Path]) -> tuple[Any, Any, Any]:
    """The molecule, spectrometer and sequence, each None if it is not given; or the errors of all at once."""
    from nmr_hbac.formats.molecule_file import load_molecule, load_spectrometer
    from nmr_hbac.formats.sequence_file import load_sequence

    problems = []

    def attempt(action: Any, source: Any, *arguments: Any) -> Any:
        try:
            return action(source, *arguments) if source else None
        except InputError as error:
            problems.append(str(error))
            return None

    if "sequence" in paths and "molecule" not in paths:
        raise InputError(f"{paths['sequence']}: a sequence is read for a molecule. Name both: check MOLECULE SEQUENCE")
    molecule = attempt(load_molecule, paths.get("molecule"))
    attempt(lambda found: found.check_size(), molecule)
    spectrometer = attempt(load_spectrometer, paths.get("spectrometer") or (molecule and molecule.spectrometer))
    sequence = attempt(load_sequence, molecule and paths.get("sequence"), molecule)
    if problems:
        raise InputError(*problems)
    return molecule, spectrometer, sequence


COMMANDS = [init, check]
