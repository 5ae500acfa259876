"""Commands for crystals and electron spins, and the library of molecules."""

from pathlib import Path
from typing import Annotated

import typer

from nmr_hbac.cli.common import (
    ForceFlag,
    JsonFlag,
    MoleculeArg,
    SpectrometerOpt,
    print_json,
    print_table,
    progress,
    say,
)
from nmr_hbac.errors import InputError
from nmr_hbac.formats.output import check_file

PlotOpt = Annotated[Path | None, typer.Option(metavar="FILE.png", help="A figure to write: PNG, PDF or SVG.")]

_NONE_ASSUMED = "The molecule's source marks no value as assumed."


def _check_plot(plot: Path | None, force: bool) -> None:
    if plot:
        if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"{plot}: --plot writes PNG, PDF or SVG. End the name with .png, .pdf or .svg.")
        check_file(plot, force=force)


def molecules(json: JsonFlag = False) -> None:
    """List the molecules of the library, and which of their values are assumed."""
    from nmr_hbac.formats.library import shipped
    from nmr_hbac.formats.molecule_file import load_molecule

    found = {name: load_molecule(path) for name, path in shipped("molecule").items()}
    if json:
        keys = ("description", "field", "temperature", "spectrometer", "source", "assumed")
        entries = [
            {"name": name, "spins": list(molecule.sites), **{key: getattr(molecule, key) for key in keys}}
            for name, molecule in found.items()
        ]
        return print_json({"molecules": entries})
    rows = [
        (name, len(molecule.sites), molecule.spectrometer or "default", f"{molecule.description}\n{molecule.assumed}")
        for name, molecule in found.items()
    ]
    print_table(("name", "spins", "spectrometer", "description"), rows)


def levels(
    molecule: MoleculeArg,
    weakest: Annotated[float, typer.Option(help="Leave out lines below this strength; an allowed line has 1.")] = 1e-3,
    plot: PlotOpt = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """List the energy levels and the transitions with their strengths, and draw the level diagram."""
    from nmr_hbac.formats.molecule_file import load_molecule

    if not 0 < weakest <= 1:
        raise InputError(f"--weakest is {weakest:.15g}, but must be above 0 and at most 1. Correct it.")
    _check_plot(plot, force)
    spins = load_molecule(molecule)
    spins.check_size()

    from nmr_hbac.physics import transitions

    found, lines = transitions.levels(spins), transitions.transitions(spins, weakest=weakest)
    if plot:
        from nmr_hbac.report.esr_plots import levels_plot

        levels_plot(spins, weakest=weakest).write(plot)
    if json:
        tables = {"levels": [level._asdict() for level in found], "transitions": [line._asdict() for line in lines]}
        return print_json({"digits": list(spins.sites), **tables, "assumed": spins.assumed})
    lowest, digits = min(level.energy for level in found), 3 if spins.has_electron else 6
    rows = [
        (level.name, f"{(level.energy - lowest) / 1e6:.{digits}f}", f"{level.population:.8f}", f"{level.overlap:.4f}")
        for level in sorted(found, key=lambda level: level.energy)
    ]
    say(f"{spins}\nThe digits of a level are those of {', '.join(spins.sites)}.\n")
    print_table(("level", "energy (MHz)", "thermal population", "overlap with its name"), rows)
    header = ["isotope", "spin", "levels", "frequency (MHz)", "strength"] + ["ppm"] * (not spins.has_electron)
    table = [
        [
            *(line.isotope, line.spin, f"{line.lower} → {line.upper}", f"{line.frequency / 1e6:.{digits}f}"),
            *(f"{line.strength:.4g}", f"{1e6 * line.shift / spins.reference(line.isotope):.4f}"),
        ][: len(header)]
        for line in lines
    ]
    say()
    print_table(header, table)
    say(spins.assumed or _NONE_ASSUMED)
    if plot:
        say(f"Wrote {plot}.")


def orient(
    molecule: MoleculeArg,
    spectrometer: SpectrometerOpt = None,
    control: Annotated[
        str | None, typer.Option(help="microwaves or endor. By default endor, if the spectrometer has RF channels.")
    ] = None,
    step: Annotated[float, typer.Option(help="The spacing of the map, in degrees.")] = 10.0,
    plot: PlotOpt = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Search a crystal's orientations for the best cooling that can be controlled, and draw the map."""
    from nmr_hbac.formats.molecule_file import load_molecule, spectrometer_for
    from nmr_hbac.model.units import FREQUENCY

    _check_plot(plot, force)
    spins = load_molecule(molecule)
    console = spectrometer_for(spins, spectrometer)

    from nmr_hbac.studies import orientation

    with progress() as report:
        search = orientation.orient(spins, spectrometer=console, method=control, step=step, progress=report)
    if plot:
        from nmr_hbac.report.esr_plots import orientation_plot

        orientation_plot(search).write(plot)
    if json:
        return print_json(search.to_dict())
    points = {
        "in the file": search.given,
        "best": search.best,
        "worst within 1° of it": min(search.tilted, key=lambda point: point.score),
    }
    rows = [
        (
            *(label, f"{point.theta:.1f}", f"{point.phi:.1f}", f"{point.ideal / search.bath:.3f}"),
            *(f"{point.control:.3f}", f"{point.score / search.bath:.3f}"),
        )
        for label, point in points.items()
    ]
    header = ("orientation", "θ (°)", "φ (°)", "perfect gates (ε_b)", f"control ({search.method})", "score")
    print_table(header, rows, title=str(spins))
    say("\nCouplings at the best orientation")
    for coupling in spins.couplings:
        values = search.molecule.constants(coupling)._asdict().items()
        say(f"  {', '.join(coupling.spins)}: " + ", ".join(f"{k} = {FREQUENCY.format(v, 4)}" for k, v in values if v))
    say(f"An error of 1° moves a coupling by up to {FREQUENCY.format(search.coupling_change, 2)}.")
    say("The score only ranks orientations. Put the angles into [orientation], and run design for the cooling itself.")
    say(spins.assumed or _NONE_ASSUMED)
    if plot:
        say(f"Wrote {plot}.")


COMMANDS: list = [molecules, levels, orient]
