import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from oracle import spin_matrices
from scipy.linalg import expm
from support import REFERENCE

from nmr_hbac.design.single_pulse import design_pulse
from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.model.interactions import embedded
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.hamiltonian import hamiltonian

TCE = load_molecule("trichloroethylene")
CHLOROFORM = load_molecule("chloroform")
SHARP = Spectrometer.from_dict({"channels": {"1H": {"max_rf": "2.5 kHz"}, "13C": {"max_rf": "1 kHz"}}})
SWAP = "swap:target,reset"


def propagator(folder, spins, b1=1.0):
    """Of the written files, by one matrix exponential for each slice."""
    sequence = load_sequence(folder, spins)
    (pulse,) = sequence.round
    drift, total = hamiltonian(spins, sequence.carriers(spins)).full(), np.eye(spins.dimension)
    sites = {isotope: spins.sites_of(*spins.with_isotope(isotope)) for isotope in pulse.shapes}
    x, y = (
        [sum(2 * np.pi * b1 * embedded(spins.dims, {site: one}) for site in sites[i]) for i in pulse.shapes]
        for one in spin_matrices(0.5)[:2]
    )
    fields = np.array([drive.field for drive in pulse.shapes.values()]).T
    for field in fields:
        drive = np.tensordot(field.real, x, 1) + np.tensordot(field.imag, y, 1)
        total = expm(-1j * (drift + drive) * pulse.duration / len(fields)) @ total
    return total


def test_reported_fidelity_is_that_of_the_files_and_holds_over_the_spreads(cli, tmp_path):
    options = "--gate", "compress:C1,C2,H", "--duration", "15ms", "--iterations", 500, "--out", tmp_path / "p"
    said = cli("pulse", "trichloroethylene", *options, "--json").json
    landing = [
        np.abs(propagator(tmp_path / "p", TCE, b1)[[0, 1, 2, 4, 3, 5, 6, 7], range(8)]) ** 2 for b1 in (1, 0.95, 1.05)
    ]
    assert said["fidelity"] == pytest.approx(landing[0].mean(), abs=1e-9)
    assert 0.99 < said["worst"] <= np.mean(landing, axis=1).min() + 1e-9
    assert said["evaluations"] >= 500
    assert said["duration"] == 0.015
    assert (tmp_path / "p/figures/pulses.png").is_file()


def test_each_channel_keeps_its_own_limit_and_its_shape_is_smooth(tmp_path):
    result = design_pulse(CHLOROFORM, SWAP, 6e-3, tmp_path / "p", spectrometer=SHARP, slices=200)
    assert result.fidelity > 0.9999
    assert result.stopped == "goal reached"
    for isotope, drive in result.pulse.shapes.items():
        assert len(drive.field) == 200
        assert np.abs(drive.field).max() <= SHARP.channel(isotope).max_rf
        assert np.abs(drive.field[[0, -1]]).max() < 0.05 * drive.peak
        assert np.abs(np.diff(drive.field)).max() < 0.4 * drive.peak


def test_full_gate_gets_the_phases_too(tmp_path):
    result = design_pulse(CHLOROFORM, SWAP, 9e-3, tmp_path / "p", spectrometer=SHARP, objective="gate")
    overlap = abs(propagator(tmp_path / "p", CHLOROFORM)[[0, 2, 1, 3]].trace()) ** 2 / 16
    assert result.score == pytest.approx(overlap, abs=1e-9)
    assert overlap > 0.999


def test_state_to_state_compression_reaches_one_and_a_half_at_tiny_polarization(tmp_path):
    alike = TCE.with_values({f"spins.{name}.polarization": 1e-5 for name in TCE.spins})
    alike = alike.with_values({f"spins.{name}.{key}": "1000 s" for name in TCE.spins for key in ("T1", "T2")})
    result = design_pulse(alike, "compress:C1,C2,H", 0.014, tmp_path / "p", spectrometer=SHARP, objective="state")
    assert simulate(alike, result.sequence).gain == pytest.approx(1.5, abs=0.01)


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
def test_a_seed_repeats_whatever_the_threads_and_an_earlier_pulse_is_continued(tmp_path, monkeypatch):
    def run(name, **options):
        return design_pulse(TCE, "swap:C2,H", 8e-3, tmp_path / name, iterations=45, **options)

    first = run("a", seed=3)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert (run("b", seed=3).pulse.shapes["1H"].field == first.pulse.shapes["1H"].field).all()
    assert run("c", seed=4).fidelity != first.fidelity
    assert 1 - run("d", earlier=first.pulse).worst < 0.7 * (1 - first.worst)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_keeps_the_best_pulse_so_far(tmp_path):
    options = ["--gate", "swap:C2,H", "--duration", "8ms", "--iterations", "10000000", "--goal", "1", "--json"]
    command = [sys.executable, "-m", "nmr_hbac", "pulse", "trichloroethylene", *options, "--out", tmp_path / "p"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if b"members" in line)
        process.send_signal(signal.SIGINT)
        said = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, said["stopped"]) == (130, "interrupted")
    assert np.mean(np.abs(propagator(tmp_path / "p", TCE)[[0, 2, 1, 3, 4, 6, 5, 7], range(8)]) ** 2) > 0.98


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("trichloroethylene", ["--gate", "swap:C2,Q"], "not a spin"),
        ("trichloroethylene", ["--gate", "swop:C2,H"], "Did you mean swap"),
        ("trichloroethylene", ["--gate", "two_sort", "--duration", "13"], "no unit"),
        ("trichloroethylene", ["--gate", "two_sort", "--duration", "0s"], "above zero"),
        ("trichloroethylene", ["--gate", "two_sort", "--duration", "13s"], "Check the unit"),
        ("trichloroethylene", ["--gate", "two_sort", "--slices", "100000000"], "max_slices"),
        ("trichloroethylene", ["--gate", "two_sort", "--starts", "0"], "starts"),
        ("glycine", ["--gate", "permute:1,0," + ",".join(map(str, range(2, 16)))], "equivalent"),
        (REFERENCE / "deuterium.toml", ["--gate", "swap:C,D"], "differ in spin"),
    ],
)
def test_bad_requests_are_refused(cli, tmp_path, source, options, cause):
    run = cli("pulse", source, "--duration", "13ms", *options, "--out", tmp_path / "p")
    assert (run.status, cause in run.err) == (2, True), run.err
    assert not list(tmp_path.iterdir())
