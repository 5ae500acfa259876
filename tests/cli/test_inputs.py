import json
import math
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from support import REFERENCE

from nmr_hbac.formats.library import shipped
from nmr_hbac.formats.molecule_file import load_molecule, molecule_text
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spins import Coupling, Pump, Spin
from nmr_hbac.model.tensors import Orientation

TCE = REFERENCE / "trichloroethylene.toml"


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_starting_files_run_as_they_stand(cli, here):
    assert cli("init", "--json").json == {"kind": "molecule", "file": "molecule.toml"}
    assert cli("init", "sequence", "--json").json == {"kind": "sequence", "file": "sequence.toml"}
    assert cli("init", "my probe", "--kind", "Spectrometer", "--json").json["file"] == "my probe.toml"
    echo = cli("check", "sequence.toml", "my probe.toml", "molecule.toml", "--json").json
    assert echo["sequence"]["round"][1] == "swap C2,H"
    assert echo["spectrometer"]["channels"]["13C"]["max_rf"] == "5 kHz"
    assert cli("simulate", "molecule.toml", "sequence.toml", "--json").json["gain"] > 4


def test_the_commented_keys_work_too(cli, here):
    for kind in ("molecule", "spectrometer", "sequence"):
        cli("init", kind)
        lines = (here / f"{kind}.toml").read_text(encoding="utf-8").split("\n")
        wanted = ("# T2star =", "# gradients =", "# phase_sense =", "# p90", "  # { ")
        lines = [line.replace("# ", "", 1) if line.startswith(wanted) else line for line in lines]
        (here / f"{kind}.toml").write_text("\n".join(lines), encoding="utf-8")
    (here / "shapes").mkdir()
    (here / "shapes/mine").write_bytes((REFERENCE / "cases/selective_13C").read_bytes())
    assert len(cli("check", ".", "--json").json["sequence"]["after"]) == 6


def test_init_keeps_a_users_file(cli, here):
    (here / "molecule.toml").write_text("mine")
    assert (cli("init").status, (here / "molecule.toml").read_text()) == (2, "mine")
    assert "Did you mean sequence?" in cli("init", "--kind", "sequense").err
    assert cli("init", "--force").status == 0


def test_the_spectrum_is_that_of_the_closed_form(cli, here):
    spins = "".join(
        f'[spins.{name}]\nisotope = "1H"\nrole = "{role}"\nshift = "{shift} Hz"\nT1 = "1 s"\n'
        for name, role, shift in (("A", "target", 120), ("B", "reset", 80))
    )
    couplings = '[[couplings]]\nspins = ["A", "B"]\nJ = "30 Hz"'
    (here / "ab.toml").write_text(f'field = "9.4 T"\ntemperature = "300 K"\n{spins}{couplings}')
    lines = cli("check", "ab.toml", "--json", "--plot", "ab.png").json["spectrum"]
    assert [line["shift"] for line in lines] == pytest.approx([60, 90, 110, 140], abs=1e-4)
    assert lines[0]["intensity"] / lines[1]["intensity"] == pytest.approx((50 - 30) / (50 + 30), rel=1e-3)
    assert (here / "ab.png").read_bytes().startswith(b"\x89PNG")
    assert ["1H", "B", "0.1499", "60.00", "0.250"] in [line.split() for line in cli("check", "ab.toml").out.split("\n")]
    assert "--force" in cli("check", "ab.toml", "--plot", "ab.png").err


@pytest.mark.parametrize("name", [*shipped("molecule"), *shipped("spectrometer")])
def test_the_library_checks(cli, name):
    assert cli("check", name).out.endswith("No errors found.\n")


def test_the_errors_of_all_files_come_at_once(cli, here):
    (here / "probe.toml").write_text("[channels.1H]\nmax_rf = 5")
    (here / "steps.toml").write_text('round = [{ swap = ["C2", "X"] }]')
    run = cli("check", TCE, "probe.toml", "steps.toml", "--json")
    assert (run.status, run.out) == (2, "")
    assert [line.split(":")[0] for line in run.err.splitlines()] == ["probe.toml", "steps.toml"]
    assert "check MOLECULE SEQUENCE" in cli("check", "steps.toml").err
    assert "a second molecule" in cli("check", TCE, "malonyl").err


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("T2 =", "TT2 =", "Did you mean T2?"),
        ('"43 s"', '"43"', "no unit"),
        ('"1H"', '"1X"', "not a known isotope"),
        ('"C1", "C2"', '"C1", "C3"', "not a spin"),
        ('"1.1 s"', '"90 s"', "cannot exceed"),
        ('"target"', '"scratch"', "no target"),
        ('"reset"', '"scratch"', "no reset"),
        ('"reset"', '"reset"\ncount = 20', "past the limit of 256"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(cli, here, old, new, cause):
    (here / "m.toml").write_text(TCE.read_text().replace(old, new, 1))
    for run in (cli("check", "m.toml"), cli("simulate", "m.toml", REFERENCE / "cases/ppa.toml", "--json")):
        assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
        assert cause in run.err


def test_an_ascii_locale_and_a_folder_with_accents(cli, here):
    folder = here / "expérience 1"
    folder.mkdir()
    text = TCE.read_text().replace('name = "trichloroethylene"', "").replace('"298 K"', '"24,85 °C"')
    (folder / "éthylène.toml").write_text(text, encoding="utf-8")
    locale = os.environ | {"LANG": "C", "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "nmr_hbac", "limit", folder / "éthylène.toml"]
    done = subprocess.run([*command, "--json"], env=locale, capture_output=True, timeout=60, check=True)
    assert json.loads(done.stdout) == cli("limit", TCE, "--json").json | {"molecule": "éthylène"}
    command[3] = "check"
    assert b"No errors" in subprocess.run(command, env=locale, capture_output=True, timeout=120, check=True).stdout


def test_reading_a_molecule_loads_no_heavy_library():
    code = (
        "import sys, nmr_hbac.cli, nmr_hbac.formats.molecule_file as m; m.load_molecule('malonyl'); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "qutip", "numba", "matplotlib"} & set(loaded)


def test_the_examples_in_the_manual_run(cli, here):
    page = (REFERENCE.parents[1] / "docs/files.md").read_text(encoding="utf-8")
    for name, text in zip(("m.toml", "s.toml"), re.findall(r"```toml\n(.*?)```", page, re.DOTALL), strict=True):
        (here / name).write_text(text, encoding="utf-8")
    assert cli("simulate", "m.toml", "s.toml", "--json").json["gain"] > 3
    for table in (Molecule, Spin, Coupling, Pump, Orientation):
        assert not [key for key in table.model_fields if not re.search(rf"[`.\[]{key}[`.\]]", page)]


def test_a_long_run_lists_every_round(cli):
    run = cli("simulate", TCE, REFERENCE / "cases/swap-compress.toml", "--rounds", 30_000, "--json").json
    assert len(run["rounds"]) == 30_000
    assert math.isclose(run["rounds"][-1]["C1"], run["steady_state"]["C1"], rel_tol=1e-6)


def test_check_says_that_a_molecule_has_terms_of_its_own(cli, tmp_path):
    plain, flip = load_molecule("chloroform"), np.kron(np.eye(2), [[0, 1], [1, 0]])
    own = plain.with_terms(hamiltonian=10 * flip, collapse_operators=[0.1 * flip])
    (tmp_path / "own.toml").write_text(molecule_text(own), encoding="utf-8")
    row = r"own terms +a Hamiltonian and 1 collapse operator; they fix the 1H carrier at [\d.]+ ppm"
    assert re.search(row, cli("check", tmp_path / "own.toml").out)
    assert "own terms" not in cli("check", "chloroform").out


def test_a_prediction_imports_qutip_only_for_its_state():
    code = (
        "import sys, nmr_hbac as hbac; result = hbac.predict('chloroform'); result.to_dict(); "
        "print('qutip' in sys.modules, type(result.simulation.state).__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False", "Qobj"]
