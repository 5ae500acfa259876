"""A user's own Hamiltonian terms and jump operators, against `qutip.mesolve` and the simulator in oracle.py."""

import itertools
import pickle
import tomllib
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import qutip
from oracle import ISOTOPES, Oracle, system, table
from scipy.constants import h, k
from scipy.linalg import expm
from support import random_pulse

import nmr_hbac as hbac
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Drive, Permute, Pulse, Refresh, Rotate, Saturate, Sort, Swap, TwoSort, Wait

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.HbacWarning")

ENGINES = ("fast", "qutip")
TURN = 2 * np.pi
PAIR = system(
    {"C": ("13C", "target", 2.0, {"T2": 0.3, "shift": 900}), "H": ("1H", "reset", 0.2, {"T2": 0.1, "shift": 300})},
    {"C H": {"J": 140}},
)
TRIPLE = system(
    {
        "C1": ("13C", "target", 2.0, {"T2": 0.2, "shift": 500}),
        "C2": ("13C", "scratch", 1.0, {"T2": 0.1, "shift": 100}),
        "H": ("1H", "reset", 0.2, {"T2": 0.1}),
    },
    {"C1 C2": {"J": 70}, "C2 H": {"J": 150}},
)
SPIN_ONE = system({"N": ("15N", "target", 2.0), "D": ("2H", "reset", 0.2, {"T2": 0.1})}, {"N D": {"J": -30}})
METHYLENE = system({"C": ("13C", "target", 2.0), "H": ("1H", "reset", 0.3, {"count": 2})}, {"C H": {"J": 140}})
RADICAL = system(
    {"C": ("13C", "target", 1e-3), "e": ("e", "reset", 2e-5, {"T2": 5e-6})},
    {"e C": {"A": 29e6, "B": 9e6}},
    field=0.35,
)


def changed(data, name, **keys):
    return data | {"spins": data["spins"] | {name: data["spins"][name] | keys}}


def dims_of(data):
    return Oracle(data).dims


def spin_operator(dims, site, axis):
    return qutip.tensor([qutip.jmat((n - 1) / 2, axis) if i == site else qutip.qeye(n) for i, n in enumerate(dims)])


def product(axes):
    """An operator on spins 1/2: "zx" is Z of the first times X of the second, and "i" leaves a spin out."""
    return qutip.tensor([qutip.qeye(2) if axis == "i" else qutip.jmat(0.5, axis) for axis in axes])


def noise(random, dims, site=None):
    """A complex operator of norm 1, on all spins or on one."""
    size = int(np.prod(dims)) if site is None else dims[site]
    matrix = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
    matrix /= np.linalg.norm(matrix, 2)
    if site is None:
        return qutip.Qobj(matrix, dims=[dims, dims])
    return qutip.tensor([qutip.Qobj(matrix) if i == site else qutip.qeye(n) for i, n in enumerate(dims)])


def hermitian(operator):
    return (operator + operator.dag()) / 2


def random_terms(data, reach, pumping, seed=0, size=TURN * 40, rate=4.0):
    """Opposite jumps at equal rates leave the identity alone. A `pumping` of 1 leaves out the way back."""
    random, dims = np.random.default_rng(seed), dims_of(data)
    sites = [None, None] if reach == "dense" else [0, len(dims) - 1]
    term = size * sum(hermitian(noise(random, dims, site)) for site in sites)
    jumps = [np.sqrt(rate) * noise(random, dims, site) for site in sites]
    return term, jumps + [np.sqrt(1 - pumping) * jump.dag() for jump in jumps if pumping < 1]


def build(data, term=None, jumps=()):
    return hbac.Molecule.model_validate(data).with_terms(hamiltonian=term, collapse_operators=list(jumps))


def oracle_of(data, term=None, jumps=(), **options):
    matrix = None if term is None else term.full()
    return Oracle(data, hamiltonian=matrix, jumps=[jump.full() for jump in jumps], **options)


def assert_close(found, expected, within=1e-5):
    assert np.abs(np.asarray(found) - expected).max() < within * np.abs(expected).max()


def steps_for(data, unit=1e-3):
    oracle = Oracle(data)
    isotopes = ["e"] if oracle.lab else sorted({site["isotope"] for site in oracle.sites})
    first, second = (random_pulse(isotopes, 4 * unit, 0.4 / unit, 4, seed) for seed in (0, 1))
    shuffle = Permute(tuple(np.random.default_rng(1).permutation(oracle.size).tolist()))
    turn = Rotate(oracle.sites[0]["isotope"], 1.1, 0.4)
    steps = [first, Wait(3 * unit), shuffle, turn, second, Crush(), Wait(40 * unit)]
    return Sequence(steps, 2, before=[Rotate(isotopes[-1], 0.7, 2.0)], after=[turn, first])


def rows_of(result):
    """The rows of `Oracle.run`, and below them the steady state if there is one."""
    return np.vstack([table(result), *([list(result.steady_state.values())] if result.steady_state else [])])


def check(data, term, jumps, sequence, *, steady=True, carriers=None, b1=1.0):
    oracle, molecule = oracle_of(data, term, jumps, carriers=carriers, b1=b1), build(data, term, jumps)
    expected = np.vstack([oracle.run(sequence), *([oracle.steady_state(sequence)] if steady else [])])
    for engine in ENGINES:
        assert_close(rows_of(hbac.simulate(molecule, sequence, engine=engine, steady=steady, b1=b1)), expected)


def by_mesolve(data, term, jumps, sequence):
    """The rows of `Oracle.run` for a liquid in role order, from QuTiP's operators and solver alone."""
    names, spins = list(data["spins"]), list(data["spins"].values())
    dims = [round(2 * ISOTOPES[spin["isotope"]][1] + 1) for spin in spins]
    x, y, z = ([spin_operator(dims, site, axis) for site in range(len(dims))] for axis in "xyz")
    channels = {spin["isotope"]: [i for i, s in enumerate(spins) if s["isotope"] == spin["isotope"]] for spin in spins}
    drift, jumps, thermal = term, list(jumps), []
    for i, spin in enumerate(spins):
        carrier = np.mean([spins[j].get("shift", 0) for j in channels[spin["isotope"]]])
        drift = drift - TURN * (spin.get("shift", 0) - carrier) * z[i]
        exponent = h * abs(ISOTOPES[spin["isotope"]][0]) * data["field"] / (k * data["temperature"])
        b, t1, t2 = np.tanh(exponent / 2), spin["T1"], spin.get("T2", spin["T1"])
        jumps += [np.sqrt((1 + sign * b) / (2 * t1)) * (x[i] + sign * 1j * y[i]) for sign in (1, -1)]
        jumps.append(np.sqrt(2 / t2 - 1 / t1) * z[i])
        thermal.append((exponent * qutip.jmat((dims[i] - 1) / 2, "z")).expm().unit())
    for coupling in data["couplings"]:
        i, j = (names.index(name) for name in coupling["spins"])
        sign = np.sign(ISOTOPES[spins[i]["isotope"]][0] * ISOTOPES[spins[j]["isotope"]][0])
        alike = spins[i]["isotope"] == spins[j]["isotope"]
        drift = drift + TURN * coupling["J"] * (sign * z[i] * z[j] + alike * (x[i] * x[j] + y[i] * y[j]))

    def rf(isotope, field):
        return sum(field.real * x[i] + field.imag * y[i] for i in channels[isotope])

    def evolved(rho, hamiltonian, duration):
        options = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13, "nsteps": 10**7, "normalize_output": False}
        return qutip.mesolve(hamiltonian, rho, [0, duration], jumps, options=options).final_state

    def stepped(rho, step):
        match step:
            case Wait():
                return evolved(rho, drift, step.duration)
            case Pulse():
                slices = list(zip(*(drive.peak * drive.waveform for drive in step.shapes.values()), strict=True))
                for fields in slices:
                    rho = evolved(rho, drift + TURN * sum(map(rf, step.shapes, fields)), step.duration / len(slices))
                return rho
            case Crush():
                orders = np.array([sum(z[i] for i in sites).diag() for sites in channels.values()])
                return qutip.Qobj(rho.full() * (orders[:, :, None] == orders[:, None]).all(axis=0), dims=rho.dims)
            case Rotate():
                unitary = (-1j * step.angle * rf(step.isotope, np.exp(1j * step.phase))).expm()
            case Permute():
                unitary = qutip.Qobj(np.eye(len(step.order))[list(step.order)], dims=rho.dims)
        return unitary * rho * unitary.dag()

    def read(rho):
        return [np.real(qutip.expect(z[i], rho)) / ((size - 1) / 2) for i, size in enumerate(dims)]

    rho, rows = reduce(stepped, sequence.before, qutip.tensor(thermal)), []
    for _ in range(sequence.rounds):
        rho = reduce(stepped, sequence.round, rho)
        rows.append(read(rho))
    return np.array([*rows, read(reduce(stepped, sequence.after, rho))])


@pytest.mark.parametrize("pumping", [0, 1e-4, 1], ids=["unital", "weakly-pumping", "pumping"])
@pytest.mark.parametrize("reach", ["dense", "local"])
@pytest.mark.parametrize("data", [PAIR, TRIPLE, SPIN_ONE], ids=["pair", "triple", "spin-1"])
def test_random_terms_follow_mesolve(data, reach, pumping):
    (term, jumps), sequence = random_terms(data, reach, pumping), steps_for(data)
    expected = np.vstack([by_mesolve(data, term, jumps, sequence), oracle_of(data, term, jumps).steady_state(sequence)])
    for engine in ENGINES:
        assert_close(rows_of(hbac.simulate(build(data, term, jumps), sequence, engine=engine, steady=True)), expected)


# Each breaks one assumption that a fast path might make, and no other.
SINGLE_TERMS = {
    "Iy": (TURN * 30 * product("yi"), []),
    "Ix": (TURN * 30 * product("ix"), []),
    "Iz": (TURN * 30 * product("zi"), []),
    "IzSy": (TURN * 60 * product("zy"), []),
    "flip-flop": (TURN * 50 * (product("xx") + product("yy")), []),
    "imaginary-flip-flop": (TURN * 50 * (product("xy") - product("yx")), []),
    "double-quantum": (TURN * 50 * (product("xy") + product("yx")), []),
    "identity": (1e6 * product("ii"), [30j * product("ii")]),
    "X-jump": (None, [4 * product("xi")]),
    "Y-jump": (None, [4 * product("iy")]),
    "tilted-jump": (None, [4 * (product("yi") + product("zi"))]),
    "jump-with-a-trace": (None, [3 * product("xi") + 5j * product("ii")]),
    "imaginary-pump": (None, [2j * product("i+")]),
    "conditional-pump": (None, [product("+i") + 2j * product("+z")]),
    "complex-dephasing": (None, [6 * (product("zi") + 1j * product("iz"))]),
    "pump-on-two-isotopes": (None, [product("+i") + 1j * product("i+")]),
}


@pytest.mark.parametrize("name", SINGLE_TERMS)
def test_a_single_term(name):
    check(PAIR, *SINGLE_TERMS[name], steps_for(PAIR), b1=0.9)


@pytest.mark.parametrize("axis", "xy")
@pytest.mark.parametrize("engine", ENGINES)
def test_a_transverse_term_is_a_field_that_a_pulse_can_cancel(axis, engine):
    data = system({"C": ("13C", "target", np.inf), "H": ("1H", "reset", np.inf)}, {"C H": {"J": 1e-6}})
    molecule = build(data, TURN * 50 * product(axis + "i"))
    against = Pulse(0.01, {"13C": Drive([-1 if axis == "x" else -1j], 50)})
    gains = [hbac.simulate(molecule, Sequence([step]), engine=engine).gain for step in (Wait(0.01), against)]
    assert gains == pytest.approx([-1, 1], abs=1e-6)


@pytest.mark.parametrize("pumping", [0, 1])
def test_the_other_steps(pumping):
    pulse = random_pulse(["13C"], 3e-3, 300, 3)
    steps = [pulse, Saturate(("H",), 0.05), TwoSort(), Wait(0.01), Refresh(), Swap(("C2", "H")), Wait(0.05)]
    terms = random_terms(TRIPLE, "dense", pumping, seed=1)
    check(TRIPLE, *terms, Sequence(steps, 3, start="mixed"))
    check(TRIPLE, *terms, Sequence([Wait(0.05), Sort()], 3), steady=False)


def test_the_final_state_keeps_its_complex_coherences():
    terms, sequence = random_terms(PAIR, "dense", 0), steps_for(PAIR)
    oracle = oracle_of(PAIR, *terms)
    steps = [*sequence.before, *sequence.round * 2, *sequence.after]
    expected = reduce(lambda rho, step: oracle.map(step)(rho), steps, oracle.start())
    for engine in ENGINES:
        state = hbac.simulate(build(PAIR, *terms), sequence, engine=engine).state
        assert_close(state.full() - np.eye(4) / 4, expected - np.eye(4) / 4)


@pytest.mark.parametrize("reach", ["dense", "local"])
def test_terms_that_tell_equivalent_spins_apart(reach):
    check(METHYLENE, *random_terms(METHYLENE, reach, 0), steps_for(METHYLENE))


def test_a_spectator_that_a_term_draws_in():
    data = changed(TRIPLE, "C2", role="spectator") | {"couplings": [{"spins": ["C1", "H"], "J": 150}]}
    sequence = Sequence([random_pulse(["13C", "1H"], 4e-3, 400, 4), Swap(("C1", "H")), Wait(0.1)], 3)
    check(data, *random_terms(data, "dense", 0), sequence)


def test_a_small_term_counts_beside_a_large_one():
    data = system({"C": ("13C", "target", 200.0), "H": ("1H", "reset", 100.0)}, {"C H": {"J": 1e-3}})
    term = 1e5 * product("iz") + 0.01 * product("yi")
    check(data, term, [300 * product("iz"), 0.03 * product("xi")], Sequence([Wait(30.0)], 3))


def test_twelve_levels():
    data = changed(TRIPLE, "C2", isotope="2H", shift=0, quadrupole=100, relaxation="quadrupolar")
    check(data, *random_terms(data, "dense", 1e-4), steps_for(data), steady=False)


def test_a_weak_pump_beside_a_spin_that_never_relaxes():
    check(changed(PAIR, "C", T1=np.inf), TURN * 30 * product("yi"), [0.01 * product("i+")], steps_for(PAIR))


@pytest.mark.parametrize(("offset", "slices"), [(5e3, 200), (1e3, 3), (0, 1)])
def test_a_pump_whose_coherence_precesses_away(offset, slices):
    """The jump would polarize along Y fully, but the polarizations stay near the thermal ones."""
    sequence = Sequence([random_pulse(["13C", "1H"], 0.01, 50, slices), Crush()], 3)
    check(PAIR, TURN * offset * product("zi"), [product("xi") + 1j * product("zi")], sequence, steady=False)


def test_a_term_far_faster_than_the_molecule():
    term, jumps = random_terms(PAIR, "dense", 0, size=TURN * 2e4, rate=300.0)
    check(PAIR, term, jumps, Sequence([random_pulse(["13C", "1H"], 1e-3, 500, 2), Refresh()], 3))


def test_a_pump_that_is_the_only_source_of_polarization():
    data = changed(changed(PAIR, "C", polarization=0.0), "H", polarization=0.0)
    check(data, None, [0.01 * (product("i+") + 1j * product("zz"))], steps_for(PAIR))


@pytest.mark.parametrize("pumping", [0, 1])
def test_errors_do_not_build_up_over_many_rounds(pumping):
    terms = random_terms(PAIR, "dense", pumping, rate=0.3)
    check(PAIR, *terms, Sequence([random_pulse(["13C", "1H"], 2e-3, 1e3, 5), Wait(1e-3)], 1000))


@pytest.mark.parametrize("pumping", [0, 1])
def test_very_short_rounds_settle_where_one_long_wait_ends(pumping):
    terms = random_terms(PAIR, "dense", pumping)
    expected = oracle_of(PAIR, *terms).steady_state(Sequence([Wait(1.0)]))
    for engine in ENGINES:
        result = hbac.simulate(build(PAIR, *terms), Sequence([Wait(1e-12)]), engine=engine, steady=True)
        assert_close(list(result.steady_state.values()), expected)


@pytest.mark.parametrize(
    "step", [Wait(0.01), Saturate(("H",), 0.01), random_pulse(["1H"], 0.01, 100, 2)], ids=["wait", "saturate", "pulse"]
)
@pytest.mark.parametrize("name", ["Iy", "X-jump"])
def test_the_offsets_of_a_line_do_not_commute_with_the_terms(name, step):
    """T2* gives a half-width of 15 Hz, of which three count on each side."""
    data = changed(PAIR, "C", T2star=1 / (TURN * 15 + 1 / 0.3))
    term, jumps = SINGLE_TERMS[name]
    terms = term, [3 * jump for jump in jumps]
    sequence = Sequence([Rotate("13C", 1.0, 0.3), step, Rotate("13C", 1.0, 2.0)])
    points, weights = np.polynomial.legendre.leggauss(24)
    runs = [oracle_of(data, *terms, offsets={"C": 15 * np.tan(np.arctan(3) * at)}).run(sequence) for at in points]
    for engine in ENGINES:
        result = hbac.simulate(build(data, *terms), sequence, engine=engine, whole_line=False)
        # A mean over a line is promised to 0.1 % of a quarter of the bath's polarization.
        mean = np.average(runs, axis=0, weights=weights)
        assert table(result) == pytest.approx(mean, abs=1e-3 * result.molecule.thermal["H"] / 4)


def test_the_spread_of_a_coupling_keeps_the_terms():
    terms, sequence = random_terms(PAIR, "dense", 0), steps_for(PAIR)
    points, weights = np.polynomial.legendre.leggauss(8)
    samples = [PAIR | {"couplings": [{"spins": ["C", "H"], "J": 140 + 5 * at}]} for at in points]
    expected = np.average([oracle_of(data, *terms).run(sequence) for data in samples], axis=0, weights=weights)
    molecule = build(PAIR | {"couplings": [{"spins": ["C", "H"], "J": 140, "spread": 5}]}, *terms)
    console = hbac.Spectrometer.from_dict({"channels": {name: {"max_rf": "5 kHz"} for name in ("13C", "1H")}})
    assert_close(table(hbac.simulate(molecule, sequence, spectrometer=console)), expected, 2e-3)


def with_coupling(data, **keys):
    return data | {"couplings": [data["couplings"][0] | keys, *data["couplings"][1:]]}


ISOTROPIC = product("xxi") + product("yyi") + product("zzi")
# A term does not move the thermal state, as a hyperfine coupling in the file would. So that state is stated.
STATED = changed(changed(RADICAL, "C", polarization=0), "e", polarization=8e-4)
# The molecule with a value in its file, the same with less of it, and the terms that make up the difference.
SAME_AS_IN_THE_FILE = {
    "J": (TRIPLE, with_coupling(TRIPLE, J=20), TURN * 50 * ISOTROPIC, []),
    "T2": (TRIPLE, changed(TRIPLE, "C2", T2=1.0), None, [np.sqrt(2 * (10 - 1)) * product("izi")]),
    "B": (STATED, with_coupling(STATED, B=0), -TURN * 9e6 * product("xz"), []),
}


@pytest.mark.parametrize("name", SAME_AS_IN_THE_FILE)
def test_a_term_simulates_as_the_same_value_in_the_file(name):
    whole, *parts = SAME_AS_IN_THE_FILE[name]
    sequence = steps_for(whole, 2e-8 if name == "B" else 1e-3)
    for engine in ENGINES:
        expected = table(hbac.simulate(hbac.Molecule.model_validate(whole), sequence, engine=engine))
        assert_close(table(hbac.simulate(build(*parts), sequence, engine=engine)), expected)


@pytest.mark.parametrize("pumping", [0, 1])
@pytest.mark.parametrize("reach", ["dense", "local"])
def test_complex_eigenstates_name_the_levels_of_a_radical(reach, pumping):
    terms = random_terms(RADICAL, reach, pumping, size=TURN * 3e6, rate=1e5)
    sequence = steps_for(RADICAL, 2e-8)
    check(RADICAL, *terms, replace(sequence, round=(*sequence.round, Refresh(), Swap(("C", "e")), Wait(1e-5))))


@pytest.mark.parametrize("line", [0, 1])
def test_endor_on_complex_eigenstates_follows_the_laboratory_frame(line):
    data, term = changed(RADICAL, "C", polarization=0.6), TURN * 8e6 * product("yz")
    oracle = oracle_of(data, term)
    energies = np.diag(oracle.basis.conj().T @ oracle.drift @ oracle.basis).real
    frequency = abs(energies[line + 2] - energies[line]) + 4e3
    cycles, fields = round(1e-5 * frequency), np.array([1, 0.8j])
    pulse = Pulse(2 * cycles / frequency, {"13C": Drive(fields, 1e4, frequency=frequency)})
    turn = Rotate("13C", 1.0, 0.7)
    rho = oracle.map(turn)(oracle.start())
    for field in 1e4 * fields:
        heights = 2 * abs(field) * np.cos(TURN * (np.arange(100) + 0.5) / 100 - np.angle(field))
        parts = [expm(oracle.liouvillian(oracle.drift + oracle.drive("13C", at)) / (100 * frequency)) for at in heights]
        rho = oracle.by_matrix(np.linalg.matrix_power(reduce(np.matmul, parts[::-1]), cycles))(rho)
    for engine in ENGINES:
        result = hbac.simulate(build(data, term), Sequence([turn, pulse]), engine=engine)
        assert table(result)[-1] == pytest.approx(oracle.read(rho), abs=2e-3)


def test_endor_is_refused_where_a_term_fixes_a_carrier():
    pulse = Pulse(1e-5, {"13C": Drive([1], 1e4, frequency=11.7e6)})
    with pytest.raises(hbac.InputError):
        hbac.simulate(build(RADICAL, TURN * 1e6 * product("ix")), Sequence([pulse]))


def off_centre(folder, molecule, isotope, carrier):
    """Two pulses at this carrier, in Hz, with a wait between them."""
    (folder / "shape").write_text(
        "##TITLE= shape\n##NPOINTS= 3\n##XYPOINTS= (XY..XY)\n100, 0\n60, 100\n80, 230\n##END=\n", encoding="utf-8"
    )
    shape = f'{{ file = "shape", peak = "300 Hz", carrier = "{carrier} Hz" }}'
    pulse = f'{{ duration = "3 ms", shapes.{isotope} = {shape} }}'
    text = f'rounds = 2\nround = [{pulse}, {{ wait = "7 ms" }}, {pulse}, {{ wait = "50 ms" }}]\n'
    (folder / "sequence.toml").write_text(text, encoding="utf-8")
    return hbac.load_sequence(folder / "sequence.toml", molecule)


FREE_CARRIER = {
    "other-channel": (TURN * 30 * product("iiy"), [product("iix")]),
    "imaginary-flip-flop": (TURN * 50 * (product("xyi") - product("yxi")), []),
    "X-and-Y-jumps": (None, [3 * product("xii"), 3 * product("yii")]),
    "shared-pump": (None, [product("+ii") + 1j * product("i+i")]),
    "trace-that-a-term-cancels": (-6 * product("xii"), [2 * product("xii") + 3j * product("iii"), 2 * product("yii")]),
}
FIXED_CARRIER = {
    "Iy": (TURN * 30 * product("yii"), []),
    "small-beside-large": (1e5 * product("zii") + 0.01 * product("ixi"), []),
    "double-quantum": (TURN * 50 * (product("xxi") - product("yyi")), []),
    "flip-flop-with-the-other-channel": (TURN * 50 * (product("ixx") + product("iyy")), []),
    "X-jump": (None, [3 * product("xii")]),
    "unequal-X-and-Y-jumps": (None, [3 * product("xii"), 2.99 * product("yii")]),
    "pump-with-a-trace": (None, [product("+ii") + product("iii")]),
}


@pytest.mark.parametrize("name", FREE_CARRIER)
def test_terms_that_turn_with_the_frame_leave_the_carrier_free(name, tmp_path):
    terms = FREE_CARRIER[name]
    molecule = build(TRIPLE, *terms)
    check(TRIPLE, *terms, off_centre(tmp_path, molecule, "13C", 420), carriers={"13C": 420})
    expected = TURN * oracle_of(TRIPLE, *terms, carriers={"13C": 420}).drift
    assert_close(hbac.hamiltonian(molecule, {"13C": 420}).full(), expected, 1e-12)


@pytest.mark.parametrize("name", FIXED_CARRIER)
def test_other_terms_fix_the_carrier_at_the_mean_shift(name, tmp_path):
    molecule = build(TRIPLE, *FIXED_CARRIER[name])
    for engine in ENGINES:
        with pytest.raises(hbac.InputError, match="carrier"):
            hbac.simulate(molecule, off_centre(tmp_path, molecule, "13C", 420), engine=engine)
    with pytest.raises(hbac.InputError, match="carrier"):
        hbac.hamiltonian(molecule, {"13C": 420})
    check(TRIPLE, *FIXED_CARRIER[name], off_centre(tmp_path, molecule, "13C", 300), steady=False)


NOT_OPERATORS = {
    "nan": qutip.Qobj(np.diag([np.nan, 0, 0, 0]), dims=[[2, 2], [2, 2]]),
    "infinite": qutip.Qobj(np.diag([np.inf, 0, 0, 0]), dims=[[2, 2], [2, 2]]),
    "too-small": qutip.sigmaz(),
    "too-large": product("zzz"),
    "ket": qutip.basis([2, 2], [0, 0]),
    "superoperator": qutip.spre(qutip.sigmaz()),
    "time-dependent": qutip.QobjEvo([product("xi"), lambda t: t]),
    "text": "Ix",
    "number": 3.0,
}


@pytest.mark.parametrize("name", NOT_OPERATORS)
def test_what_is_no_operator_of_the_molecule_is_refused(name):
    with pytest.raises(hbac.InputError):
        build(PAIR, NOT_OPERATORS[name])
    with pytest.raises(hbac.InputError):
        build(PAIR, None, [product("zi"), NOT_OPERATORS[name]])


@pytest.mark.parametrize("term", [product("+i"), 1e-9j * product("zi"), 1e3 * product("zi") + 0.1j * product("iz")])
def test_a_hamiltonian_that_is_not_hermitian_is_refused(term):
    with pytest.raises(hbac.InputError, match=r"(?i)hermitian"):
        build(PAIR, term)


def test_spins_in_the_wrong_order_are_refused():
    with pytest.raises(hbac.InputError):
        build(SPIN_ONE, spin_operator([3, 2], 0, "z"))


def generator(molecule):
    return qutip.liouvillian(hbac.hamiltonian(molecule), hbac.collapse_operators(molecule)).full()


def test_the_public_operators_hold_the_terms_of_every_call():
    plain = hbac.Molecule.model_validate(SPIN_ONE)
    (first, jumps), (second, more) = (random_terms(SPIN_ONE, "dense", 1, seed) for seed in (0, 1))
    before = generator(plain)
    molecule = plain.with_terms(hamiltonian=first).with_terms(collapse_operators=jumps).with_terms()
    molecule = molecule.with_terms(hamiltonian=second, collapse_operators=more)
    assert_close((hbac.hamiltonian(molecule) - hbac.hamiltonian(plain)).full(), (first + second).full(), 1e-12)
    assert_close(generator(molecule) - before, qutip.liouvillian(first + second, jumps + more).full(), 1e-12)
    assert np.array_equal(generator(plain), before)
    assert (molecule.thermal, molecule.limit) == (plain.thermal, plain.limit)


def test_molecules_that_differ_only_in_their_terms_share_no_result():
    sequence = steps_for(PAIR)
    cases = [None, *(sign * TURN * 30 * product("yi") for sign in (1, -1))]
    molecules = [build(PAIR, term) for term in cases]
    assert all(one != other for one, other in itertools.combinations(molecules, 2))
    for molecule, term in zip(molecules, cases, strict=True):
        assert_close(table(hbac.simulate(molecule, sequence)), oracle_of(PAIR, term).run(sequence))


def test_copies_keep_the_terms():
    terms = random_terms(PAIR, "dense", 1)
    molecule = build(PAIR, *terms)
    assert np.array_equal(generator(pickle.loads(pickle.dumps(molecule))), generator(molecule))
    slower = molecule.with_values({"spins.H.T1": "3 s"})
    assert_close(generator(slower), generator(build(changed(PAIR, "H", T1=3.0), *terms)), 1e-12)


def test_the_terms_follow_their_spins_when_roles_change():
    spins = {"C": ("13C", "target", 2.0), "D": ("2H", "scratch", 1.0), "F": ("1H", "scratch", 0.7)}
    data = system(spins | {"H": ("1H", "reset", 0.2)}, {"C D": {"J": 20}, "C H": {"J": 140}, "C F": {"J": 7}})
    term, jumps = random_terms(data, "dense", 1)
    moved = build(data, term, jumps).with_values({"spins.D.role": "spectator"})
    order = [0, 2, 3, 1]
    expected = build(changed(data, "D", role="spectator"), term.permute(order), [j.permute(order) for j in jumps])
    assert_close(generator(moved), generator(expected), 1e-12)


# Terms that leave a molecule worth cooling. The first kind turns with the frame, and the second fixes both carriers.
MILD = {
    "covariant": (TURN * 20 * product("zz") + TURN * 15 * product("zi"), [0.004j * product("i+"), product("zz")]),
    "transverse": (
        TURN * (6 * product("yi") + 5 * product("ix") + 9 * product("xy")),
        [0.3 * (product("xi") + product("yz")), 0.5 * (product("iy") + product("iz"))],
    ),
}


@pytest.mark.parametrize(
    ("data", "terms"),
    [
        (PAIR, MILD["covariant"]),
        (PAIR, MILD["transverse"]),
        (TRIPLE, random_terms(TRIPLE, "dense", 0, size=TURN * 3, rate=0.2)),
        (TRIPLE, random_terms(TRIPLE, "local", 1)),
        (RADICAL, (TURN * 8e6 * product("yz"), [30 * product("xz")])),
    ],
    ids=["covariant", "transverse", "dense", "pumping", "radical"],
)
def test_a_prediction_is_what_its_sequence_gives(data, terms, tmp_path):
    prediction = hbac.predict(build(data, *terms), max_gates=2, out=tmp_path / "run")
    oracle = oracle_of(data, *terms)
    assert_close(table(prediction.simulation), oracle.run(prediction.sequence))
    swap = Sequence([Swap((oracle.sites[0]["name"], oracle.sites[-1]["name"]))])
    assert prediction.reached >= oracle.run(swap)[-1, 0] * (1 - 1e-6)
    again = hbac.simulate(tmp_path / "run" / "molecule.toml", tmp_path / "run" / "sequence.toml")
    assert again.reached == pytest.approx(prediction.reached, rel=1e-6)


@pytest.mark.parametrize("name", SAME_AS_IN_THE_FILE)
def test_a_term_predicts_as_the_same_value_in_the_file(name):
    whole, *parts = SAME_AS_IN_THE_FILE[name]
    expected = hbac.predict(hbac.Molecule.model_validate(whole), max_gates=2)
    assert hbac.predict(build(*parts), max_gates=2).reached == pytest.approx(expected.reached, rel=2e-3)


def test_a_prediction_makes_use_of_a_pump():
    """The jump holds the proton at 0.8 against its T1, with the wrong sign."""
    prediction = hbac.predict(build(PAIR, None, [np.sqrt(20) * product("i-")]))
    assert prediction.reached > 0.79


def propagator(oracle, pulse):
    slices = list(zip(*(drive.peak * drive.waveform for drive in pulse.shapes.values()), strict=True))
    drives = (sum(map(oracle.drive, pulse.shapes, fields)) for fields in slices)
    parts = [expm(-1j * TURN * (oracle.drift + drive) * pulse.duration / len(slices)) for drive in drives]
    return reduce(np.matmul, parts[::-1])


@pytest.mark.parametrize(
    ("data", "term", "duration"),
    [
        (changed(PAIR, "C", shift=0), random_terms(PAIR, "dense", 0)[0], 0.012),
        (PAIR, TURN * 60 * product("yi"), 0.012),
        (RADICAL, TURN * 8e6 * product("yz"), 5e-7),
    ],
    ids=["dense", "Iy", "radical"],
)
def test_a_designed_pulse_has_its_stated_fidelity(data, term, duration, tmp_path):
    names = [site["name"] for site in Oracle(data).sites]
    channels = {"e": {"max_rf": "25 MHz"}} if data is RADICAL else {i: {"max_rf": "2 kHz"} for i in ("13C", "1H")}
    molecule, console = build(data, term), hbac.Spectrometer.from_dict({"channels": channels})
    options = {"spectrometer": console, "starts": 2, "iterations": 150, "goal": 0.999}
    design = hbac.design_pulse(molecule, f"swap:{','.join(names)}", duration, tmp_path / "run", **options)
    oracle = oracle_of(data, term, carriers=design.sequence.carriers(molecule))
    landed = np.abs(oracle.basis.conj().T @ propagator(oracle, design.sequence.pulses[0]) @ oracle.basis) ** 2
    assert design.fidelity == pytest.approx(landed[range(4), [0, 2, 1, 3]].mean(), abs=1e-6)
    assert design.fidelity > 0.99


@pytest.mark.parametrize("name", MILD)
def test_a_design_folder_holds_the_terms_and_simulates_again(name, tmp_path, cli):
    molecule, folder = build(PAIR, *MILD[name]), tmp_path / "run"
    design = hbac.design_experiment(molecule, folder, effort=0.05)
    assert tomllib.loads((folder / "molecule.toml").read_text(encoding="utf-8"))
    assert_close(generator(hbac.load_molecule(folder)), generator(molecule), 1e-12)
    again = cli("simulate", folder / "molecule.toml", folder / "sequence.toml", "--json").json
    assert again["reached"] == pytest.approx(design.reached, rel=1e-6)
    sequence = hbac.load_sequence(folder / "sequence.toml", molecule)
    oracle = oracle_of(PAIR, *MILD[name], carriers=sequence.carriers(molecule))
    assert design.reached == pytest.approx(oracle.run(sequence)[-1, 0], rel=1e-5)
    assert design.reached > 0.85 * design.prediction.reached


# In the rotating frame the levels 00 and 11 are degenerate, so the smallest term between them mixes the eigenstates.
TINY = TURN * 1e-3 * (product("xy") + product("yi") + product("ix"))


@pytest.mark.parametrize("goal", [{}, {"snr": True}], ids=["steady", "snr"])
def test_a_term_too_small_to_matter_leaves_a_prediction_alone(goal):
    plain, found = (hbac.predict(build(PAIR, term), **goal) for term in (None, TINY))
    assert found.reached == pytest.approx(plain.reached, rel=2e-3)
    assert found.real_gates.reached == pytest.approx(plain.real_gates.reached, rel=2e-3)


def test_a_term_too_small_to_matter_leaves_the_gain_over_a_transfer():
    plain = hbac.load_molecule("trichloroethylene")
    molecule = plain.with_terms(hamiltonian=TURN * 1e-3 * product("xxx"))
    expected = hbac.predict(plain, max_gates=2).reached
    assert hbac.predict(molecule, max_gates=2).reached == pytest.approx(expected, rel=2e-3)
