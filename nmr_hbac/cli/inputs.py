"""Commands that start, list and check a user's files."""

from pathlib import Path
from typing import Annotated

import typer

import nmr_hbac as hbac
from nmr_hbac.cli.options import ForceFlag, JsonFlag
from nmr_hbac.cli.output import print_json, say, show, wrote
from nmr_hbac.errors import InputError, suggest
from nmr_hbac.formats.output import check_file, write_file
from nmr_hbac.report.sections import Section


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
    from nmr_hbac.formats.starters import STARTERS

    if kind is None:
        kind = file.stem if file and file.stem.lower() in STARTERS else "molecule"
    if (kind := kind.lower()) not in STARTERS:
        raise InputError(f'--kind is "{kind}", which is not known. {suggest(kind, STARTERS)}')
    path = file or Path(kind)
    if not path.suffix:
        path = path / f"{kind}.toml" if path.is_dir() else path.with_suffix(".toml")
    write_file(path, STARTERS[kind], force=force)
    name = f'"{path}"' if " " in str(path) else path
    command = f"nmr-hbac check {'MOLECULE ' * (kind == 'sequence')}{name}"
    show(json, {"kind": kind, "file": path}, f"Wrote the {kind} {path}. Edit it, then run: {command}")


def check(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="A molecule, a spectrometer, a sequence with its molecule, or a design folder; or library names. "
            "Raw Bruker spectra among them are held against the molecule.",
        ),
    ],
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the thermal spectrum, over any measured ones.")
    ] = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Check files and echo them as understood, with the thermal spectrum that a molecule implies."""
    from nmr_hbac.report.echo import checked_sections
    from nmr_hbac.report.measured_tables import overlay_section
    from nmr_hbac.studies.inspection import check_files

    checked = check_files(files)
    if plot:
        if not checked.molecule:
            raise InputError("--plot draws a molecule's spectrum. Name a molecule too.")
        check_file(plot, force=force)

        from nmr_hbac.report.measured_plots import overlay_plot
        from nmr_hbac.report.spectrum_plot import spectrum_plot

        (overlay_plot(checked.overlays) if checked.overlays else spectrum_plot(checked.molecule)).write(plot)
    if json:
        return print_json(checked.to_dict())
    for section in [*checked_sections(checked), *(overlay_section(one) for one in checked.overlays if one.deviations)]:
        say(section, "")
    differs = any(overlay.warnings for overlay in checked.overlays)
    say(" ".join(["The files are valid, but see the warnings." if differs else "No errors found.", *wrote(plot)]))


def molecules(json: JsonFlag = False) -> None:
    """List the molecules of the library, and which of their values are assumed."""
    from nmr_hbac.formats.library import shipped

    keys = ("description", "field", "temperature", "spectrometer", "source", "assumed")
    entries, rows = [], []
    for name, path in shipped("molecule").items():
        found = hbac.load_molecule(path)
        about = f"{found.description}\n{found.assumed}"
        entries.append({"name": name, "spins": list(found.sites), **{key: getattr(found, key) for key in keys}})
        rows.append([name, str(len(found.sites)), found.spectrometer or "default", about])
    show(json, {"molecules": entries}, Section("", ["name", "spins", "spectrometer", "description"], rows))
