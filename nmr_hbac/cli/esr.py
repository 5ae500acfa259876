"""Commands for energy levels and for crystals."""

from typing import Annotated

import typer

import nmr_hbac as hbac
from nmr_hbac.cli.options import ForceFlag, JsonFlag, MoleculeArg, PlotOpt, SpectrometerOpt, check_plot
from nmr_hbac.cli.output import progress, show, wrote
from nmr_hbac.errors import InputError


def levels(
    molecule: MoleculeArg,
    weakest: Annotated[float, typer.Option(help="Leave out lines below this strength; an allowed line has 1.")] = 1e-3,
    plot: PlotOpt = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """List the energy levels and the transitions with their strengths, and draw the level diagram."""
    from nmr_hbac.report.echo import levels_text
    from nmr_hbac.studies.inspection import level_scheme

    if not 0 < weakest <= 1:
        raise InputError(f"--weakest is {weakest:.15g}, but must be above 0 and at most 1. Correct it.")
    check_plot(plot, force)
    scheme = level_scheme(hbac.load_molecule(molecule), weakest)
    if plot:
        from nmr_hbac.report.esr_plots import levels_plot

        levels_plot(scheme).write(plot)
    show(json, scheme.to_dict(), *levels_text(scheme), *wrote(plot))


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
    from nmr_hbac.formats.molecule_file import spectrometer_for
    from nmr_hbac.report.study_tables import orientation_text

    check_plot(plot, force)
    spins = hbac.load_molecule(molecule)
    console = spectrometer_for(spins, spectrometer)

    from nmr_hbac.studies import orientation

    with progress() as report:
        search = orientation.orient(spins, spectrometer=console, method=control, step=step, progress=report)
    if plot:
        from nmr_hbac.report.esr_plots import orientation_plot

        orientation_plot(search).write(plot)
    show(json, search.to_dict(), *orientation_text(search), *wrote(plot))
