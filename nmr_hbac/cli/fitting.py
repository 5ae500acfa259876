"""The command that holds a prediction against measured integrals."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    from nmr_hbac.lab.fitting import Fit


def fit(
    molecule: MoleculeArg,
    sequence: SequenceArg,
    data: Annotated[Path, typer.Argument(metavar="DATA.csv", help="A `round` column, and one for each measured spin.")],
    free: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY[,KEY...]", help="What to fit, as in spins.H.T1,spins.C1.shift,b1.13C."),
    ] = None,
    spectrometer: SpectrometerOpt = None,
    reset: Annotated[str | None, typer.Option(metavar="instant|waits", help="As in simulate.")] = None,
    wait: Annotated[str | None, typer.Option(metavar="TIME", help="The wait that a protocol was run with.")] = None,
    out: OptionalOutOpt = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Lay the prediction over measured integrals, and fit values of the molecule and B1 to them."""
    from nmr_hbac import api
    from nmr_hbac.formats.data_file import load_data
    from nmr_hbac.formats.molecule_file import load_molecule
    from nmr_hbac.formats.sequence_file import load_sequence

    spins = load_molecule(molecule)
    spins.check_size()
    steps = load_sequence(sequence, spins, reset=reset, wait=wait)
    measured = load_data(data, spins)
    with progress() as report:
        slow = report if steps.pulses or spins.dimension > 16 else None
        result = api.fit(
            spins,
            steps,
            measured,
            free=free or [],
            spectrometer=spectrometer or None,
            progress=slow,
            out=out,
            force=force,
        )
    if json:
        return print_json(result.to_dict())
    say(f"{spins}\n{measured}\n")
    _print_result(result)
    say(f"Wrote molecule.toml, fit.png, .pdf and .csv, and result.json, to {out}." if out else _OUT_HINT)


def _print_result(result: "Fit") -> None:
    if result.fitted:
        rows = [(key, e.parameter.format(e.parameter.start), result.shown(key)) for key, e in result.fitted.items()]
        print_table(["key", "start", "closest, but not to be trusted" if result.misses else "fitted"], rows)
    if result.misses or not result.fitted:
        names = ["measured", "predicted", *["fitted"] * bool(result.fitted)]
        cells = [(p["spin"], p["round"], *(f"{p[name]:.4g}" for name in names)) for p in result.to_dict()["points"]]
        print_table(["spin", "round", *names], cells, title=" " * bool(result.fitted))
    quality = ""
    if result.reduced_chi_squared is not None:
        quality = f"; χ² is {result.reduced_chi_squared:.3g} for each degree of freedom"
    elif not result.misses and result.degrees_of_freedom:
        quality = "; the noise is estimated from them"
    say(f"\nThe residuals are {result.rms:.3g} times thermal (rms){quality}.")
    if result.misses:
        return say("The model misses the data.")
    for key, estimate in result.fitted.items():
        if estimate.parameter.key.split(".")[0] == "b1":
            # Only a value that the data pin down, and that differs from nominal, is a reason to touch the console.
            differs = abs(estimate.value - 1) > max(3 * estimate.error, 1e-3)
            advice = " Recalibrate it." if result.convincing else " These data do not settle that: measure a nutation."
            say(f"{key} is not part of the molecule: the field is {estimate.value:.1%} of nominal.{advice * differs}")


_OUT_HINT = "Give --out DIR for the figure and the updated molecule."
COMMANDS = [fit]
