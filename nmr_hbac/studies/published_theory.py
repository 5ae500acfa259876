"""The formulas of Rodríguez-Briones and Laflamme, as they are printed, beside simulations that do not use them."""

import math

import numpy as np

from nmr_hbac import theory
from nmr_hbac.dynamics.simulation import Simulation, simulate
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Refresh, Sort
from nmr_hbac.studies.published import Figure, Group

_RELATIVE = 1e-6
_SETTLED = 2000
_BATH_TEMPERATURE = 300.0


def _printed_limit(exponent: int, bath: float) -> float:
    return ((1 + bath) ** exponent - (1 - bath) ** exponent) / ((1 + bath) ** exponent + (1 - bath) ** exponent)


def _pairing(d: int, m: int, bath: float | None, rounds: int = _SETTLED) -> Simulation:
    """Partner pairing from the mixed state, on a 13C target T, a scratch S1, S2, ... and m protons."""
    scratch = ["2H"] if d == 3 else ["13C"] * (d.bit_length() - 1)
    stated = {} if bath is None else {"polarization": bath}
    spins = {"T": {"isotope": "13C", "role": "target"}}
    spins |= {f"S{n}": {"isotope": isotope, "role": "scratch"} for n, isotope in enumerate(scratch, 1)}
    spins |= {f"R{n}": {"isotope": "1H", "role": "reset"} for n in range(1, m + 1)}
    tables = {
        name: spin | {"T1": "1 s", "shift": f"{10 * n} ppm"} | (stated if spin["role"] == "reset" else {})
        for n, (name, spin) in enumerate(spins.items())
    }
    couplings = [{"spins": ["T", name], "J": "50 Hz"} for name in list(spins)[1:]]
    conditions = {"field": "10 T", "temperature": f"{_BATH_TEMPERATURE} K"}
    molecule = Molecule.from_dict(conditions | {"spins": tables, "couplings": couplings})
    return simulate(molecule, Sequence((Refresh(), Sort()), rounds, start="mixed"))


def _exact(what: str, published: float, ours: float, note: str = "", unit: str = "") -> Figure:
    return Figure(what, published, float(ours), "closed form", "yes", "equal", _RELATIVE * published, note, unit, 8)


def _limits() -> list[Figure]:
    figures = []
    for d, m, bath in ((2, 1, 0.1), (3, 1, 0.05), (4, 2, 0.01)):
        note = "The scratch is a spin 1." * (d == 3)
        limit = _printed_limit(m * d, bath)
        figures.append(_exact(f"ε∞ at d = {d}, m = {m}, ε_b = {bath}", limit, _pairing(d, m, bath).reached, note))
    string, thermal = _pairing(4, 1, 0.1), _pairing(2, 1, None)
    populations = string.state.diag().real.reshape(8, 2).sum(axis=1)
    molecule = thermal.molecule
    return [
        *figures,
        _exact("ε∞ ≈ m d ε_b at d = 4, m = 1, ε_b = 1e-5", 4e-5, _pairing(4, 1, 1e-5).reached),
        _exact(
            "1 − ε∞ at d = 8, m = 1, ε_b = 0.3",
            2 / (math.exp(8 * math.log(1.3 / 0.7)) + 1),
            1 - _pairing(8, 1, 0.3).reached,
        ),
        _exact("ratio Q of steady populations at d = 4, ε_b = 0.1", 0.9 / 1.1, populations[-1] / populations[-2]),
        _exact("limit of the second qubit of that string", _printed_limit(2, 0.1), string.final["S1"]),
        _exact(
            "temperature of a 13C target at d = 2, with a 1H reset at 300 K",
            _BATH_TEMPERATURE / 2 * molecule.larmor("T") / molecule.larmor("R1"),
            molecule.spin_temperature("T", thermal.reached),
            unit="K",
        ),
        Figure(
            "some starting states pass ε∞ (d = 2, ε_b = 0.1)",
            _printed_limit(2, 0.1),
            float(theory.ppa(2, 1, 0.1, iterations=200, start="overshoot").target[-1]),
            "closed form",
            "in part",
            "above",
            note="The starting state is ours. Its target begins below ε∞.",
            digits=8,
        ),
    ]


def _probabilities(bath: float = 0.1) -> list[Figure]:
    figures = []
    for n in (3, 4, 5):
        ours = float(_pairing(2 ** (n - 2), 1, bath).state.diag().real.max())
        printed = bath / (1 - ((1 - bath) / (1 + bath)) ** 2 ** (n - 1))
        bound = min(2.0**-n * math.exp(math.atanh(bath) * 2 ** (n - 1)), 1)
        figures += [
            _exact(f"p_max at n = {n}, ε_b = {bath}", printed, ours),
            Figure(f"Schulman's bound on it, at n = {n}", bound, ours, "closed form", "yes", "below", digits=8),
        ]
    return figures


def _steps(bath: float = 0.1, delta: float = 1e-4) -> list[Figure]:
    limit, q = 2 * bath / (1 + bath**2), (1 - bath**2) / 2
    curve = _pairing(2, 1, bath, 100).rounds["T"]
    steps = 2 * math.log(delta / (limit - bath)) / math.log(q)
    figures = [
        _exact(
            f"three qubits after {j} round{'s' * (j > 1)}, ε_b = {bath}", limit - q**j * (limit - bath), curve[2 * j]
        )
        for j in (1, 3)
    ]
    first = float(np.argmax(curve >= limit - delta))
    note = f"The formula gives {steps:.2f}, here rounded up to whole rounds of two steps."
    figures.append(_exact(f"three qubits: steps to ε∞ − {delta:g}", 2 * math.ceil(steps / 2), first, note))
    for qubits in (2, 4):
        bound = theory.step_bound(qubits, 0.01, delta)
        target = theory.ppa(2**qubits, 1, 0.01, iterations=4 * math.ceil(bound.steps)).target
        reaching = np.flatnonzero(target >= bound.polarization)
        what = f"upper bound on the steps at n′ = {qubits}, ε_b = 0.01, every δ = {delta:g}"
        note = "The printed product indexes loosely. Its factors are read as N(δ_k, ε_(k−1))."
        needed = float(reaching[0]) if reaching.size else math.inf
        figures.append(Figure(what, float(bound.steps), needed, "closed form", "yes", "below", note=note))
    return figures


def theory_group() -> Group:
    return Group(
        "The cooling limit",
        "Rodríguez-Briones and Laflamme, arXiv:1412.6637",
        "The paper gives formulas and curves, but no table. Each formula is evaluated as printed, at values that we "
        "chose. Ours is a simulation of partner pairing, refresh by refresh and sort by sort. Equalities must hold to "
        "one part in a million.",
        [*_limits(), *_probabilities(), *_steps()],
    )
