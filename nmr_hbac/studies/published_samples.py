"""Published figures on real samples, beside what the library's molecules give."""

import math
from dataclasses import replace

from nmr_hbac.dynamics.simulation import Simulation, simulate
from nmr_hbac.formats.library import shipped
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Compress, Refresh, Sort, Step, Swap, Wait
from nmr_hbac.model.units import TIME
from nmr_hbac.scheduling.prediction import predict
from nmr_hbac.studies.published import Figure, Group, Inputs, Test

ROUNDS = 9
_PARK = "Park et al., arXiv:1501.00082"
# (A, B) in MHz, by the field's (θ, φ) in degrees.
_HYPERFINE = {
    (29, 13): {"H": (-76.60, 27.07), "Cm": (29.21, 17.78)},
    (54, 123): {"H": (-62.56, 23.67), "Cm": (121.23, 90.54), "C1": (-40.03, 3.27), "C2": (-37.29, 1.63)},
    (90, 90): {"H": (-56.0, 0.0), "Cm": (211.83, 8.98)},
}
# The paper's waits in units of the electron's T1, and the resets in each of its rounds.
_WAIT_IN_T1, _RESETS_A_ROUND = 4.2, 2
# The paper's results in units of ε_b: after one round, and after ROUNDS with microwaves or ENDOR; then for five spins.
_FIRST_ROUND, _GRAPE, _ENDOR, _FIVE_IDEAL, _FIVE_RELAXED = 1.39, 1.52, 1.8, 1.875, 1.67


def library(name: str) -> Molecule:
    """A shipped molecule, whatever files of that name the working folder holds."""
    return load_molecule(shipped("molecule")[name])


def _in_baths(molecule: Molecule, polarization: float) -> float:
    return float(polarization / math.tanh(max(molecule.reset_exponents)))


def _simulated(
    what: str, published: float, ours: float | None, inputs: Inputs, test: Test, note: str, tolerance: float = 0.0
) -> Figure:
    return Figure(what, published, ours, "simulation", inputs, test, tolerance, note, "ε_b")


def hyperfine_group() -> Group:
    radical, figures = library("malonyl-5"), []
    for (theta, phi), published in _HYPERFINE.items():
        turned = radical.with_values({"orientation.theta": f"{theta} deg", "orientation.phi": f"{phi} deg"})
        ours = {coupling.spins[1]: turned.constants(coupling) for coupling in turned.couplings}
        for name, pair in published.items():
            for key, value in zip("AB", pair, strict=True):
                what, computed = f"{key} of {name} at θ = {theta}°, φ = {phi}°", getattr(ours[name], key) / 1e6
                figures.append(Figure(what, value, computed, "calculation", "yes", tolerance=0.1, unit="MHz", digits=5))
    return Group(
        "Hyperfine couplings of the malonyl radical",
        _PARK,
        "Ours come from the paper's g and hyperfine tensors. They must agree within 0.1 MHz, the last digit of the "
        "tensors' principal values. The paper lists a fourth orientation (95.8°, 86.3°), whose couplings its own "
        "tensors do not reproduce. That disagreement stands, and is left out of the count.",
        figures,
    )


def _only_t1(molecule: Molecule) -> Molecule:
    return molecule.with_values({"spins.e.T2star": None, "spins.e.T2": 2 * molecule.spins["e"].t1})


def _secular(molecule: Molecule) -> Molecule:
    couplings = tuple(c.model_copy(update={"A": molecule.constants(c).A}) for c in molecule.couplings)
    return molecule.model_copy(update={"couplings": couplings})


def _five_spin_round(molecule: Molecule, reset: Step) -> float:
    """Each nucleus takes the electron's polarization in turn, and one sort compresses all five spins."""
    loads = [step for name in molecule.spins if name != "e" for step in (Swap((name, "e")), reset)]
    return _in_baths(molecule, simulate(molecule, Sequence((*loads, Sort()))).reached)


def gates_group() -> Group:
    three, five = _only_t1(library("malonyl")), _only_t1(library("malonyl-5"))
    wait = Wait(_WAIT_IN_T1 * three.spins["e"].t1)
    protocol = Sequence((wait, Swap(("H", "e")), wait, Compress(("Cm", "H", "e"))), before=(Swap(("Cm", "e")),))
    first = _in_baths(three, simulate(three, protocol).reached)
    ideal, relaxed = (_five_spin_round(five, step) for step in (Refresh(), Wait(_WAIT_IN_T1 * five.spins["e"].t1)))
    figures = [
        _simulated(
            "microwaves alone, first round, electron T1 only",
            *(_FIRST_ROUND, first, "yes", "equal"),
            "Waits of 4.2 T1. The temperature is assumed, and drops out in units of ε_b.",
            tolerance=0.005,
        ),
        _simulated(
            "five spins, one ideal round",
            *(_FIVE_IDEAL, ideal, "yes", "equal"),
            "Ours resets the electron at once. With a pseudo-secular coupling B, even that reset depolarizes the "
            "nuclei a little. The next row leaves B out.",
            tolerance=0.0005,
        ),
        _simulated(
            "five spins, one ideal round, with every B set to zero",
            *(_FIVE_IDEAL, _five_spin_round(_secular(five), Refresh()), "in part", "context"),
            "The case above again, changed to show why it disagrees, so not a test of its own. The gates and resets "
            "then act on populations alone.",
        ),
        _simulated(
            "five spins, ENDOR, one round with all relaxation",
            *(_FIVE_RELAXED, relaxed, "in part", "context"),
            "Ours has gates of no duration, so it lacks the relaxation during the paper's pulses, and its waits of "
            "4.2 T1 are assumed. A match here may be chance.",
        ),
    ]
    for name, what, published in (("malonyl", "microwaves alone", _GRAPE), ("malonyl-endor", "ENDOR", _ENDOR)):
        result = predict(library(name), rounds=ROUNDS).simulation
        note = f"The paper has real pulses, and ours is predict's best schedule of perfect gates. {_round(result)}"
        ours = _in_baths(result.molecule, result.reached)
        figures.append(_simulated(f"{what}, {ROUNDS} rounds", published, ours, "in part", "context", note))
    return Group(
        "Cooling the malonyl radical with perfect gates",
        _PARK,
        "The paper's results are simulations, in units of the bath polarization ε_b. Where the setting is the same, "
        "ours must round to the published digits.",
        figures,
    )


def _resets(result: Simulation) -> int:
    """The waits of a round in which the electron recovers noticeably."""
    shortest = 0.05 * result.molecule.spins["e"].t1
    return sum(wait > shortest for wait in Sequence(result.sequence.round).waits)


def _round(result: Simulation) -> str:
    duration = TIME.format(sum(step.time(result.molecule) for step in result.sequence.round), 3)
    return f"Our round takes {duration}, with {_resets(result)} reset{'s' * (_resets(result) != 1)}."


def _designed(design: Simulation | None, what: str, published: float, note: str) -> list[Figure]:
    """After the paper's rounds: within the cut, over the whole line, and with no more resets than the paper's."""
    within = whole = None
    fewer = []
    if design:
        molecule, resets = design.molecule, _resets(design)
        result = simulate(molecule, replace(design.sequence, rounds=ROUNDS))
        assert result.line and result.line.whole is not None
        within, whole = _in_baths(molecule, result.reached), _in_baths(molecule, result.line.whole)
        note = f"Ours is the mean over the central {result.line.kept:.0%} of the line. {_round(result)} {note}"
        if resets > _RESETS_A_ROUND and (rounds := ROUNDS * _RESETS_A_ROUND // resets):
            early = _in_baths(molecule, result.rounds[molecule.target][rounds - 1])
            why = f"After {rounds} of our rounds: a round of three-spin partner pairing has only two resets."
            label = f"{what}, at most {ROUNDS * _RESETS_A_ROUND} resets"
            fewer = [_simulated(label, published, early, "in part", "aim", why)]
    unknown = "How much of the line the paper keeps is not known, so we give both results."
    return [
        _simulated(f"{what}, {ROUNDS} rounds", published, within, "in part", "aim", note),
        _simulated(f"{what}, {ROUNDS} rounds, whole line", published, whole, "in part", "aim", unknown),
        *fewer,
    ]


def designs_group(microwaves: Simulation | None, endor: Simulation | None) -> Group:
    """From the simulations of two designs' files, or with empty rows for a design that was not run."""
    steady = None
    if microwaves and microwaves.steady_state:
        steady = _in_baths(microwaves.molecule, microwaves.steady_state[microwaves.molecule.target])
    aim = f"The design aims at the steady state, but the paper stops after {ROUNDS} rounds."
    return Group(
        "Cooling the malonyl radical with designed pulses",
        _PARK,
        "The spin systems are the paper's; the pulses, the waits and the cut of the T2* line are ours. So these rows "
        "compare two designs, and do not test the model. Ours are simulations of the files that design wrote, which "
        "needs --designs.",
        [
            *_designed(microwaves, "microwaves alone", _GRAPE, "The paper has GRAPE pulses of 840 and 900 ns."),
            _simulated("microwaves alone, steady state", _GRAPE, steady, "in part", "context", aim),
            *_designed(endor, "ENDOR", _ENDOR, "The paper says above 1.8. T2 and T2* at 43 K are assumed."),
        ],
    )


def measurements_group() -> Group:
    def measured(what: str, published: float | None, ours: float | None, unit: str, note: str) -> Figure:
        return Figure(what, published, ours, "measurement", "no", "context", note=note, unit=unit, digits=3)

    solvent, glycine, crystal = map(library, ("trichloroethylene", "glycine", "malonic-acid"))
    carbons = predict(glycine, cool=("CO", "Ca")).simulation.final
    # Perfect gates do not feel the T2* lines, and a mean over three of them is slow.
    crystal = crystal.with_values({f"spins.{name}.T2star": None for name in crystal.spins})
    figures = [
        measured(
            "a carbon of trichloroethylene, with GRAPE pulses",
            *(4.61, predict(solvent).simulation.gain, "× thermal"),
            f"Atia et al., arXiv:1411.4641. Our T1 and J are from another paper. {solvent.assumed}",
        ),
        *(
            measured(
                f"{name} of glycine, with both carbons cooled",
                *(2.5, carbons[name] / glycine.thermal[name], "× thermal"),
                f"Elias et al., arXiv:1108.5109: about 2.5. {glycine.assumed}",
            )
            for name in ("CO", "Ca")
        ),
        measured(
            "a carbon of solid malonic acid, after several rounds",
            *(1.69, _in_baths(crystal, predict(crystal).reached), "ε_b"),
            "Ryan et al., arXiv:0706.2853. Every input of ours is assumed.",
        ),
        measured(
            "the 14N of an NV centre, with two 13C reset spins",
            *(None, None, ""),
            "Zaiser et al., arXiv:1812.06252: it reaches the cooling limit. The abstract gives no figure, and the "
            "library's NV centre has other roles.",
        ),
    ]
    return Group(
        "Measurements, as context",
        "The abstracts of the papers named in each row",
        "We lack the parameters of these samples, so nothing here is a test. Ours is the steady state that predict "
        "gives with perfect gates, on the library's molecule of the same compound.",
        figures,
    )
