"""The compiled starts of one gate."""

from typing import NamedTuple

from nmr_hbac.design.compiling.assembly import assembled
from nmr_hbac.design.compiling.layer_pulses import LayerPulses
from nmr_hbac.design.compiling.layers import Multiplets
from nmr_hbac.design.compiling.search import CircuitSearch, error_rate
from nmr_hbac.design.compiling.settings import CIRCUITS
from nmr_hbac.design.pulse_problem import Candidate, PulseProblem
from nmr_hbac.errors import InputError
from nmr_hbac.model.steps import Gate


class CompiledStart(NamedTuple):
    """A pulse that is yet to be polished, and the permutation that it does. That need not be the planned one."""

    candidate: Candidate
    gate: Gate


def compiled_starts(problem: PulseProblem, count: int, seed: int, least: float) -> list[CompiledStart]:
    """Up to so many, of circuits that promise the share `least` of the plan. Only weakly coupled liquids have any."""
    try:
        return _starts(problem, count, seed, least)
    except InputError:
        # The console has too few slices for so long a pulse. Random starts are shorter.
        return []


def _starts(problem: PulseProblem, count: int, seed: int, least: float) -> list[CompiledStart]:
    # A circuit lasts longer than the gate's couplings suggest, and a longer pulse has a lower limit.
    longest = problem.parametrization(CIRCUITS.length * problem.usual_time)
    multiplets = Multiplets(problem.gates.system, float(longest.limits.min()))
    if problem.gate.pairs or not multiplets.weakly_coupled:
        return []
    limits = dict(zip(longest.isotopes, longest.limits.tolist(), strict=True))
    pulses = LayerPulses(multiplets, problem.spectrometer, limits, error_rate(multiplets.system))
    names = set(longest.spins).intersection(multiplets.system.with_isotope(*limits))
    ranked = CircuitSearch(multiplets, names).ranked(problem, seed)
    circuits = [one.circuit for one in ranked[:count] if one.score >= least]
    made = ((assembled(circuit, pulses, problem.parametrization), circuit) for circuit in circuits)
    return [CompiledStart(Candidate(*pulse), multiplets.gate(circuit)) for pulse, circuit in made if pulse]
