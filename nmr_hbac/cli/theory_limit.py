"""The `limit` command: every closed form that the given options determine."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nmr_hbac.cli import theory_options as options
from nmr_hbac.cli.common import JsonFlag, print_json, print_table, say
from nmr_hbac.errors import InputError

if TYPE_CHECKING:
    from nmr_hbac.theory import Register

Fields = dict[str, Any]

_LABELS = {
    "molecule": "molecule",
    "target": "target",
    "d": "scratch dimension d",
    "m": "reset spins m",
    "bath": "bath polarization ε_b",
    "temperature": "bath temperature / K",
    "limit": "limit ε∞",
    "gain": "ε∞ over the target's thermal polarization",
    "gap": "gap 1 − ε∞",
    "log_gap": "ln(1 − ε∞)",
    "steady_temperature": "target's temperature at the limit / K",
    "transition": "transition at ε_b",
    "p_max": "p_max",
    "schulman_bound": "Schulman's bound on p_max",
    "qubit_limits": "limits of a qubit string, target last",
    "steady_state": "steady state",
    "polarization_after_rounds": "target after those rounds",
    "steps": "steps to ε∞ − δ",
    "iteration": "first iteration within δ",
    "step_bound": "upper bound on steps",
    "step_bound_whole": "the same in whole rounds",
    "step_bound_polarization": "polarization that they reach",
    "step_bound_ceiling": "its ceiling ε_max",
    "reach": "polarization to reach",
    "d_needed": "least d, with these resets",
    "scratch_qubits_needed": "least scratch qubits, with these resets",
    "m_needed": "least m, with this d and ε_b",
    "bath_needed": "least ε_b, with this d and m",
}
_MAX_SHOWN = 16


def limit(
    molecule: Annotated[
        str | None, typer.Argument(metavar="MOLECULE", help="A molecule file or library name, in place of --d.")
    ] = None,
    d: options.DOpt = None,
    scratch_qubits: options.ScratchQubitsOpt = None,
    scratch_spin: options.ScratchSpinOpt = None,
    m: options.MOpt = None,
    bath: options.BathOpt = None,
    reset_spin: options.ResetSpinOpt = None,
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
    as_json: JsonFlag = False,
) -> None:
    """Give the cooling limit and the other closed forms, for a molecule or for --d, --m and --bath."""
    from nmr_hbac.theory import Register

    register, pure_reset = None, False
    spins = reset_spin or [0.5]
    if molecule is not None:
        given = d, scratch_qubits, scratch_spin, m, bath, reset_spin, frequency, temperature, gap_ratio
        if any(option not in (None, []) for option in given):
            raise InputError(
                f"{molecule}: a molecule sets the scratch, resets, bath and temperature itself. "
                "Give the molecule or those options, not both. For unequal resets, repeat --bath."
            )
        from nmr_hbac.model.molecule import PURE_EXPONENT

        register, gap_ratio, fields = _from_molecule(molecule)
        pure_reset = any(reset.x == PURE_EXPONENT for reset in register.resets)
        d, m, spins = register.d, register.m, [reset.spin for reset in register.resets]
    else:
        d, m = options.dimension(d, scratch_qubits, scratch_spin), options.reset_count(m, bath, reset_spin)
        register, fields = _from_options(d, m, bath, spins, frequency, temperature)

    complete = d is not None and register is not None
    half_is_enough = (reach is not None or frequency is not None) and rounds is None and not delta
    if not complete and not (half_is_enough and (d is not None or register is not None)):
        raise InputError("limit needs a molecule, or --d and --bath, as in: limit --d 2 --m 1 --bath 0.1")
    if gap_ratio is not None and "temperature" not in fields:
        raise InputError("--gap-ratio bears only on the steady temperature. Give --temperature or --frequency too.")

    fields |= {"m": m} if d is None else {"d": d, "m": m}
    if complete and register:
        fields = _closed_forms(register) | _steps(register, rounds, delta) | fields
        if "temperature" in fields:
            ratio = 1.0 if gap_ratio is None else gap_ratio
            fields["steady_temperature"] = register.steady_temperature(fields["temperature"], gap_ratio=ratio)
    if pure_reset:
        fields |= {"log_gap": -math.inf, "steady_temperature": 0.0}
    if reach is not None:
        fields |= _inverse(reach, d, register, Register.of(1, m, 0.5, spin=spins) if register is None else register)
    if as_json:
        print_json(fields)
    else:
        _print(fields)


def _from_options(
    d: int | None, m: int, bath: list[float] | None, spins: list[float], frequency: str | None, temperature: str | None
) -> tuple["Register | None", Fields]:
    """The register, if the bath is known, with d = 1 standing in for an unknown d."""
    from nmr_hbac import theory
    from nmr_hbac.theory.temperature import thermal_exponent

    fields: Fields = {} if temperature is None else {"temperature": _quantity("--temperature", temperature)}
    if frequency is not None and bool(bath) == (temperature is not None):
        raise InputError(
            "--frequency turns --bath into a temperature or --temperature into a bath. Give one of the two."
        )
    d = 1 if d is None else d
    if bath:
        if frequency is not None:
            fields["temperature"] = float(theory.temperature_at(_quantity("--frequency", frequency), bath)[0])
        return theory.Register.of(d, m, bath, spin=spins), fields | {"bath": bath[0] if len(bath) == 1 else bath}
    if frequency is None:
        return None, fields
    # From x itself, as tanh x rounds to 1 in a cold bath.
    x = float(thermal_exponent(_quantity("--frequency", frequency), fields["temperature"]))
    resets = tuple(reset._replace(x=x) for reset in theory.Register.of(d, m, 0.5, spin=spins).resets)
    return theory.Register(d, resets), fields | {"bath": math.tanh(x)}


def _quantity(option: str, text: str) -> float:
    from nmr_hbac.model import units
    from nmr_hbac.theory.checks import positive

    try:
        value = {"--temperature": units.TEMPERATURE, "--frequency": units.FREQUENCY}[option].parse(text)
    except InputError as error:
        raise InputError(f"{option} {error}") from None
    return float(positive(option, value))


def _from_molecule(name: str) -> tuple["Register", float, Fields]:
    """The register, the gap ratio, and the fields that only the molecule knows."""
    from nmr_hbac.formats.molecule_file import load_molecule
    from nmr_hbac.theory import Register, Reset
    from nmr_hbac.theory.limits import first_population
    from nmr_hbac.theory.temperature import thermal_exponent

    molecule = load_molecule(name)
    sites = [site for site in molecule.sites if molecule.spins[site].role == "reset"]
    resets = []
    for site, exponent in zip(sites, molecule.reset_exponents, strict=True):
        if exponent <= 0:
            raise InputError(f"{name}: spins.{site} is a reset with no polarization. Give it one, or another role.")
        steps = molecule.spins[site].size - 1
        resets.append(Reset(exponent / steps, steps / 2))
    register = Register(molecule.scratch_dimension, tuple(resets))
    baths = [math.tanh(reset.x) for reset in resets]
    # A pumped reset has no Boltzmann populations, so p_max takes them from the molecule.
    ground = math.prod(molecule.reset_populations(site).max() for site in sites)
    fields = {
        "molecule": molecule.name,
        "target": molecule.target,
        "bath": baths[0] if len(set(baths)) == 1 else baths,
        "temperature": molecule.temperature,
        "gain": register.limit / thermal if (thermal := molecule.thermal[molecule.target]) else None,
        "p_max": float(first_population(register.d, register.exponent) * ground),
    }
    return register, thermal_exponent(molecule.larmor(molecule.target), molecule.temperature) / resets[0].x, fields


def _closed_forms(register: "Register") -> Fields:
    from nmr_hbac import theory

    fields = {name: getattr(register, name) for name in ("limit", "gap", "log_gap", "p_max", "transition")}
    fields["steady_state"] = register.steady_state() if register.d <= options.MAX_LISTED_D else None
    if register.scratch_qubits is not None:
        fields["qubit_limits"] = register.qubit_limits()
        if (bath := _lone_qubit_bath(register)) is not None:
            fields["schulman_bound"] = theory.schulman_bound(register.scratch_qubits + 2, bath)
    return fields


def _lone_qubit_bath(register: "Register") -> float | None:
    """ε_b, if the register has one reset qubit and ε_b does not round to 1."""
    x, spin, _ = register.resets[0]
    return math.tanh(x) if (register.m, spin) == (1, 0.5) and math.tanh(x) < 1 else None


def _steps(register: "Register", rounds: int | None, delta: list[float] | None) -> Fields:
    from nmr_hbac import theory

    if rounds is None and not delta:
        return {}
    bath, qubits = _lone_qubit_bath(register), register.scratch_qubits
    if bath is None or not qubits:
        raise InputError(
            "--rounds and --delta have closed forms only for one reset qubit with ε_b below 1, and d = 2, 4, 8, …. "
            "For this register, use ppa --iterations or ppa --within."
        )
    fields = {}
    if rounds is not None:
        if qubits != 1:
            raise InputError(f"--rounds is for three qubits, but d is {register.d}. Use ppa --iterations.")
        fields["polarization_after_rounds"] = theory.three_qubit_polarization(rounds, bath)
    if delta and qubits == 1:
        if len(delta) > 1:
            raise InputError(f"--delta is given {len(delta)} times, but three qubits have one stage. Give it once.")
        fields["steps"] = theory.three_qubit_steps(delta[0], bath)
        fields["iteration"] = int(theory.three_qubit_iteration(delta[0], bath))
    elif delta:
        bound = theory.step_bound(qubits, bath, delta)
        fields["step_bound"], fields["step_bound_whole"] = bound.steps, bound.whole_steps
        fields["step_bound_polarization"], fields["step_bound_ceiling"] = bound.polarization, bound.ceiling
    return fields


def _inverse(reach: float, d: int | None, known: "Register | None", shape: "Register") -> Fields:
    """Each of d, m and ε_b that the other two determine. `known` has the true bath; `shape` at least the true spins."""
    from nmr_hbac import theory
    from nmr_hbac.theory.checks import fraction
    from nmr_hbac.theory.limits import least_multiple

    fields: Fields = {"reach": float(fraction("--reach", reach))}
    if known:
        fields["d_needed"] = int(least_multiple("d", reach, known.exponent))
        fields["scratch_qubits_needed"] = (fields["d_needed"] - 1).bit_length()
    if d is not None and len({reset.x for reset in shape.resets}) == 1:
        fields["bath_needed"] = theory.bath_for(reach, d, sum(2 * spin * copies for _, spin, copies in shape.resets))
        if known and len({reset.spin for reset in known.resets}) == 1:
            fields["m_needed"] = int(least_multiple("m", reach, d * known.exponent / known.m))
    return fields


def _print(fields: Fields) -> None:
    print_table(
        ("", ""), [(label, _text(fields[key])) for key, label in _LABELS.items() if fields.get(key) is not None]
    )
    if "limit" in fields:
        say("\nε∞ is what perfect gates and instant resets reach from the fully mixed state.")


def _text(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    if isinstance(value, float):
        return f"{value:.12g}"
    more = f", … ({len(value)} in --json)" if len(value) > _MAX_SHOWN else ""
    return ", ".join(map(_text, value[:_MAX_SHOWN])) + more
