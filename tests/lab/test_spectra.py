"""Processing raw data, against the lines from which the folders were written."""

import numpy as np
import pytest
from raw_folders import Line, multiplet, write_folder

from nmr_hbac.errors import InputError
from nmr_hbac.formats.bruker_data import read_experiment
from nmr_hbac.lab.lines import find_multiplets
from nmr_hbac.lab.spectra import process

FIRST, SECOND = np.array([1, 2, 4.0]), np.array([1, -0.5, 0.3])
CARBONS = multiplet(124.1, FIRST, [103, 9], 0.4, 125.76) + multiplet(117.5, SECOND, [103, 200], 0.6, 125.76)
RANGES = [(123.4, 124.8), (119, 116)]


@pytest.mark.parametrize(
    "options",
    [
        {"phase": 200, "first_order": 120, "scans": 8, "gain": 57},
        {"phase": 90, "first_order": -60, "points": 1500, "width": 2500, "floats": True, "big_endian": True},
        {"phase": 311, "group_delay": 0, "nc": -7, "points": 9000},
        {"phase": 17, "group_delay": 61.020833, "parameters": {"GRPDLY": -1, "DSPFVS": 10, "DECIM": 24}},
    ],
)
def test_integrals_are_the_amplitudes_however_they_were_recorded(tmp_path, options):
    spectra = process(read_experiment(write_folder(tmp_path, CARBONS, nucleus="13C", noise=1e-3, **options)))
    assert spectra.phase.zero == pytest.approx(options["phase"], abs=1)
    assert spectra.integrals(RANGES).values / 1e6 == pytest.approx(np.array([FIRST, SECOND]).T, rel=0.01, abs=2e-3)


def test_errors_are_the_scatter_of_the_integrals(tmp_path):
    folder = write_folder(tmp_path, [Line(2, np.ones(200), 3)], noise=0.05, points=512, width=500, phase=40)
    values, errors = process(read_experiment(folder)).integrals([(1.95, 2.05)])
    assert values.std() == pytest.approx(errors.mean(), rel=0.15)


def test_the_sign_follows_the_named_row(tmp_path):
    experiment = read_experiment(write_folder(tmp_path, [Line(2, [-3, 1])], phase=123))
    assert np.sign(process(experiment).integrals([(1.9, 2.1)]).values[:, 0]).tolist() == [1, -1]
    assert np.sign(process(experiment, positive_row=1).integrals([(1.9, 2.1)]).values[:, 0]).tolist() == [-1, 1]
    with pytest.raises(InputError, match="outside the spectrum"):
        process(experiment).integrals([(100, 101)])


@pytest.mark.parametrize("noise", [0, 0.02])
def test_multiplets_are_found_and_neighbours_that_differ_stay_apart(tmp_path, noise):
    lines = [*multiplet(3, FIRST, [7, 7]), Line(1, FIRST), Line(1.024, FIRST[::-1]), Line(5, FIRST, 40)]
    found = find_multiplets(process(read_experiment(write_folder(tmp_path, lines, noise=noise, phase=77))))
    assert [len(line.peaks) for line in found] == [1, 1, 3, 1]
    assert [line.shift for line in found] == pytest.approx([1, 1.024, 3, 5], abs=0.008)
