import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import REFERENCE, molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.library import shipped
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Permute, TwoSort, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.symmetry import told_apart
from nmr_hbac.scheduling.gates import PerfectGates
from nmr_hbac.scheduling.populations import PopulationModel, run_cycle
from nmr_hbac.scheduling.prediction import predict

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

TCE = load_molecule("trichloroethylene")
TRIPLE = molecule(
    {"N": spin("15N", "target", "inf s"), "C": spin("13C", "scratch", "inf s"), "H": spin("1H", "reset", "1 s")},
    {"N C": "15 Hz", "C H": "90 Hz"},
)


def random_molecule(seed):
    random = np.random.default_rng(seed)
    roles = ["target", *random.choice(["scratch", "reset", "spectator"], random.integers(0, 3)), "reset"]
    spins = {}
    for k, role in enumerate(roles):
        t1 = random.uniform(0.5, 3) if role == "reset" else random.uniform(2, 80)
        isotope = random.choice(["13C", "15N"] if role == "target" else ["1H", "13C", "19F", "2H"])
        spins[f"S{k}"] = spin(str(isotope), str(role), f"{t1} s", T2=f"{min(t1, 1)} s", shift=f"{900 * k} Hz")
    return molecule(spins, {f"S{k} S{k + 1}": f"{random.uniform(20, 150):.1f} Hz" for k in range(len(roles) - 1)})


def test_trichloroethylene_files_give_the_reported_gain(cli, tmp_path):
    said = cli("predict", REFERENCE / "trichloroethylene.toml", "--out", tmp_path / "p", "--json").json
    again = cli("simulate", tmp_path / "p/molecule.toml", tmp_path / "p/sequence.toml", "--engine", "qutip", "--json")
    assert said["reached"] == pytest.approx(again.json["reached"], rel=1e-6)
    assert said["reached"] / said["thermal"]["C1"] > 5.36
    assert said["reached"] == pytest.approx(said["steady_state"]["C1"], rel=0.002)
    assert said["bounds"]["sorensen"] == pytest.approx(said["thermal"]["H"], rel=1e-6)
    assert said["bounds"]["shannon"] == pytest.approx(np.linalg.norm(list(said["thermal"].values())), rel=1e-6)
    assert {type(step) for step in load_sequence(tmp_path / "p", TCE).steps} == {Wait, Permute, Crush}
    assert "no NOE is given" in said["warnings"][0]


@pytest.mark.parametrize("seed", range(8))
def test_never_worse_than_two_sort_at_its_best_wait(seed):
    spins = random_molecule(seed)

    def loss(logarithm):
        sequence = Sequence(round=(Wait(float(np.exp(logarithm))), TwoSort()))
        return -simulate(spins, sequence, steady_state=True).steady_state["S0"]

    best = -minimize_scalar(loss, bounds=(-3, 4), method="bounded", options={"xatol": 0.05}).fun
    assert predict(spins).simulation.steady_state["S0"] > best * (1 - 5e-4)


def test_without_leakage_the_prediction_is_the_limit():
    assert predict(TRIPLE).reached == pytest.approx(TRIPLE.limit, rel=0.003)


def test_population_model_includes_the_exchange_that_dephasing_drives():
    model = PopulationModel(spin_system(TCE))
    cycle = ([], [model.wait(3.0), model.step(TwoSort())], [])
    value = run_cycle(cycle, model.start(), model.observable(["C1"]), 12)[0] / model.system.scale
    assert value == pytest.approx(simulate(TCE, Sequence((Wait(3.0), TwoSort()), 12)).reached, rel=0.006)


@pytest.mark.parametrize("rounds", [None, 1, 4])
def test_flows_are_the_derivative_of_the_result(rounds):
    model, random = PopulationModel(spin_system(TCE)), np.random.default_rng(0)
    matrices = [model.step(Permute(tuple(random.permutation(8)))) @ model.wait(time) for time in (1, 2, 3, 4)]

    def run(m):
        return run_cycle((m[:1], m[1:3], m[3:]), model.start(), model.observable(["C1"]), rounds)

    for place, flow in enumerate(run(matrices)[1]):
        change = random.normal(size=(8, 8)) * 1e-6
        change -= change.mean(axis=0)
        up, down = (run([m + way * change * (k == place) for k, m in enumerate(matrices)])[0] for way in (1, -1))
        assert np.vdot(flow.sensitivity, change) == pytest.approx((up - down) / 2, rel=1e-3, abs=1e-10)


@pytest.mark.parametrize(
    "protons",
    [
        {"H": spin("1H", "reset", "1 s", count=2)},
        {"H": spin("1H", "reset", "1 s", count=3)},
        {"H": spin("1H", "reset", "1 s"), "K": spin("1H", "reset", "1.2 s", shift="0.05 Hz")},
    ],
)
def test_gates_treat_equivalent_spins_alike(protons):
    spins = molecule({"C": spin("13C", "target", "60 s"), **protons}, {f"C {name}": "90 Hz" for name in protons})
    result = predict(spins)
    exchange = np.arange(spins.dimension).reshape(spins.dims).swapaxes(-1, -2).ravel()
    for order in (gate.permutation(spins) for gate in result.sequence.gates):
        assert (order[exchange] == exchange[order]).all()
    assert result.reached > 1.2 * spins.thermal["H"]
    gates = PerfectGates(PopulationModel(spin_system(spins)))
    assert not told_apart(gates.system, gates.step(gates.nearest(TwoSort())).permutation(spins))


def test_verdict_names_the_spin_that_spoils_cooling():
    spins = TRIPLE.with_values({"spins.N.T1": "0.3 s", "spins.C.T1": "0.2 s"})
    with pytest.warns(HbacWarning, match="C relaxes faster"):
        assert "will not beat a plain transfer, because C (T1 = 200 ms)" in predict(spins).verdict
    assert "nothing to compress" in predict(load_molecule("chloroform")).verdict


def test_sensitivity_matches_a_new_prediction():
    before, after = predict(TCE), predict(TCE.with_values({"spins.H.T1": 3.5 * 1.05}))
    assert next(iter(before.sensitivity)) == "spins.H.T1"
    change = np.log(after.simulation.steady_state["C1"] / before.simulation.steady_state["C1"]) / np.log(1.05)
    assert before.sensitivity["spins.H.T1"] == pytest.approx(change, rel=0.15)


def test_auto_roles_undo_a_poor_choice_and_drop_an_uncoupled_spin(cli):
    poor = molecule(
        {
            "T": spin("13C", "target", "100 s"),
            "H": spin("1H", "spectator", "1 s"),
            "P": spin("31P", "reset", "50 s"),
            "F": spin("19F", "scratch", "1 s"),
        },
        {"T H": "90 Hz", "T P": "30 Hz"},
    )
    result = predict(poor, roles="auto")
    assert result.to_dict()["roles"] == {"T": "target", "P": "scratch", "H": "reset", "F": "spectator"}
    assert result.reached > 1.6 * poor.thermal["H"]


def test_goals():
    assert predict(TCE, rounds=2).sequence.rounds == 2
    hurried, slower = predict(TCE, time=5.0), predict(TCE, time=30.0)
    assert hurried.sequence.duration(TCE) <= 5 < slower.sequence.duration(TCE) <= 30
    assert TCE.thermal["H"] * 0.999 < hurried.reached < slower.reached
    # Repeated transfer from the proton alone gives (γH/γC) √(T1 of C / T1 of H).
    assert predict(TCE, snr=True).to_dict()["snr"]["gain"] > 0.97 * 3.976 * (43 / 3.5) ** 0.5
    both = predict(TRIPLE, cool=("N", "C")).to_dict()["cooled"]
    assert both["C"]["limit"] == pytest.approx(TRIPLE.thermal["H"], rel=1e-6)
    assert both["N"]["reached"] + both["C"]["reached"] == pytest.approx(3 * TRIPLE.thermal["H"], rel=0.02)


@pytest.mark.parametrize(
    "options",
    [{"rounds": 0}, {"time": -1.0}, {"rounds": 2, "snr": True}, {"cool": ("H",)}, {"max_gates": 0}, {"roles": "x"}],
)
def test_bad_goals_are_refused(options):
    with pytest.raises(InputError):
        predict(TCE, **options)


def test_several_molecules_are_ranked(cli):
    ranking = cli("predict", "chloroform", "trichloroethylene", "--json").json["ranking"]
    assert [entry["name"] for entry in ranking] == ["trichloroethylene", "chloroform"]


@pytest.mark.parametrize("name", [name for name in shipped("molecule") if load_molecule(name).dimension <= 32])
def test_library_molecules_get_at_least_most_of_a_plain_transfer(cli, name):
    result = cli("predict", name, "--json").json
    assert result["reached"] > 0.85 * result["bounds"]["transfer"]
    assert result["assumed"]


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
def test_a_short_goal_is_not_blamed_on_the_molecule():
    verdict = predict(load_molecule("trichloroethylene"), rounds=1, max_gates=1).verdict
    assert "With this goal" in verdict
    assert "This molecule" not in verdict


def test_a_wait_on_populations_follows_a_field_through_its_coherences():
    """A field of 0.1 Hz on a line is as fast as relaxation, so neither rates nor dressed states would do."""
    plain = molecule({"C": spin("13C", "target", "9 s"), "H": spin("1H", "reset", "1 s")}, {"C H": "0.05 Hz"})
    spins = plain.with_terms(2 * np.pi * 0.1 * np.kron(np.eye(2), [[0, -0.5j], [0.5j, 0]]))
    model = PopulationModel(spin_system(spins))

    def run(time):
        return run_cycle(([], [model.wait(time)], []), model.start(), model.observable(["H"]), 1)

    value, (flow,) = run(2.0)
    assert value / model.system.scale == pytest.approx(simulate(spins, Sequence((Wait(2.0),))).final["H"], rel=0.003)
    assert value < 0.85 * run(0.0).value
    slope = (run(2.001).value - run(1.999).value) / 0.002
    assert np.vdot(flow.costate, model.velocity(2.0, flow)) == pytest.approx(slope, rel=1e-5)
