"""The command that writes a console's package."""

from pathlib import Path
from typing import Annotated

import typer

from nmr_hbac.cli.options import ForceFlag, JsonFlag, SpectrometerOpt, keywords
from nmr_hbac.cli.output import print_json, print_table, say
from nmr_hbac.errors import warn


def export(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder with molecule.toml and sequence.toml.")],
    format: Annotated[str, typer.Option("--format", metavar="FORMAT", help="bruker, varian, simpson, xepr or awg.")],
    spectrometer: SpectrometerOpt = None,
    recovery: Annotated[
        str | None, typer.Option(metavar="TIME", help="Between scans; the reference always relaxes. Default: 5 T1.")
    ] = None,
    scans: Annotated[int | None, typer.Option(metavar="N", help="Scans of each experiment. Default: 8.")] = None,
    dummy_scans: Annotated[
        int | None, typer.Option(metavar="N", help="Scans before them that are not recorded. Default: 2.")
    ] = None,
    acquisition: Annotated[str | None, typer.Option(metavar="TIME", help="The length of the FID or echo gate.")] = None,
    decouple: Annotated[
        bool | None, typer.Option(help="Decouple protons while another nucleus is acquired. Default: yes.")
    ] = None,
    sample_rate: Annotated[str | None, typer.Option(metavar="RATE", help="Of the AWG, as in 1.2GHz.")] = None,
    multiple: Annotated[
        int | None, typer.Option(metavar="N", help="Pad AWG waveforms to a multiple of N samples. Default: 16.")
    ] = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Write DIR/FORMAT/: shapes, programs, test experiments and a setup sheet for a console."""
    from nmr_hbac.model.units import SAMPLE_RATE, TIME

    quantities = {
        "recovery": TIME.argument("--recovery", recovery),
        "acquisition": TIME.argument("--acquisition", acquisition),
        "sample_rate": SAMPLE_RATE.argument("--sample-rate", sample_rate),
    }

    from nmr_hbac.exporting import package
    from nmr_hbac.exporting.events import COOLING, THERMAL
    from nmr_hbac.exporting.text import UNTRIED, one_line, percent, seconds

    result = package.export(**keywords(context, **quantities))
    if result.missing:
        problem = "no powers are written, and not all limits were checked. For both"
        if not package.FORMATS[result.format].transmits:
            problem = "these files are for a simulation, and need no powers. Before you export for a console"
        warn(f"{problem}, add to the spectrometer file: {', '.join(result.missing)}.")
    if json:
        return print_json(result.to_dict())
    rows = [(entry["name"], entry["purpose"], seconds(entry["time"], 3)) for entry in result.experiments]
    print_table(("experiment", "", "time"), rows, title=f"Wrote {result.folder}. Start with its setup.txt.\n")
    say(f"\nRead back, the files reach {result.reached:.5g}, which is {result.change:.3%} from the sequence.")
    cost = result.repetition
    say(f"With {seconds(cost['recovery'])} of recovery, repeated scans keep {percent(cost['cooled'])} of that.")
    reference, cooling = (next(e for e in result.experiments if e["name"] == name) for name in (THERMAL, COOLING))
    if reference["recovery"] > cost["recovery"]:
        say(f"The reference and the tests of single pulses wait {seconds(reference['recovery'])}, so that they relax.")
    if cooling["echo"] is None:
        target, gain = next(iter(cooling["reads"][0].items()))
        say(f"Against the reference, scan for scan, {one_line(target)} should read {gain:.4g}.")
    say(UNTRIED)
