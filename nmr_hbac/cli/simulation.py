"""Commands that run a sequence, and hold it against measurements."""

from pathlib import Path
from typing import Annotated, Any

import typer

import nmr_hbac as hbac
from nmr_hbac.cli.options import (
    ForceFlag,
    JsonFlag,
    MoleculeArg,
    OptionalOutOpt,
    SequenceArg,
    SpectrometerOpt,
    ThermodynamicsFlag,
)
from nmr_hbac.cli.output import progress, show
from nmr_hbac.errors import InputError
from nmr_hbac.formats.output import check_file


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
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="Draw polarization, or with --thermodynamics those figures, by round."),
    ] = None,
    thermodynamics: ThermodynamicsFlag = False,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Run a sequence on a molecule with the Lindblad equation."""
    from nmr_hbac.api.simulating import played_sequence, simulate_with_band
    from nmr_hbac.report.cooling_tables import simulation_text
    from nmr_hbac.report.thermodynamics_tables import thermodynamics_section

    spins = hbac.load_molecule(molecule)
    steps, best_wait = played_sequence(spins, sequence, rounds=rounds, reset=reset, wait=wait)
    console = hbac.load_spectrometer(spectrometer) if spectrometer else None
    if plot:
        check_file(plot, force=force)
    result, band = simulate_with_band(spins, steps, engine=engine, b1=b1, spectrometer=console, steady=steady)
    if plot:
        from nmr_hbac.report.cooling_plots import rounds_plot

        (hbac.plot(result.thermodynamics) if thermodynamics else rounds_plot(result, band=band)).write(plot)
    errors = None if band is None else {"rounds": band[:-1], "reached": band[-1]}
    data = result.to_dict(lazy=True) | {"band": errors} | ({} if best_wait is None else {"wait": best_wait})
    text = simulation_text(result, band, best_wait)
    if thermodynamics:
        data |= {"thermodynamics": result.thermodynamics.to_dict()}
        text.append(thermodynamics_section(result.thermodynamics))
    show(json, data, *text)


def fit(
    molecule: MoleculeArg,
    sequence: Annotated[
        str | None,
        typer.Argument(
            metavar="[SEQUENCE|LINES]",
            help="With DATA, the sequence that was run. Alone, a CSV of ENDOR lines. Without it, the molecule's own "
            "`endor` lines are fitted, or with --free motion.correlation_time its own T1.",
            show_default=False,
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DATA]",
            show_default=False,
            help="A CSV with a `round` column and one for each spin; a raw Bruker build-up; or a returned package.",
        ),
    ] = None,
    thermal: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="The raw thermal reference of a raw build-up.")
    ] = None,
    diagnose: Annotated[bool, typer.Option("--diagnose", help="Fit every likely cause, and rank them.")] = False,
    free: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY[,KEY...]", help="What to fit, as in spins.H.T1,b1.13C; to lines, as in couplings.e-H.A."
        ),
    ] = None,
    spectrometer: SpectrometerOpt = None,
    reset: Annotated[str | None, typer.Option(metavar="instant|waits", help="As in simulate.")] = None,
    wait: Annotated[str | None, typer.Option(metavar="TIME", help="The wait that a protocol was run with.")] = None,
    out: OptionalOutOpt = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Fit values to a build-up, to ENDOR lines or to a T1, lay the prediction over them, or find what went wrong."""
    from nmr_hbac.api.fitting import design_folder
    from nmr_hbac.report.fit_tables import fit_text, redesign_command

    options: dict[str, Any] = {
        "free": free or [],
        "thermal": thermal,
        "diagnose": diagnose,
        "reset": reset,
        "wait": wait,
    }
    if sequence is None or data is None:
        return _fit_without_build_up(molecule, sequence, options | {"spectrometer": spectrometer}, out, force, json)
    spins = hbac.load_molecule(molecule)
    spins.check_size()
    # Perfect gates on a small molecule take a moment, and need no running commentary.
    is_slow = diagnose or spins.dimension > 16 or hbac.load_sequence(sequence, spins, reset=reset, wait=wait).pulses
    with progress() as report:
        shown = report if is_slow else None
        result = hbac.fit(
            spins, sequence, data, spectrometer=spectrometer or None, progress=shown, out=out, force=force, **options
        )
    files = _fit_files(out)
    if out and (result.recorded or result.diagnosis):
        files = f"\nWrote {out / 'report.html'}, with the files for a new design:\n"
        files += redesign_command(out, design_folder(sequence))
    show(json, result.to_dict(), f"{spins}\n{result.data}\n", *fit_text(result), files)


def _fit_without_build_up(
    source: str, lines: str | None, options: dict[str, Any], out: Path | None, force: bool, json: bool
) -> None:
    """To ENDOR lines, or to the molecule's own T1."""
    from nmr_hbac.formats.library import shipped
    from nmr_hbac.model.schema import find_word
    from nmr_hbac.report.endor_fit_tables import endor_fit_text

    usage = "Give its sequence and its data: fit MOLECULE SEQUENCE DATA."
    if unused := [f"--{name}" for name, value in options.items() if value and name != "free"]:
        raise InputError(f"{unused[0]} is for a build-up, not for ENDOR lines or a T1. {usage}")
    if not lines and find_word(",".join(options["free"]), ["motion.correlation_time"]):
        tumbling = hbac.fit_tumbling(source, out=out, force=force)
        files = f"Wrote molecule.toml and result.json to {out}." if out else "Give --out DIR for the updated molecule."
        return show(json, tumbling.to_dict(), f"{tumbling.molecule}\n{tumbling}\n", files)
    molecule = hbac.load_molecule(source)
    if lines and (Path(lines).is_dir() or lines.endswith(".toml") or lines in shipped("sequence")):
        raise InputError(f"{lines}: this is no table of ENDOR lines. For a build-up, DATA is missing. {usage}")
    with progress() as report:
        shown = report if lines else None
        result = hbac.fit_endor(molecule, lines, free=options["free"], progress=shown, out=out, force=force)
    show(json, result.to_dict(), f"{molecule}\n", *endor_fit_text(result), _fit_files(out))


def _fit_files(out: Path | None) -> str:
    if not out:
        return "Give --out DIR for the figure and the updated molecule."
    return f"Wrote molecule.toml, fit.png, .pdf and .csv, and result.json, to {out}."
