"""Commands that run many cases: protocols, grids of values and published results."""

from pathlib import Path
from typing import Annotated, Any

import typer

import nmr_hbac as hbac
from nmr_hbac.cli.options import (
    ForceFlag,
    JsonFlag,
    MoleculeArg,
    OptionalOutOpt,
    OutOpt,
    SchedulerOpt,
    SpectrometerOpt,
    ThermodynamicsFlag,
    WorkersOpt,
    keywords,
)
from nmr_hbac.cli.output import progress, show
from nmr_hbac.errors import InputError
from nmr_hbac.formats.output import check_file


def compare(
    molecule: MoleculeArg,
    out: OptionalOutOpt = None,
    thermodynamics: ThermodynamicsFlag = False,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Compare the standard protocols on a molecule, with instant resets and with their best waits."""
    from nmr_hbac.report.study_tables import comparison_text
    from nmr_hbac.report.thermodynamics_tables import protocol_costs_section

    spins = hbac.load_molecule(molecule)
    with progress() as report:
        # Small molecules take a moment, and need no running commentary.
        shown = report if spins.dimension > 32 else None
        result = hbac.compare(spins, progress=shown, out=out, force=force, thermodynamics=thermodynamics)
    files = [f"Wrote comparison.png, .pdf and .csv, and result.json, to {out}."] if out else []
    costs = [protocol_costs_section(result)] if thermodynamics else []
    show(json, result.to_dict(thermodynamics=thermodynamics), *comparison_text(result), *costs, *files)


def sweep(
    context: typer.Context,
    molecules: Annotated[
        list[str], typer.Argument(metavar="MOLECULE...", help="Molecule files, or names from the library.")
    ],
    out: OutOpt,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="A key of the molecule or spectrometer, with a list (spins.H.T1=2s,4s,8s) or a range "
            "(field=5T:20T:4, or 5T:20T:4:log). Repeat it for a grid.",
        ),
    ] = None,
    together: Annotated[
        list[str] | None, typer.Option(metavar="KEY,KEY", help="Move these varied keys in step, not over a grid.")
    ] = None,
    design: Annotated[bool, typer.Option("--design", help="Run a full design at each point, not predict.")] = False,
    sequence: Annotated[
        str | None, typer.Option(help="Simulate this sequence at each point or, with --design, make its pulses.")
    ] = None,
    wait: Annotated[str | None, typer.Option(metavar="TIME", help="Play that sequence's resets as waits.")] = None,
    spectrometer: SpectrometerOpt = None,
    roles: Annotated[str, typer.Option(metavar="given|auto", help="With auto, predict chooses the roles.")] = "given",
    rounds: Annotated[int | None, typer.Option(metavar="N", help="Run N rounds, not up to the steady state.")] = None,
    seed: Annotated[int, typer.Option(metavar="S", help="The seed of each design.")] = 0,
    workers: WorkersOpt = None,
    scheduler: SchedulerOpt = None,
    force: Annotated[
        bool, typer.Option("--force", help="Compute every point again, or use a folder that holds other files.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Predict, simulate or design over grids of values and lists of molecules. A rerun does only what is missing."""
    from nmr_hbac.report.study_tables import sweep_section
    from nmr_hbac.studies.sweep_grid import parse_vary

    keys = parse_vary(vary or [])
    if not keys and len(molecules) == 1:
        raise InputError("sweep needs --vary, as in --vary spins.H.T1=2s,4s,8s, or several molecules.")
    with progress() as report:
        result = hbac.sweep(**keywords(context, vary=keys, together=together or []), progress=report, report=_draw)
    files = f"Wrote {out / 'sweep.csv'}{' and sweep.png' * bool(result.best)}."
    show(json, result.to_dict(), sweep_section(result), f"\n{result!r}", files)
    if not result.best:
        raise typer.Exit(1)


def _draw(result: Any, folder: Path) -> None:
    if result.best:
        from nmr_hbac.report.sweep_plot import sweep_plot

        plot = sweep_plot(result)
        plot.write(folder / "sweep.png")
        plot.write(folder / "sweep.pdf")


def validate(
    out: OutOpt,
    designs: Annotated[
        bool,
        typer.Option(
            "--designs", help="Also design malonyl and malonyl-endor, in minutes. Finished designs in DIR are reused."
        ),
    ] = False,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Set each published figure beside ours, and write the page."""
    from nmr_hbac.formats.folders import claimed, output_folder

    with claimed(out, force=True):
        for kind in ("html", "md", "json"):
            check_file(out / f"validation.{kind}", force=force)

        from nmr_hbac.report.validation_page import validation_text, write_validation
        from nmr_hbac.studies import literature

        with progress() as report:
            result = literature.validate(designs=out if designs else None, progress=report, report=hbac.write_report)
        with output_folder(out, force=True) as draft:
            write_validation(result, draft)
    page = f"Open {out / 'validation.html'} for the sources and notes."
    show(json, result.to_dict(), *validation_text(result), page)
