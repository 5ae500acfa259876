"""Fits to an electron's `echo` and `counts`. The data are closed forms."""

import numpy as np
import pytest
from console_support import folder
from electron_support import bridge, line_pulse, radical, rf_pulse

import nmr_hbac as hbac
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.data_file import load_data
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Repolarize, Swap, Wait

RADICAL = radical({"C": ("13C", "target", "60 MHz")}, T1="500 ms", T2="1 ms")


def table(path, column, values):
    lines = [f"{number or 'thermal'},{value:.5f},0.004" for number, value in enumerate(values)]
    path.write_text("\n".join([f"round,{column},error", *lines]))
    return path


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
def test_the_electrons_t1_from_echoes(cli, tmp_path):
    """The three pulses swap the spins. The true T1 is 300 ms, and the design's 500 ms."""
    swap = rf_pulse(RADICAL, "13C", "01", "11", 16e-6), Wait(6e-6), line_pulse(RADICAL, "1"), Wait(6e-6)
    design = folder(tmp_path / "run", RADICAL, Sequence((Wait(0.2), *swap, swap[0])), bridge("13C"))
    kept, (target, electron), polarizations = np.exp(-2 / 3), (0.0, 1.0), [0.0]
    for _ in range(6):
        target, electron = 1 + (electron - 1) * kept, target
        polarizations.append(target)
    sign = np.sign(hbac.export(design, "awg").readout["slope"])
    data = table(tmp_path / "echo.csv", "Echo", sign * np.array(polarizations) / 2)
    run = cli(
        "fit",
        design / "molecule.toml",
        design / "sequence.toml",
        data,
        "--free=spins.e.T1",
        "--out",
        tmp_path / "fit",
        "--json",
    )
    assert run.json["fitted"]["spins.e.T1"]["value"] == pytest.approx(0.3, rel=0.03)
    assert not run.json["misses"]
    assert [point["round"] for point in run.json["points"]] == list(range(7))


def test_a_pumps_polarization_from_counts_without_a_package(tmp_path):
    """A perfect swap gives the target the pump's p. The selective pulse then leaves (1 + p²)/2 of the centres dark."""
    lit = radical(
        {"C": ("13C", "target", "6 MHz")}, pump={"method": "optical", "duration": "3 us", "polarization": 0.9}
    )
    console = Spectrometer.from_dict({"channels": {"13C": {"max_rf": "50 kHz"}}, "optics": {"window": "200 ns"}})
    dark = np.array([0.5, *[(1 + 0.7**2) / 2] * 3])
    data = table(tmp_path / "counts.csv", "counts", (1 - 0.3 * dark) / (1 - 0.3 * (1 - 0.7) / 2))
    sequence = Sequence((Repolarize(), Swap(("C", "e"))))
    with pytest.warns(HbacWarning, match="assumed optics.contrast"):
        result = hbac.fit(lit, sequence, data, free="spins.e.pump.polarization", spectrometer=console)
    assert result.molecule.spins["e"].pump.polarization == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("round,counts\n1,0.8\n2,0.7\n", "the readout of .* gives echo"),
        ("round,echo\n1,5200\n2,6100\n", "over that of hbac_echo"),
        ("round,echo,C\n1,0.4,300\n2,0.5,400\n", "echo has a unit of its own"),
    ],
)
def test_a_signal_in_another_form_is_refused(tmp_path, text, message):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        hbac.fit(RADICAL, Sequence((Wait(0.03), Swap(("C", "e")))), tmp_path / "data.csv", spectrometer=bridge("13C"))


def test_a_molecule_without_an_electron_has_no_echo(tmp_path):
    with pytest.raises(InputError, match="not a spin of"):
        load_data(table(tmp_path / "data.csv", "echo", [0, 1]), hbac.load_molecule("chloroform"))
