import numpy as np
import pytest
from support import random_pulse

from nmr_hbac.errors import InputError
from nmr_hbac.formats.manifest import PlannedExperiment, Row, Settings, ShapePower, load_manifest, manifest_text
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Wait

PULSE = random_pulse(["13C", "1H"], 1e-3, 500.0, 20)
ROWS = (
    Row("thermal", Sequence(rounds=0), 200.0),
    Row("round 3", Sequence((Wait(2.0), PULSE, Crush()), 3), 200.0, 3, {"C": 3.9}, {"C": (3.5, 4.3)}),
)
SETTINGS = Settings({"NS": 8, "PULPROG": "hbac"}, {"SPW 1": ShapePower(500.0, "P 1", "PLW 1")})
TEXT = manifest_text(
    [PlannedExperiment("hbac", "cooling", "", "13C", {"13C": 1.0}, ROWS, ("hbac", 0), 8, 2, 1.0, ("1H",), SETTINGS)]
)


def test_a_manifest_keeps_what_is_played(tmp_path):
    (tmp_path / "manifest.json").write_text(TEXT)
    (experiment,) = load_manifest(tmp_path / "manifest.json")
    wait, pulse, crush = experiment.rows[1].sequence.round
    assert (wait, crush, experiment.rows[1].sequence.rounds, experiment.settings) == (Wait(2.0), Crush(), 3, SETTINGS)
    assert experiment.rows[1].band == {"C": (3.5, 4.3)}
    np.testing.assert_allclose(pulse.shapes["1H"].field, PULSE.shapes["1H"].field, atol=1e-4)


@pytest.mark.parametrize("text", [TEXT[:-40], "[]", TEXT.replace('["hbac",0]', '["hbac",2]'), '{"format": 1}'])
def test_a_damaged_manifest_is_refused(text, tmp_path):
    (tmp_path / "manifest.json").write_text(text)
    with pytest.raises(InputError, match="no whole manifest"):
        load_manifest(tmp_path / "manifest.json")
