"""Commands that run many cases."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nmr_hbac.cli.common import JsonFlag, OutOpt, SpectrometerOpt, print_json, print_table, progress, say
from nmr_hbac.errors import InputError

if TYPE_CHECKING:
    from nmr_hbac.studies.sweep import Sweep

_SHOWN_POINTS = 40


def sweep(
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
    spectrometer: SpectrometerOpt = None,
    roles: Annotated[str, typer.Option(metavar="given|auto", help="With auto, predict chooses the roles.")] = "given",
    rounds: Annotated[int | None, typer.Option(metavar="N", help="Run N rounds, not up to the steady state.")] = None,
    seed: Annotated[int, typer.Option(metavar="S", help="The seed of each design.")] = 0,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local processes; by default one a core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask cluster, as in tcp://HOST:8786.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Compute every point again, or use a folder that holds other files.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Run predict or design over grids of values and lists of molecules. A rerun does only what is missing."""
    from nmr_hbac.studies.sweep import sweep as run
    from nmr_hbac.studies.sweep_grid import parse_vary

    keys = parse_vary(vary or [])
    if not keys and len(molecules) == 1:
        raise InputError("sweep needs --vary, as in --vary spins.H.T1=2s,4s,8s, or several molecules.")
    with progress() as report:
        result = run(
            molecules,
            keys,
            together=together or [],
            out=out,
            spectrometer=spectrometer,
            design=design,
            roles=roles,
            rounds=rounds,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            force=force,
            progress=report,
            report=_draw,
        )
    if json:
        print_json(result.to_dict())
    else:
        rows = []
        for index, point in enumerate(result.points[:_SHOWN_POINTS]):
            numbers = (
                ["failed"] if point.error else [f"{point.reached:.4e}", f"{point.gain or 0:.4g}", f"{point.limit:.4e}"]
            )
            rows.append([point.molecule, *result.grid.at(index)[1].values(), *numbers])
        more = [["..."]] * (len(result.points) > _SHOWN_POINTS)
        print_table(["molecule", *result.grid.keys, "reached", "gain", "limit ε∞"], rows + more)
        say(f"\n{result!r}\nWrote {out / 'sweep.csv'}{' and sweep.png' * bool(result.best)}.")
    if not result.best:
        raise typer.Exit(1)


def _draw(result: "Sweep", folder: Path) -> None:
    if result.best:
        from nmr_hbac.report.sweep_plot import sweep_plot

        plot = sweep_plot(result)
        plot.write(folder / "sweep.png")
        plot.write(folder / "sweep.pdf")


COMMANDS = [sweep]
