"""Fits to ENDOR lines that a full diagonalization, written here, gives."""

import numpy as np
import pytest
from scipy.constants import physical_constants
from scipy.spatial.transform import Rotation
from support import molecule, spin

import nmr_hbac as hbac
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.endor_table import load_lines
from nmr_hbac.formats.molecule_file import molecule_text

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

BOHR = physical_constants["Bohr magneton in Hz/T"][0] / 1e6
GAMMA = {"1H": 42.57748, "14N": 3.07771}
G = [2.002, 2.006, 2.009]
AXES, Q_AXES = (Rotation.from_rotvec(turn).as_matrix() for turn in ([0.3, -0.5, 0.2], [-0.4, 0.1, 0.6]))
A, A_KEY = np.array([-27.0, -56.0, -91.0]), "couplings.e-X.A"
DIRECTIONS = [(10, 0), (50, 20), (90, 100), (70, 160), (130, 60)]
NOISE = 0.01


def spin_vector(size):
    m = (size - 1) / 2 - np.arange(size)
    up = np.diag(np.sqrt(m[0] * (m[0] + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def true_lines(a, theta, phi, field=0.35, isotope="1H", q=(0, 0, 0)):
    """In MHz, from H = μB B·g·S − γ B·I + S·A·I + I·Q·I. Angles are in degrees."""
    size, (theta, phi) = 2 if isotope == "1H" else 3, np.radians([theta, phi])
    s = np.array([np.kron(part, np.eye(size)) for part in spin_vector(2)])
    i = np.array([np.kron(np.eye(2), part) for part in spin_vector(size)])
    b = field * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    h = np.tensordot(BOHR * b * G, s, 1) - GAMMA[isotope] * np.tensordot(b, i, 1)
    h += np.einsum("ab,aij,bjk", AXES.T @ np.diag(a) @ AXES, s, i)
    h += np.einsum("ab,aij,bjk", Q_AXES.T @ np.diag(q) @ Q_AXES, i, i)
    return np.diff(np.linalg.eigvalsh(h).reshape(2, size)).ravel()


def tensor(values, axes=AXES):
    return {"values": [f"{value} MHz" for value in values], "axes": axes.tolist()}


def radical(coupling, isotope="1H", **keys):
    """X is the nucleus that is measured. A 14N cannot be the target, so it gets a faintly coupled one."""
    spins = {"X": spin(isotope, "target" if isotope == "1H" else "scratch", **keys)}
    spins |= {"e": spin("e", "reset", g={"values": G})} | ({} if isotope == "1H" else {"C": spin("13C", "target")})
    couplings = {"e X": coupling} | ({} if isotope == "1H" else {"e C": {"A": "1 Hz"}})
    return molecule(spins, couplings, "0.35 T", "10 K", orientation={"theta": "50 deg", "phi": "20 deg"})


GUESS = radical({"A": tensor([-29, -53, -95])})


def pattern(path, lines, directions=DIRECTIONS, error=NOISE):
    rows = [f"X,{one},{t},{p},{error or ''}" for own, (t, p) in zip(lines, directions, strict=True) for one in own]
    path.write_text("\n".join(["spin,frequency (MHz),theta (deg),phi (deg),error", *rows]))
    return path


def found(result):
    """The values and their errors, in MHz."""
    return np.array([[one.value, one.error] for one in result.fitted.values()]).T / 1e6


def exact(a, directions=DIRECTIONS, **keys):
    return np.array([true_lines(a, *direction, **keys) for direction in directions])


@pytest.mark.parametrize("stated", [True, False])
def test_a_noisy_rotation_pattern_gives_the_tensor_and_its_errors(tmp_path, stated):
    """Against linear least squares on this file's own lines, whose errors are exact for Gaussian noise."""
    noise = np.random.default_rng(1).normal(0, NOISE, (5, 2))
    result = hbac.fit_endor(GUESS, pattern(tmp_path / "a.csv", exact(A) + noise, error=NOISE * stated), free=A_KEY)
    slopes = np.array([(exact(A + step) - exact(A - step)).ravel() / 0.02 for step in 0.01 * np.eye(3)]).T
    moves, (squares,), *_ = np.linalg.lstsq(slopes, noise.ravel(), rcond=None)
    # Seven spare lines: Student's t has the variance 7/5.
    variance = max(NOISE**2, squares / 7) if stated else squares / 5
    values, errors = found(result)
    assert list(result.fitted) == [f"{A_KEY}.values.{n}" for n in (1, 2, 3)]
    assert values == pytest.approx(A + moves, abs=2e-4)
    assert errors == pytest.approx(np.sqrt(variance * np.diag(np.linalg.inv(slopes.T @ slopes))), rel=0.01)
    assert result.residuals / 1e6 == pytest.approx(noise.ravel() - slopes @ moves, abs=2e-4)
    assert (result.misses, result.warnings, result.degrees_of_freedom) == (False, (), 7)


def test_the_molecules_own_lines_do_not_win_in_the_fit(cli, tmp_path):
    lines = [f"{line} MHz" for line in true_lines([-76.6] * 3, 50, 20)]
    (path := tmp_path / "own.toml").write_text(molecule_text(radical({"A": {"isotropic": "-26 G"}}, endor=lines)))
    result = cli("fit", path, "--free", A_KEY, "--out", tmp_path / "out", "--json").json
    # The lines have no error bars, so 10 kHz are assumed. Each of two lines moves by half of A.
    assert result["fitted"][A_KEY]["value"] == pytest.approx(-76.6e6, abs=100)
    assert result["fitted"][A_KEY]["error"] == pytest.approx(2e4 / np.sqrt(2), rel=0.01)
    assert "assumed to be known within 10 kHz" in result["warnings"][0]
    written = hbac.load_molecule(tmp_path / "out")
    assert written.couplings[0].A.values == pytest.approx([-76.6e6] * 3, abs=100)
    assert len(written.spins["X"].endor) == 2 and written.source.startswith("Fitted to its endor lines")
    assert (tmp_path / "out/fit.png").is_file()


def test_a_bare_a_and_b_follow_from_two_lines():
    lines = [f"{np.hypot(0.35 * GAMMA['1H'] + side * 2.0, 1.5)} ± 0.002 MHz" for side in (1, -1)]
    result = hbac.fit_endor(radical({"A": "3.5 MHz"}, endor=lines), free=[A_KEY, "couplings.e-X.B"])
    assert found(result)[0] == pytest.approx([4.0, 3.0], abs=1e-4)
    assert result.warnings == ("there are as many free values as lines, so nothing tests the model.",)


def test_a_quadrupole_tensor_keeps_its_trace(tmp_path):
    a, q = [81.0, 83.0, 114.0], [1.1, 1.5, -2.6]
    guess = radical({"A": tensor(a)}, "14N", quadrupole=tensor([1.2, 1.2, -2.4], Q_AXES))
    table = pattern(tmp_path / "n.csv", exact(a, DIRECTIONS[:3], isotope="14N", q=q), DIRECTIONS[:3])
    values, errors = found(hbac.fit_endor(guess, table, free="spins.X.quadrupole"))
    assert values == pytest.approx(q, abs=1e-4) and (errors < NOISE).all()
    values, _ = found(hbac.fit_endor(guess, table, free="spins.X.quadrupole.values.3"))
    assert values[1] == pytest.approx(values[2]) == -values[0] / 2


def test_a_free_angle_is_an_offset_of_every_row(tmp_path):
    directions = DIRECTIONS[2:4]
    table = pattern(tmp_path / "a.csv", exact(A, np.add(directions, [2, -3])), directions)
    result = hbac.fit_endor(radical({"A": tensor(A)}), table, free="orientation.theta,orientation.phi")
    assert np.degrees([one.value for one in result.fitted.values()]) == pytest.approx([52, 17], abs=1e-3)


def test_without_a_field_column_the_field_follows_the_bridge(tmp_path):
    def resonant(theta, phi):
        theta, phi = np.radians([theta, phi])
        direction = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
        return 34e3 / (BOHR * np.linalg.norm(G * direction))

    table = pattern(tmp_path / "q.csv", [true_lines(A, *one, resonant(*one)) for one in DIRECTIONS])
    result = hbac.fit_endor(radical({"A": tensor(A)}).with_values({"microwave_frequency": "34 GHz"}), table)
    assert result.rms < 10


def test_values_that_the_lines_leave_open_are_refused_or_flagged(tmp_path):
    with pytest.raises(InputError, match="3 values cannot be determined from 2 of the lines"):
        hbac.fit_endor(GUESS, pattern(tmp_path / "a.csv", exact(A, [(50, 20)]), [(50, 20)]), free=A_KEY)
    opposite = [(50, 20), (130, 200)]
    with pytest.warns(HbacWarning, match="the lines cannot determine"):
        result = hbac.fit_endor(GUESS, pattern(tmp_path / "a.csv", exact(A, opposite), opposite), free=A_KEY)
    assert np.isinf(found(result)[1]).all() and "doubtful fit" in result.molecule.assumed


@pytest.mark.parametrize("error", [NOISE, 0])
def test_a_stray_line_is_a_miss(cli, tmp_path, error):
    lines = exact(A, DIRECTIONS[2:])
    lines[1, 0] += 0.5
    (path := tmp_path / "guess.toml").write_text(molecule_text(radical({"A": tensor(A)})))
    run = cli("fit", path, pattern(tmp_path / "a.csv", lines, DIRECTIONS[2:], error), "--free", f"{A_KEY}.values.3")
    assert "not to be trusted" in run.out and "±" not in run.out
    assert "misses the lines, most of all that of X at 70 deg, 160 deg" in run.err


@pytest.mark.parametrize(
    "text",
    [
        "spin,frequency (MHz),error (kHz),theta (deg),field (G)\nX,43.252,10,30,3500",
        "My crystal\n\nNucleus;Freq/MHz;σ;θ [°];B0_mT;notes\nx;43,252;0,01;30;350;sharp\nX;;;40;350;not found",
        "spin\tfrequency\ttheta\tfield\n\tMHz\tdeg\tT\ntarget\t43.252 ± 0.01\t30\t0.35",
        ",spin,frequency,error,theta,field\n0,X,43252 kHz,10 kHz,30°,350 mT",
    ],
)
def test_a_table_is_read_in_many_spellings(tmp_path, text):
    (path := tmp_path / "lines.csv").write_text(text, encoding="utf-8")
    (line,) = load_lines(path, GUESS).lines
    assert line[:3] == ("X", 43.252e6, 1e4)
    assert dict(line.setting) == pytest.approx({"orientation.theta": np.pi / 6, "field": 0.35})


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("spin,frequency\nX,43.2", [], 'line 2: frequency has no unit. Add it to the title, as in "frequency (MHz)"'),
        ("spin,frequency (MHz),theta\nX,43.2,1.5", [], "theta has no unit"),
        ("spin,frequency (MHz),theta (deg)\nX,43.2,10\nX,13.1,", [], "line 3: theta is empty"),
        ("spin,frequency (MHz),angle\nX,43.2,10", [], 'column 3 is "angle"'),
        ("spin,frequency (MHz),field\nX,43.2,9.7 GHz", [], "GHz is not a unit for it"),
        ("spin,frequency (MHz)\ne,43.2", [], "e is no nucleus with a hyperfine coupling"),
        ("spin,frequency (MHz)\nX,43.2\nX,43.3\nX,13", [], "X has only 2 lines, but 3 are listed"),
        ("spin,frequency (MHz)\nX,43.2 ± 0.1\nX,13", [], "Give all or none"),
        ("round,X\n1,2.0", [], "fit MOLECULE SEQUENCE DATA"),
        ("spin,frequency (MHz)\nX,43.2", ["--free", "spins.X.T1"], "cannot be fitted to ENDOR lines"),
        ("spin,frequency (MHz)\nX,43.2", ["--free", "couplings.e-X.B"], "follows from the tensor A"),
        ("spin,frequency (MHz)\nX,43.2", ["--diagnose"], "--diagnose is for a build-up"),
    ],
)
def test_bad_input_names_its_cause(cli, tmp_path, text, arguments, message):
    (path := tmp_path / "guess.toml").write_text(molecule_text(GUESS))
    (table := tmp_path / "lines.csv").write_text(text, encoding="utf-8")
    run = cli("fit", path, table, *arguments)
    assert run.status == 2 and message in run.err


def test_a_fit_without_lines_says_what_it_needs(cli, tmp_path):
    assert "DATA is missing" in cli("fit", "trichloroethylene", "three-qubit").err
    assert "there are no endor lines" in cli("fit", "malonyl", "--free", "couplings.e-H.A").err
    with pytest.raises(InputError, match="its bare A holds for one only"):
        hbac.fit_endor(radical({"A": "-50 MHz"}), pattern(tmp_path / "a.csv", exact(A)))
