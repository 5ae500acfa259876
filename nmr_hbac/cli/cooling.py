"""Commands that find a cooling experiment."""

from pathlib import Path
from typing import Annotated

import typer

import nmr_hbac as hbac
from nmr_hbac.cli.options import ForceFlag, JsonFlag, MoleculeArg, OptionalOutOpt, OutOpt, SpectrometerOpt, keywords
from nmr_hbac.cli.output import print_json, progress, say, show
from nmr_hbac.errors import InputError
from nmr_hbac.runtime.importing import lasting_imports

RoundsOpt = Annotated[int | None, typer.Option(help="Aim for the most after this many rounds, not the steady state.")]
TimeOpt = Annotated[
    str | None, typer.Option("--time", metavar="T", help="Aim for the most within this time, as in 20s.")
]
SnrFlag = Annotated[bool, typer.Option("--snr", help="Aim for the best signal-to-noise per unit time.")]
CoolOpt = Annotated[str, typer.Option(metavar="A,B", help="Cool these spins, not the target alone.")]
RelaxationFlag = Annotated[
    bool,
    typer.Option("--use-relaxation", help="Also try saturation in waits, and gates on singlet and triplet levels."),
]
SeedOpt = Annotated[int, typer.Option(help="The same seed gives the same pulses.")]


def design(
    context: typer.Context,
    molecule: MoleculeArg,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="The folder to write. Only --estimate needs none.")
    ] = None,
    spectrometer: SpectrometerOpt = None,
    rounds: RoundsOpt = None,
    time: TimeOpt = None,
    snr: SnrFlag = False,
    cool: CoolOpt = "",
    whole_line: Annotated[
        bool, typer.Option("--whole-line", help="Aim at the whole T2* line, not at its line_cut.")
    ] = False,
    max_pulses: Annotated[int | None, typer.Option(help="Use at most this many distinct pulses.")] = None,
    use_relaxation: RelaxationFlag = False,
    sequence: Annotated[
        str | None, typer.Option(metavar="FILE", help="Turn this protocol's gates into pulses.")
    ] = None,
    earlier: Annotated[Path | None, typer.Option("--from", metavar="DIR", help="Start from an earlier design.")] = None,
    effort: Annotated[
        float, typer.Option(help="Scale the starts and iterations: 0.2 for a sketch, 5 overnight.")
    ] = 1.0,
    seed: SeedOpt = 0,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the starts on a dask cluster.")] = None,
    estimate: Annotated[
        bool, typer.Option("--estimate", help="Only say how long it would take here, and how much memory.")
    ] = False,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Design the pulses and waits that cool a molecule, and verify them."""
    from nmr_hbac.design.sizing import helper_count
    from nmr_hbac.formats.folders import claimed
    from nmr_hbac.formats.molecule_file import spectrometer_for
    from nmr_hbac.formats.results import DESIGN
    from nmr_hbac.model.units import TIME
    from nmr_hbac.runtime.processes import helpers

    spins, budget = hbac.load_molecule(molecule), TIME.argument("--time", time)
    spins.check_size()
    console, protocol = spectrometer_for(spins, spectrometer), hbac.load_sequence(sequence, spins) if sequence else None
    options = keywords(context, molecule=spins, spectrometer=console, sequence=protocol, time=budget)
    del options["estimate"]
    if estimate:
        with lasting_imports():
            from nmr_hbac import estimate_design

        found = estimate_design(**{key: options[key] for key in options.keys() - {"out", "force", "scheduler"}})
        return show(json, found.to_dict(), repr(found))
    if out is None:
        raise InputError("--out is missing. Name the folder to write, or give --estimate.")
    # The helpers import the library while this process does.
    count = 0 if scheduler else helper_count(effort)
    with claimed(out, DESIGN, force=force), helpers(count, "nmr_hbac.report.page", "qutip"), progress() as report:
        with lasting_imports():
            from nmr_hbac import design_experiment, write_report
            from nmr_hbac.report.cooling_tables import design_text

        result = design_experiment(**options, progress=report, report=write_report)
    show(json, result.to_dict(lazy=True), *design_text(result), f"Open {out / 'report.html'}")


def predict(
    context: typer.Context,
    molecules: Annotated[
        list[str], typer.Argument(metavar="MOLECULE...", help="Files or library names. Several are ranked.")
    ],
    roles: Annotated[str, typer.Option(help="auto chooses every role but the target's.")] = "given",
    spectrometer: SpectrometerOpt = None,
    rounds: RoundsOpt = None,
    time: TimeOpt = None,
    snr: SnrFlag = False,
    cool: CoolOpt = "",
    max_gates: Annotated[int | None, typer.Option(help="Use at most this many distinct gates.")] = None,
    use_relaxation: RelaxationFlag = False,
    out: OptionalOutOpt = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Say in seconds what a molecule gives with perfect gates, and why."""
    from nmr_hbac.api.predicting import ranked_predictions
    from nmr_hbac.model.units import TIME

    results = ranked_predictions(**keywords(context, time=TIME.argument("--time", time)), importing=lasting_imports)
    if json:
        ranking = {"ranking": [result.to_dict(lazy=True) for result in results]} if len(results) > 1 else {}
        return print_json(results[0].to_dict(lazy=True) | ranking)

    from nmr_hbac.report.cooling_tables import prediction_text, ranking_section

    say(*(prediction_text(results[0]) if len(results) == 1 else [ranking_section(results)]))


def pulse(
    context: typer.Context,
    molecule: MoleculeArg,
    gate: Annotated[str, typer.Option(help="swap:A,B, compress:A,B,C, two_sort or permute:0,1,...")],
    duration: Annotated[str, typer.Option(metavar="T", help="The pulse's length, as in 13ms.")],
    out: OutOpt,
    slices: Annotated[int | None, typer.Option(help="By default from the offsets and the RF limit.")] = None,
    iterations: Annotated[int | None, typer.Option(help="At most this many, for the start that wins.")] = None,
    starts: Annotated[int, typer.Option(help="Random starts, of which the weaker are dropped early.")] = 4,
    objective: Annotated[
        str, typer.Option(help="populations, state (the thermal state's image) or gate.")
    ] = "populations",
    goal: Annotated[float, typer.Option(help="Stop at this mean score over the spreads.")] = 0.9999,
    relaxation: Annotated[bool, typer.Option("--relaxation", help="Optimize the score through relaxation.")] = False,
    spectrometer: SpectrometerOpt = None,
    earlier: Annotated[
        str | None, typer.Option("--from", metavar="DIR", help="Start from the first pulse of this folder or sequence.")
    ] = None,
    seed: SeedOpt = 0,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Design one robust pulse for one gate. Ctrl-C keeps the best so far."""
    from nmr_hbac.formats.folders import check_folder
    from nmr_hbac.formats.molecule_file import spectrometer_for
    from nmr_hbac.formats.results import PULSE
    from nmr_hbac.formats.sequence_file import first_pulse
    from nmr_hbac.model.units import TIME

    spins, length = hbac.load_molecule(molecule), TIME.argument("--duration", duration)
    spins.check_size()
    console, start = spectrometer_for(spins, spectrometer), first_pulse(earlier, spins) if earlier else None
    check_folder(out, PULSE, force=force)

    with lasting_imports():
        from nmr_hbac import design_pulse
        from nmr_hbac.report.figures import write_pulse_figures

    options = keywords(context, molecule=spins, duration=length, spectrometer=console, earlier=start)
    with progress() as report:
        result = design_pulse(**options, progress=report, report=write_pulse_figures)
    show(json, result.to_dict(), f"{result}\n{result.evaluations} gradients. Written to {out / 'sequence.toml'}")
    if result.stopped == "interrupted":
        raise typer.Exit(130)
