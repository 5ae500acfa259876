"""Commands for the theory: `limit`, `ppa` and `figures`."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from nmr_hbac.cli.options import ForceFlag, JsonFlag, OutOpt, ThermodynamicsFlag
from nmr_hbac.cli.output import progress, show
from nmr_hbac.errors import InputError, suggest
from nmr_hbac.formats.populations import parse_populations, read_populations

DOpt = Annotated[int | None, typer.Option("--d", metavar="D", help="The dimension of the scratch; 1 for none.")]
ScratchQubitsOpt = Annotated[
    int | None, typer.Option("--scratch-qubits", metavar="N", help="A scratch of N qubits, in place of --d: d = 2^N.")
]
ScratchSpinOpt = Annotated[
    float | None, typer.Option("--scratch-spin", metavar="L", help="A scratch of spin L, in place of --d: d = 2L + 1.")
]
MOpt = Annotated[
    int | None, typer.Option("--m", metavar="M", help="The number of reset spins; by default, one for each --bath.")
]
BathOpt = Annotated[
    list[float] | None,
    typer.Option("--bath", metavar="EPS", help="The bath polarization tanh(hν/2kT). Repeat it for unequal resets."),
]
ResetSpinOpt = Annotated[
    list[float] | None,
    typer.Option("--reset-spin", metavar="L", help="The resets' spin, 0.5 by default. Repeat it for unequal resets."),
]


def limit(
    molecule: Annotated[
        str | None, typer.Argument(metavar="MOLECULE", help="A molecule file or library name, in place of --d.")
    ] = None,
    d: DOpt = None,
    scratch_qubits: ScratchQubitsOpt = None,
    scratch_spin: ScratchSpinOpt = None,
    m: MOpt = None,
    bath: BathOpt = None,
    reset_spin: ResetSpinOpt = None,
    frequency: Annotated[
        str | None, typer.Option(metavar="500MHz", help="The first reset's: it links --bath and --temperature.")
    ] = None,
    temperature: Annotated[str | None, typer.Option(metavar="298K", help="The bath's temperature.")] = None,
    gap_ratio: Annotated[
        float | None, typer.Option(metavar="RATIO", help="The target's energy gap over the first reset's; default 1.")
    ] = None,
    reach: Annotated[
        float | None, typer.Option(metavar="EPS", help="Find the d, the m and the bath that reach this polarization.")
    ] = None,
    rounds: Annotated[
        int | None, typer.Option(metavar="J", help="Three qubits: the polarization after J rounds of two iterations.")
    ] = None,
    delta: Annotated[
        list[float] | None,
        typer.Option(
            "--delta",
            metavar="DELTA",
            help="The steps to ε∞ − DELTA for d = 2; their upper bound for d = 4, 8, ... (once, or once a stage).",
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Give the cooling limit and the other closed forms, for a molecule or for --d, --m and --bath."""
    from nmr_hbac.report.theory_tables import survey_text
    from nmr_hbac.theory.survey import Questions, survey

    questions = Questions(reach, rounds, delta or ())
    if molecule is not None:
        given = d, scratch_qubits, scratch_spin, m, bath, reset_spin, frequency, temperature, gap_ratio
        if any(option not in (None, []) for option in given):
            raise InputError(
                f"{molecule}: a molecule sets the scratch, resets, bath and temperature itself. "
                "Give the molecule or those options, not both. For unequal resets, repeat --bath."
            )
        from nmr_hbac.studies.molecule_limit import survey_molecule

        answers = survey_molecule(molecule, questions)
    else:
        d, m = _dimension(d, scratch_qubits, scratch_spin), _reset_count(m, bath, reset_spin)
        kelvin, hertz = _quantity("--temperature", temperature), _quantity("--frequency", frequency)
        if hertz and bool(bath) == bool(kelvin):
            raise InputError(
                "--frequency turns --bath into a temperature or --temperature into a bath. Give one of the two."
            )
        known = [d is not None, bool(bath or hertz)]
        one_is_enough = (reach is not None or hertz) and rounds is None and not delta
        if not (any(known) if one_is_enough else all(known)):
            raise InputError("limit needs a molecule, or --d and --bath, as in: limit --d 2 --m 1 --bath 0.1")
        if gap_ratio is not None and not (kelvin or hertz):
            raise InputError("--gap-ratio bears only on the steady temperature. Give --temperature or --frequency too.")
        spin, ratio = reset_spin or 0.5, 1.0 if gap_ratio is None else gap_ratio
        answers = survey(d, m, bath or (), questions, spin=spin, frequency=hertz, temperature=kelvin, gap_ratio=ratio)
    show(json, answers, *survey_text(answers))


def ppa(
    d: DOpt = None,
    scratch_qubits: ScratchQubitsOpt = None,
    scratch_spin: ScratchSpinOpt = None,
    m: MOpt = None,
    bath: BathOpt = None,
    reset_spin: ResetSpinOpt = None,
    iterations: Annotated[int | None, typer.Option(metavar="N", help="Run iterations 0 to N − 1.")] = None,
    within: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Find the first iteration with (ε∞ − ε)/ε∞ at most this.")
    ] = None,
    max_iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Where --within gives up; by default, after about 30 s.")
    ] = None,
    start: Annotated[
        str,
        typer.Option(
            metavar="STATE",
            help="mixed, thermal, steady or overshoot; or populations such as 0.4,0.3,0.2,0.1; or a file of them.",
        ),
    ] = "mixed",
    permutations: Annotated[bool, typer.Option("--permutations", help="Show each iteration's permutation.")] = False,
    entropy: Annotated[bool, typer.Option("--entropy", help="Show the entropy that each refresh removes.")] = False,
    thermodynamics: ThermodynamicsFlag = False,
    json: JsonFlag = False,
) -> None:
    """Run the partner pairing algorithm. An iteration is a refresh, then a sort."""
    from nmr_hbac import theory
    from nmr_hbac.report.theory_tables import iterations_text
    from nmr_hbac.theory.pairing import takes_long

    d = _dimension(d, scratch_qubits, scratch_spin)
    if d is None or not bath:
        raise InputError("ppa needs --d and --bath, as in: ppa --d 2 --m 1 --bath 0.1 --iterations 10")
    if iterations is None and within is None:
        raise InputError("ppa needs to know when to stop. Give --iterations N, or --within 0.01.")
    m, spin, state = _reset_count(m, bath, reset_spin), reset_spin or 0.5, _start(start)
    register = theory.Register.of(d, m, bath, spin=spin)
    data: dict[str, Any] = {"d": d, "m": m, "limit": register.limit}
    data["obeys_invariant"] = theory.obeys_invariant(d, m, bath, state, spin=spin)
    lines: list[Any] = []

    if within is not None:
        found = int(theory.iteration_within(d, m, bath, within, start=state, spin=spin, max_iterations=max_iterations))
        data |= {"within": within, "iteration": found}
        lines.append(
            f"Iteration {found}, counted from 0, is the first within {within:g} of ε∞ = {register.limit:.12g}."
        )
        if iterations is None and (permutations or entropy or thermodynamics):
            iterations = found + 1

    if iterations is not None:
        with progress() if takes_long(register, iterations) else nullcontext() as report:
            tell = (lambda done: report("iterating", done)) if report else None
            recorded: dict[str, Any] = {
                "permutations": permutations,
                "entropy": entropy,
                "thermodynamics": thermodynamics,
            }
            result = theory.ppa(d, m, bath, iterations=iterations, start=state, spin=spin, report=tell, **recorded)
        data |= result.to_dict()
        lines = [*iterations_text(result), result, *lines]
    elif not data["obeys_invariant"]:
        lines.append("The start breaks the invariant, so the target may end above ε∞.")
    show(json, data, *lines)


def figures(
    out: OutOpt,
    only: Annotated[
        list[str] | None, typer.Option("--only", metavar="NAME", help="Just limit, p_max, steps or circuit.")
    ] = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Redraw the figures of arXiv:1412.6637, each as PNG, PDF and CSV."""
    from nmr_hbac.formats.folders import output_folder

    with output_folder(out, force=force) as draft:
        from nmr_hbac.report.paper import FIGURES, paper_figure

        plots = {name: paper_figure(name) for name in only or FIGURES}
        for name, plot in plots.items():
            plot.save(draft / name)
        files = [out / file.name for file in sorted(draft.iterdir())]
    show(json, {"files": files}, f"Wrote {', '.join(plots)} to {out}, each as PNG, PDF and CSV.")


def _dimension(d: int | None, qubits: int | None, spin: float | None) -> int | None:
    """d, from whichever of its three options is given."""
    from nmr_hbac.theory.checks import half_integer

    if sum(option is not None for option in (d, qubits, spin)) > 1:
        raise InputError("--d, --scratch-qubits and --scratch-spin each set the scratch. Give only one of them.")
    if qubits is not None:
        if not 0 <= qubits <= 53:
            raise InputError(f"--scratch-qubits is {qubits}, but it must be from 0 to 53.")
        return 2**qubits
    return d if spin is None else int(2 * half_integer("--scratch-spin", spin)) + 1


def _reset_count(m: int | None, bath: list[float] | None, spins: list[float] | None) -> int:
    return max(len(bath or ()), len(spins or ()), 1) if m is None else m


def _quantity(option: str, text: str | None) -> float | None:
    """The value of --temperature or --frequency in SI units, which is above 0."""
    if text is None:
        return None

    from nmr_hbac.model.units import FREQUENCY, TEMPERATURE
    from nmr_hbac.theory.checks import positive

    return float(positive(option, (FREQUENCY if option == "--frequency" else TEMPERATURE).argument(option, text)))


def _start(text: str) -> str | list[float]:
    from nmr_hbac.theory.states import STARTS

    if text in STARTS:
        return text
    if os.path.exists(text):
        return read_populations(Path(text))
    try:
        return parse_populations(text)
    except InputError as error:
        if text[:1].isdigit() or text.startswith("["):
            raise error.within("--start") from None
        raise InputError(
            f"--start is {text!r}, which is no file, list of populations or known state. {suggest(text, STARTS)}"
        ) from None
