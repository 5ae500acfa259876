import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from support import random_pulse

from nmr_hbac.design.single_pulse import PulseDesign
from nmr_hbac.errors import InputError
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Drive, Pulse, Refresh, Repolarize, Rotate, Step, Swap, TwoSort, Wait
from nmr_hbac.report.echo import sequence_sections
from nmr_hbac.report.figures import write_prediction_figures, write_pulse_figures
from nmr_hbac.report.pulse_plots import pulses_plot, sequence_plot

TEN = [random_pulse(["13C", "1H"], 0.01234 * (seed + 1), 5e3, 50, seed) for seed in range(10)]
RADIO = Pulse(15e-6, {"14N": Drive(np.ones(16), 33e3, frequency=4.321e6)}, "rf")
CASES = {
    "long": ("crotonic-acid", Sequence([step for pulse in TEN for step in (Wait(12.345), pulse, Crush())], 12345)),
    "endor": ("nv-centre", Sequence([Repolarize(), random_pulse(["e"], 84e-8, 25e6, 40), RADIO, Wait(113.4e-6)], 9)),
    "gates": ("chloroform", Sequence([Refresh(), TwoSort()], 2, [Swap(("C", "H"))], [Rotate("13C", np.pi / 2)])),
    "endless": ("chloroform", Sequence([Wait(1.0), Crush()] * 500)),
}


@pytest.mark.parametrize("case", CASES)
def test_no_label_of_a_diagram_overlaps_another_or_the_edge(case):
    molecule, sequence = load_molecule(CASES[case][0]), CASES[case][1]
    plot = sequence_plot(sequence, molecule)
    renderer = FigureCanvasAgg(plot.figure).get_renderer()
    boxes = [text.get_window_extent(renderer) for text in plot.figure.axes[0].texts]
    assert all(plot.figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    times = [row[-1] * (sequence.rounds if row[0] == "round" else 1) for row in plot.rows]
    assert sum(times) == pytest.approx(sequence.duration(molecule))


def test_a_diagram_names_lanes_and_times_and_says_what_it_leaves_out():
    def texts(case):
        plot = sequence_plot(CASES[case][1], load_molecule(CASES[case][0]))
        return {text.get_text() for text in plot.figure.axes[0].texts}

    assert texts("endor") >= {"e", "14N", "pump", "3 µs", "840 ns", "15 µs", "113.4 µs", "× 9", "P2: rf"}
    assert "… 880 more steps" in texts("endless")


def test_each_pulse_has_a_panel_and_an_rf_pulse_its_frequency():
    assert len(pulses_plot(CASES["long"][1]).figure.axes) == 10
    assert pulses_plot(CASES["endor"][1]).figure.axes[1].get_title("left") == "P2: rf, at 4.321 MHz"
    with pytest.raises(InputError, match="no shaped pulse"):
        pulses_plot(CASES["gates"][1])


def test_a_spike_in_a_long_shape_is_still_drawn():
    waveform = np.zeros(20_000)
    waveform[[777, 12_345]] = 1, -0.5
    in_phase = pulses_plot(Sequence([Pulse(1.0, {"1H": Drive(waveform, 1e3)})])).figure.axes[0].lines[0].get_ydata()
    assert len(in_phase) < 5000 and (in_phase.min(), in_phase.max()) == (-0.5, 1)


def test_a_prediction_and_a_pulse_get_their_figures(small_design, tmp_path):
    write_prediction_figures(small_design.prediction, tmp_path / "predicted")
    write_pulse_figures(
        PulseDesign(Sequence(TEN[:1]), 1, 1, 1, 1, "goal reached", molecule=None, aim=None, relaxation=False),
        tmp_path / "pulse",
    )
    for folder, names in (("predicted", ["rounds", "sequence", "spectra"]), ("pulse", ["pulses"])):
        written = {path.name for path in (tmp_path / folder / "figures").iterdir()}
        assert written == {f"{name}.{kind}" for name in names for kind in ("png", "pdf", "csv")}


@dataclass(frozen=True)
class SpinLock(Step):
    """A kind of step that the report has never heard of."""

    duration: float
    shaped: bool = False

    @property
    def drives(self):
        return {"1H": Drive(np.ones(4), 2e3)} if self.shaped else {}


def test_a_new_kind_of_step_is_drawn_and_listed():
    molecule = load_molecule("chloroform")
    sequence = Sequence([SpinLock(0.02), SpinLock(0.01, shaped=True), random_pulse(["13C"], 0.01, 5e3, 50)])
    axes = sequence_plot(sequence, molecule).figure.axes[0]
    assert {text.get_text() for text in axes.texts} >= {"13C", "1H", "spin-lock 20 ms", "spin-lock 10 ms"}
    assert len(axes.collections[-1].get_paths()) == 4  # the three steps, and the pulse's key
    assert sequence_sections(sequence, molecule)[1].rows[:2] == [
        ["round[1]", "spin-lock 20 ms", ""],
        ["round[2]", "spin-lock 10 ms", "1H: 4 slices, up to 2 kHz"],
    ]
