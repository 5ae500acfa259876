"""Results in words and table rows, the same on the terminal and on the page."""

import math

from nmr_hbac.dynamics.simulation import Simulation
from nmr_hbac.model.units import TIME


def summary_rows(result: Simulation) -> list[tuple[str, str]]:
    molecule, target = result.molecule, result.molecule.target
    thermal = molecule.thermal[target]
    rows = [
        ("thermal", f"{thermal:.4e}"),
        ("reached", f"{result.reached:.4e}"),
        ("limit ε∞", f"{molecule.limit:.4e}"),
        ("gain", f"{result.gain:.4g}"),
        ("fraction of the limit", f"{result.reached / molecule.limit:.1%}" if molecule.limit else "none"),
        ("spin temperature", f"{molecule.spin_temperature(target, result.reached):.4g} K"),
        ("duration", f"{TIME.format(result.sequence.duration(molecule), 4)} in {result.sequence.rounds} rounds"),
    ]
    if molecule.has_electron and bath(result):
        rows.insert(4, ("times the bath ε_b", f"{result.reached / bath(result):.4g}"))
    if result.steady_state:
        rows.append(("steady state", f"{result.steady_state[target]:.4e}"))
    elif result.settles is False:
        rows.append(("steady state", "none: the rounds do not settle"))
    if line := result.line:
        rows.append(("T2* line kept", f"{line.kept:.1%} ({line.points} points, converged to {line.change:.2%})"))
        rows += [] if line.whole is None else [("over the whole line", f"{line.whole:.4e}")]
    return rows


def bath(result: Simulation) -> float:
    """ε_b: the largest polarization that a reset spin is given."""
    return math.tanh(max(result.molecule.reset_exponents))


def sources_line(result: Simulation) -> str:
    """Which of the molecule's values are assumed, as its file says."""
    return result.molecule.assumed or "The molecule's source marks no value as assumed."
