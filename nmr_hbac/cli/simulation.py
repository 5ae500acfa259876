"""Commands that run sequences."""

from pathlib import Path
from typing import Annotated

import typer

from nmr_hbac.cli.common import (
    ForceFlag,
    JsonFlag,
    MoleculeArg,
    OptionalOutOpt,
    SequenceArg,
    SpectrometerOpt,
    print_json,
    print_table,
    progress,
    say,
)

_SHOWN_ROUNDS = 12


def simulate(
    molecule: MoleculeArg,
    sequence: SequenceArg,
    engine: Annotated[str, typer.Option(help="fast, or qutip for QuTiP's own solver.")] = "fast",
    b1: Annotated[float, typer.Option("--b1", help="Scale the field of every pulse by this.")] = 1.0,
    spectrometer: SpectrometerOpt = None,
    rounds: Annotated[int | None, typer.Option(help="Run this many rounds, in place of the file's.")] = None,
    reset: Annotated[
        str | None, typer.Option(metavar="instant|waits", help="How a protocol's resets, or refresh steps, are played.")
    ] = None,
    wait: Annotated[
        str | None, typer.Option(metavar="TIME|best", help="Reset by waiting this long. The default is 3 T1.")
    ] = None,
    steady: Annotated[
        bool | None,
        typer.Option(
            help="Solve for the steady state. On by default up to 32 levels, with the fast engine and no sort."
        ),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw polarization by round.")] = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Run a sequence on a molecule with the Lindblad equation."""
    from nmr_hbac.api import played_sequence
    from nmr_hbac.formats.molecule_file import load_molecule, load_spectrometer
    from nmr_hbac.formats.output import check_file
    from nmr_hbac.model.protocols import PROTOCOLS
    from nmr_hbac.model.sequence import Sort
    from nmr_hbac.model.units import TIME

    spins = load_molecule(molecule)
    steps, best = played_sequence(spins, sequence, rounds=rounds, reset=reset, wait=wait)
    console = load_spectrometer(spectrometer) if spectrometer else None
    if plot:
        check_file(plot, force=force)

    from nmr_hbac.dynamics import simulation
    from nmr_hbac.dynamics.uncertainty import band
    from nmr_hbac.report.summary import sources_line, summary_rows

    if steady is None:
        once = steps.rounds == 1 and steps.name in PROTOCOLS
        steady = spins.dimension <= 32 and engine == "fast" and not once and Sort() not in steps.round
    result = simulation.simulate(spins, steps, engine=engine, b1=b1, spectrometer=console, steady_state=steady)
    widths = band(spins, steps, b1=b1, spectrometer=console)
    if plot:
        from nmr_hbac.report.cooling_plots import rounds_plot

        rounds_plot(result, band=widths).write(plot)
    if json:
        errors = None if widths is None else {"rounds": widths[:-1], "reached": widths[-1]}
        return print_json(result.to_dict(lazy=True) | {"band": errors} | ({} if best is None else {"wait": best}))
    shown = sorted({*range(min(steps.rounds, _SHOWN_ROUNDS)), *range(steps.rounds)[-1:]})
    cells = {name: [f"{values[k]:.4e}" for k in shown] for name, values in result.rounds.items()}
    summary = summary_rows(result)
    if widths is not None:
        cells[spins.target] = [f"{cell} ± {widths[k]:.1e}" for cell, k in zip(cells[spins.target], shown, strict=True)]
        thermal = abs(spins.thermal[spins.target])
        in_gain = f" (± {widths[-1] / thermal:.2g} times thermal)" if thermal else ""
        summary.insert(2, ("from the error bars", f"± {widths[-1]:.1e}{in_gain}"))
    if best is not None:
        summary.append(("best wait", TIME.format(best)))
    print_table(["round", *cells], zip([k + 1 for k in shown], *cells.values(), strict=True), title=str(spins))
    print_table(["", ""], summary, title=f"\nTarget {spins.target}")
    say(sources_line(result))


def compare(
    molecule: MoleculeArg, out: OptionalOutOpt = None, force: ForceFlag = False, json: JsonFlag = False
) -> None:
    """Compare the standard protocols on a molecule, with instant resets and with their best waits."""
    from nmr_hbac import api
    from nmr_hbac.formats.molecule_file import load_molecule

    spins = load_molecule(molecule)
    with progress() as report:
        # Small molecules take a moment, and need no running commentary.
        result = api.compare(spins, progress=report if spins.dimension > 32 else None, out=out, force=force)
    if json:
        return print_json(result.to_dict())

    from nmr_hbac.report.comparison_plot import comparison_table

    header, rows, title = comparison_table(result)
    print_table(header, rows, title=f"{spins}\n{title}\n")
    remarks: dict[str, list[str]] = {}
    for name, remark in ((name, entry.note) for name, entry in result.protocols.items() if entry.note):
        remarks.setdefault(remark, []).append(name)
    for name, reason in result.skipped.items():
        remarks.setdefault(f"Left out, because {reason}", []).append(name)
    say()
    for remark, names in remarks.items():
        say(f"{', '.join(names)}: {remark}")
    say(spins.assumed or "The molecule's source marks no value as assumed.")
    if out:
        say(f"Wrote comparison.png, .pdf and .csv, and result.json, to {out}.")


COMMANDS = [simulate, compare]
