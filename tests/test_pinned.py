"""Results that no change of the core may move: against oracle.py, and against a stored table where it has no answer.

pinned/figures.json holds what commit 0ab8b79 gave, but for `levels` of the radicals and `predict malonyl-endor`, whose
thermal states and tensors that commit had wrong. To write it again from a checkout of any commit:

    PYTHONPATH=CHECKOUT python tests/test_pinned.py

Do so only for a change that is meant to move a figure, and read the difference.
"""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from oracle import Oracle, system, table
from support import random_pulse

import nmr_hbac as hbac
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import (
    Compress,
    Crush,
    Drive,
    Permute,
    Pulse,
    Refresh,
    Repolarize,
    Rotate,
    Saturate,
    Sort,
    Swap,
    TwoSort,
    Wait,
)

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.HbacWarning")

FIGURES = Path(__file__).parent / "pinned" / "figures.json"
MOLECULES = {
    "liquid": system(
        {
            "H": ("1H", "reset", 0.3, {"T2": 0.1, "shift": 3000}),
            "C1": ("13C", "target", 4.0, {"T2": 0.2, "shift": 15500}),
            "C2": ("13C", "scratch", 2.0, {"T2": 0.05, "shift": 14400}),
        },
        {"C1 C2": {"J": 103}, "C2 H": {"J": 200}, "C1 H": {"J": 9}},
    ),
    "strong-coupling": system(
        {"A": ("13C", "target", 3.0, {"T2": 0.1, "shift": 60}), "B": ("13C", "reset", 0.4, {"polarization": 2e-4})},
        {"A B": {"J": 70, "D": -110}},
    ),
    "quadrupole": system(
        {"C": ("13C", "target", 3.0), "D": ("2H", "reset", 0.3, {"T2": 0.1, "quadrupole": 400})}, {"C D": {"J": 27}}
    ),
    "quadrupolar-relaxation": system(
        {
            "C": ("13C", "target", 3.0),
            "Na": ("23Na", "reset", 0.3, {"T2": 0.1, "quadrupole": -250, "relaxation": "quadrupolar"}),
        },
        {"C Na": {"J": 80}},
        temperature=0.02,
    ),
    "cross-relaxation": system(
        {"C": ("13C", "target", 1.0), "M": ("13C", "scratch", 0.8, {"shift": 700}), "H": ("1H", "reset", 0.3)},
        {"C H": {"J": 140, "noe": 1.1}, "C M": {"J": 50, "W0": 0.2, "W2": 0.05}},
    ),
    "negative-gamma": system(
        {"N": ("15N", "target", 1.0, {"T2": 0.3}), "H": ("1H", "reset", 0.3)},
        {"N H": {"J": -92, "W0": 0.1, "W2": 0.5}},
        temperature=0.03,
    ),
    "equivalent": system(
        {"N": ("15N", "target", 1.0), "H": ("1H", "reset", 0.4, {"count": 2, "T2": 0.2})},
        {"N H": {"J": -90, "noe": -3.0}},
    ),
    "hyperfine": system(
        {
            "C": ("13C", "target", 1e-2),
            "H": ("1H", "scratch", 1e-3, {"T2": 1e-4}),
            "e": ("e", "reset", 27e-6, {"T2": 5e-6, "shift": 4e6}),
        },
        {"e C": {"A": 29.21e6, "B": 17.78e6}, "e H": {"A": -76.6e6, "B": 26.98e6, "W0": 300, "W2": 100}},
        field=0.3568,
    ),
    "hyperfine-quadrupole": system(
        {
            "H": ("1H", "target", np.inf),
            "N": ("14N", "scratch", 1e-4, {"quadrupole": -4.9e6, "relaxation": "quadrupolar"}),
            "e": ("e", "reset", 2e-5, {"T2": 3e-6}),
        },
        {"e H": {"A": -12e6, "B": 7e6}, "e N": {"A": 40e6, "B": 6e6}},
        field=0.35,
        temperature=0.01,
    ),
}


def every_step(data):
    oracle = Oracle(data)
    target, reset = oracle.sites[0], oracle.sites[-1]
    driven, unit = (["e"], 2e-8) if oracle.lab else (sorted({site["isotope"] for site in oracle.sites}), 1e-3)
    first, second = (random_pulse(driven, 5 * unit, 0.4 / unit, 3, seed) for seed in (0, 1))
    shuffle = Permute(tuple(np.random.default_rng(1).permutation(oracle.size).tolist()))
    gates = [TwoSort(), Compress(tuple(dict.fromkeys(site["name"] for site in oracle.sites)))]
    if oracle.dims[-1] == 2 and "count" not in reset:
        gates.append(Swap((target["name"], reset["name"])))
    turn, hold = Rotate(target["isotope"], 1.1, 0.4), Saturate((reset["name"],), 100 * unit)
    steps = [first, Wait(3 * unit), shuffle, turn, second, Crush(), hold, *gates, Refresh(), first, Wait(200 * unit)]
    return Sequence(steps, 3, before=[Rotate(driven[-1], 0.7, 2.0)], after=[turn, second])


@pytest.mark.parametrize("name", MOLECULES)
def test_both_engines_follow_the_oracle(name):
    data = MOLECULES[name]
    molecule, oracle, sequence = hbac.Molecule.model_validate(data), Oracle(data, b1=0.93), every_step(data)
    expected = np.vstack([oracle.run(sequence), oracle.steady_state(sequence)])
    for engine in ("fast", "qutip"):
        result = hbac.simulate(molecule, sequence, engine=engine, b1=0.93, steady=True)
        found = np.vstack([table(result), list(result.steady_state.values())])
        assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max(), engine


@pytest.mark.parametrize("name", ["liquid", "quadrupolar-relaxation", "cross-relaxation", "hyperfine"])
def test_sorting_from_the_mixed_state_follows_the_oracle(name):
    data = MOLECULES[name]
    oracle = Oracle(data)
    # The pulse parts populations that would be equal, which could be sorted either way.
    turn = Rotate(oracle.sites[0]["isotope"], 0.3)
    sequence = Sequence([Wait(oracle.sites[-1]["T1"]), turn, Crush(), Sort()], 4, start="mixed")
    expected = oracle.run(sequence)
    for engine in ("fast", "qutip"):
        found = table(hbac.simulate(hbac.Molecule.model_validate(data), sequence, engine=engine))
        assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max(), engine


@pytest.mark.parametrize("name", MOLECULES)
def test_the_public_operators_are_the_oracles(name):
    molecule, oracle = hbac.Molecule.model_validate(MOLECULES[name]), Oracle(MOLECULES[name])
    drift = hbac.hamiltonian(molecule).full() / (2 * np.pi)
    assert np.abs(drift - oracle.drift).max() < 1e-7 * np.abs(drift).max()
    jumps = [jump.full() for jump in hbac.collapse_operators(molecule)]
    loss, one = sum(jump.conj().T @ jump for jump in jumps), np.eye(oracle.size)
    relaxation = sum(np.kron(jump, jump.conj()) for jump in jumps) - (np.kron(loss, one) + np.kron(one, loss.T)) / 2
    assert np.abs(relaxation - oracle.relaxation).max() < 1e-7 * np.abs(relaxation).max()


def flat(value, path=""):
    """Nested tables and lists as one table of their numbers."""
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {key: leaf for name, part in items for key, leaf in flat(part, f"{path} {name}".strip()).items()}
    return {path: float(value)} if isinstance(value, int | float) else {}


def prediction(arguments, run):
    result = run("predict", *arguments.split())
    by_gates = {row["gates"]: row["reached"] for row in result["by_gates"]}
    # Whether a further gate that gains 1e-6 is listed is down to rounding, so read the list as "at most so many".
    at_most = {most: max(value for gates, value in by_gates.items() if gates <= most) for most in (1, 2, 8)}
    kept = ("reached", "limit", "bounds", "sensitivity", "real_gates", "snr")
    return {key: result.get(key) for key in kept} | {"by_gates": at_most}


def comparison(name, run):
    rows = run("compare", name)["protocols"]
    return {
        protocol: {kind: row[kind]["reached"] for kind in ("instant", "waits") if row[kind]}
        for protocol, row in rows.items()
    }


def levels(name, run):
    result = run("levels", name)
    lines = {f"{line['lower']}-{line['upper']}": line for line in result["transitions"]}
    return {
        "levels": {level.pop("name"): level for level in result["levels"]},
        "lines": {name: {key: line[key] for key in ("frequency", "strength")} for name, line in lines.items()},
    }


def radical(**electron):
    """With these polarizations stated, every flip of a spin has the same b, whatever the levels' energies."""
    electron |= {"T2": 5e-6, "polarization": 0.44}
    spins = {"C": ("13C", "target", 1e-2, {"polarization": 0}), "e": ("e", "reset", 2e-5, electron)}
    return hbac.Molecule.model_validate(system(spins, {"e C": {"A": 29e6, "B": 18e6}}, field=0.35, temperature=0.5))


def simulated(molecule, sequence, **options):
    def figures(engine):
        result = hbac.simulate(molecule, sequence, engine=engine, steady=True, **options)
        line = {key: value for key, value in (result.to_dict()["line"] or {}).items() if key in ("kept", "whole")}
        return {"final": dict(result.final), "steady": dict(result.steady_state), "line": line}

    return {engine: figures(engine) for engine in ("fast", "qutip")}


MICROWAVES = Pulse(4e-8, {"e": Drive([1, 1j, -0.5, 0.3 - 0.6j], 25e6)})


def endor(frequency, _):
    pulse = Pulse(1e-5, {"13C": Drive([1, 0.8j], 2e4, frequency=frequency)})
    return simulated(radical(), Sequence([MICROWAVES, Crush(), pulse, Wait(1e-7), pulse, Wait(2e-5)], 2))


def resonator(_):
    channel = {"max_rf": "25 MHz", "resonator": {"Q": 300, "frequency": "9.82 GHz"}}
    sequence = Sequence([MICROWAVES, Wait(7e-9), MICROWAVES, Wait(1e-5)], 2, after=[Rotate("13C", 1.0)])
    return simulated(radical(), sequence, spectrometer=hbac.Spectrometer.from_dict({"channels": {"e": channel}}))


def line(shape, _):
    return simulated(radical(T2star=6e-8, line_shape=shape), Sequence([MICROWAVES, Crush(), Wait(1e-5)], 2))


def spreads(_):
    channels = {"13C": {"max_rf": "5 kHz", "b1_spread": "10 %"}, "1H": {"max_rf": "5 kHz", "offset_spread": "30 Hz"}}
    sequence = Sequence([random_pulse(["13C", "1H"], 2e-3, 500, 3), Crush(), Wait(5.0)], 2)
    return simulated("chloroform", sequence, spectrometer=hbac.Spectrometer.from_dict({"channels": channels}))


def pump(name, _):
    molecule = hbac.load_molecule(name)
    return simulated(molecule, Sequence([Repolarize(), TwoSort(), Crush()], 3), whole_line=False)


PREDICTED = [
    "trichloroethylene",
    "trichloroethylene --time 20s",
    "trichloroethylene --snr",
    "chloroform --snr",
    "dichloromethane-d",
    "glycine",
    "malonyl",
    "malonyl-endor",
    "nv-centre",
]
# Each case has its relative tolerance. A search ends within its own 0.2 %, and a mean over a line within 0.1 %, or
# 0.5 % for the whole line. The ring-down is cut off at 1e-4.
CASES = {
    **{f"predict {arguments}": (partial(prediction, arguments), 2e-3) for arguments in PREDICTED},
    **{f"compare {name}": (partial(comparison, name), 1e-3) for name in ("trichloroethylene", "malonyl")},
    **{f"levels {name}": (partial(levels, name), 1e-7) for name in ("trichloroethylene", "malonyl", "nv-centre")},
    **{f"endor {mhz} MHz": (partial(endor, mhz * 1e6), 2e-5) for mhz in (14.03, 20.34)},
    **{f"line {shape}": (partial(line, shape), 2e-3) for shape in ("lorentzian", "gaussian")},
    "pump nv-centre": (partial(pump, "nv-centre"), 1e-4),
    "resonator": (resonator, 2e-4),
    "spreads": (spreads, 2e-3),
}


@pytest.mark.parametrize("case", CASES)
def test_the_stored_figures(case, cli):
    compute, tolerance = CASES[case]
    found = flat(compute(lambda *arguments: cli(*arguments, "--json").json))
    expected = json.loads(FIGURES.read_text(encoding="utf-8"))[case]
    assert {key: found.get(key) for key in expected} == {
        key: pytest.approx(value, rel=tolerance, abs=2e-3 if key.startswith("sensitivity") else 1e-12)
        for key, value in expected.items()
    }


if __name__ == "__main__":

    def command(*arguments):
        return json.loads(subprocess.check_output([sys.executable, "-P", "-m", "nmr_hbac", *arguments, "--json"]))

    stored = {
        case: {key: float(f"{value:.10g}") for key, value in flat(compute(command)).items()}
        for case, (compute, _) in CASES.items()
    }
    FIGURES.write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")
