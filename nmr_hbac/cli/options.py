"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nmr_hbac.errors import InputError
from nmr_hbac.formats.output import check_file

MoleculeArg = Annotated[str, typer.Argument(metavar="MOLECULE", help="A molecule file, or a name from the library.")]
SequenceArg = Annotated[str, typer.Argument(metavar="SEQUENCE", help="A sequence file, or a name from the library.")]
SpectrometerOpt = Annotated[
    str | None, typer.Option("--spectrometer", metavar="FILE", help="A spectrometer file, in place of the default.")
]
ThermodynamicsFlag = Annotated[
    bool, typer.Option("--thermodynamics", help="Add work, heat, entropy and the ratio to Landauer's bound.")
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Replace an earlier result, but never an input.")]
OutOpt = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
OptionalOutOpt = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="A folder to write the results to.")]
WorkersOpt = Annotated[int | None, typer.Option(metavar="N", help="Local processes; by default one a core.")]
SchedulerOpt = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask cluster, as in tcp://HOST:8786.")
]
TemperatureOpt = Annotated[str, typer.Option(metavar="TEMP", help="Of the sample, as in 298K.")]
CorrelationTimeOpt = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Of the tumbling, as in 6ps. By default, estimated from the molecule's size."),
]
ReferenceOpt = Annotated[
    list[str] | None,
    typer.Option(metavar="C=PPM,...", help="The shielding of each element's standard, computed as the molecule's was."),
]
PlotOpt = Annotated[Path | None, typer.Option(metavar="FILE.png", help="A figure to write: PNG, PDF or SVG.")]


def check_plot(plot: Path | None, force: bool) -> None:
    """Refuse, before any work, a --plot that could not be written."""
    if plot:
        if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"{plot}: --plot writes PNG, PDF or SVG. End the name with .png, .pdf or .svg.")
        check_file(plot, force=force)


def keywords(context: typer.Context, **parsed: Any) -> dict[str, Any]:
    """A command's values for the library's call, whose keywords have the same names. `parsed` adds or replaces some."""
    return {name: value for name, value in context.params.items() if name != "json"} | parsed
