"""The band that error bars put on a prediction."""

import math

import numpy as np
import pytest
from support import REFERENCE, molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.dynamics.uncertainty import band
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Drive, Pulse, Rotate, Wait
from nmr_hbac.model.units import Shift
from nmr_hbac.report.cooling_plots import rounds_plot

RECOVERY = Sequence((Wait(5.0),), rounds=4, before=(Rotate("13C", math.pi),), after=(Wait(5.0),))
TIMES = 5.0 * np.arange(1, 6)


def carbon(T1="10 s", temperature="298 K", **keys):
    spins = {"C": spin("13C", "target", T1, **keys), "H": spin("1H", "reset")}
    return molecule(spins, {"C H": "0.001 Hz"}, temperature=temperature)


def test_no_error_bars_give_no_band():
    assert band(carbon(), RECOVERY) is None


def test_independent_errors_add_in_quadrature():
    system = carbon("10 ± 0.1 s", "298 ± 3 K")
    from_t1, from_heat = 2 * TIMES / 100 * np.exp(-TIMES / 10) * 0.1, (1 - 2 * np.exp(-TIMES / 10)) * 3 / 298
    assert band(system, RECOVERY) / system.thermal["C"] == pytest.approx(np.hypot(from_t1, from_heat), rel=1e-3)


def test_a_value_at_an_optimum_counts_in_second_order():
    # A π pulse at ν₁ leaves −1 + 2 (δ/ν₁)², whose standard deviation is 2√2 (σ/ν₁)².
    system = carbon("inf s", shift="0 ± 5 Hz")
    pulse = Pulse(5e-3, {"13C": Drive(np.ones(1), 100.0, Shift())})
    assert band(system, Sequence((pulse,)))[-1] / system.thermal["C"] == pytest.approx(8**0.5 * 0.05**2, rel=0.01)


def test_a_side_that_is_not_physical_is_left_out():
    system = carbon("10 ± 0.1 s", T2="20 s")
    expected = 2 * TIMES / 100 * np.exp(-TIMES / 10) * 0.1
    assert band(system, RECOVERY) / system.thermal["C"] == pytest.approx(expected, rel=0.01)
    assert np.isfinite(band(carbon("10 ± 30 s"), RECOVERY)).all()


def test_simulate_shows_the_band(cli, tmp_path):
    plain, sequence = REFERENCE / "trichloroethylene.toml", REFERENCE / "cases/swap-compress.toml"
    (tmp_path / "m.toml").write_text(plain.read_text().replace('"43 s"', '"43 ± 4 s"'), encoding="utf-8")
    widths = cli("simulate", tmp_path / "m.toml", sequence, "--json").json["band"]
    assert len(widths["rounds"]) == 7 and widths["reached"] == pytest.approx(widths["rounds"][-1])
    run = cli("simulate", tmp_path / "m.toml", sequence, "--plot", tmp_path / "p.svg")
    assert f"± {widths['reached']:.1e}" in run.out
    assert "error bars" in (tmp_path / "p.svg").read_text(encoding="utf-8")
    assert cli("simulate", plain, sequence, "--json").json["band"] is None


@pytest.mark.parametrize("rounds", [0, 1, 100_000])
def test_the_plot_of_any_number_of_rounds(rounds):
    result = simulate(carbon(), Sequence((Wait(1.0),), rounds=rounds))
    plot = rounds_plot(result, band=np.full(rounds + 1, 1e-7), bounds={"$a_$": 2e-5})
    assert plot.header == ["round", "C", "H", "C error"]
    assert len(plot.rows) <= 2000 and [row[0] for row in plot.rows[-1:]] == [rounds][:rounds]
    assert plot.render("png").startswith(b"\x89PNG")
