"""Raw Bruker folders, whole and damaged."""

import numpy as np
import pytest
from raw_folders import Line, write_fids, write_folder

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.bruker_data import read_experiment, read_header
from nmr_hbac.formats.bruker_lists import read_list

LINES = [Line(2, [1, 2, 3])]


@pytest.mark.parametrize("options", [{}, {"big_endian": True}, {"floats": True}, {"floats": True, "big_endian": True}])
def test_the_numbers_come_back_without_their_padding(tmp_path, options):
    fids = np.random.default_rng(0).normal(size=(3, 200)).view(complex)
    write_fids(tmp_path, fids, nucleus="1H", carrier=4, width=1000, group_delay=0, scans=4, gain=2, **options)
    assert read_experiment(tmp_path).fids[:, 1:] == pytest.approx(8e6 * fids[:, 1:], abs=1)


def test_parameters_go_by_topspins_names(tmp_path):
    extra = {"D 1": 2.5, "SPNAM 2": "my shape", "SPNAM3": "old"}
    header = read_header(write_folder(tmp_path, LINES, carrier=4, reference=500.1305, parameters=extra) / "acqus")
    names = ["D 1", "SPNAM 2", "NS", "D 99", "SPW 1"]
    assert [header.parameters.get(name) for name in names] == [2.5, "my shape", 1, None, None]
    assert header.carrier == pytest.approx(4 * 500.13 - 500)


def test_few_parameters_are_needed(tmp_path):
    unneeded = ["AQ_mod", "BYTORDA", "DTYPA", "BF1", "SW", "DECIM", "DSPFVS", "NS", "RG", "NUC1", "PULPROG", "PARMODE"]
    write_folder(tmp_path, LINES, carrier=4, points=300, parameters=dict.fromkeys(unneeded))
    (tmp_path / "acqu2s").unlink()
    experiment = read_experiment(tmp_path)
    assert experiment.fids.shape == (3, 300) and experiment.ppm(np.zeros(1)) == pytest.approx(4)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("ser", lambda data: data[:-1001], "ser: this file is truncated"),
        ("ser", lambda data: data[: len(data) // 3], "ser: this file is truncated"),
        ("ser", lambda data: data * 2, "more data than the parameters announce"),
        ("ser", lambda data: bytes(len(data)), "only zeros"),
        ("ser", None, "no ser and no fid"),
        ("acqus", None, "no acqus here"),
        ("acqus", lambda data: data[:150], "is missing"),
        ("acqus", lambda data: data.replace(b"NS= 1", b"NS= many"), "NS is not a finite number"),
    ],
)
def test_damage_is_named(tmp_path, name, change, message):
    path = write_folder(tmp_path, LINES) / name
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(InputError, match=message):
        read_experiment(tmp_path)


def test_a_stopped_experiment_keeps_its_recorded_rows(tmp_path):
    with pytest.warns(HbacWarning, match="only 2 of its 4 rows"):
        assert len(read_experiment(write_folder(tmp_path, [Line(2, [1, 2, 0, 0])])).fids) == 2


def test_lists_mix_units(tmp_path):
    path = tmp_path / "list"
    path.write_text("10s\r\n 2.5 \r\n\r\n20m ; short\r\n5u\r\n1e-1\r\n3 µs", encoding="utf-16")
    assert read_list(path, "vdlist") == pytest.approx([10, 2.5, 0.02, 5e-6, 0.1, 3e-6])
    path.write_text("2\n4u\n1m\n")
    assert read_list(path, "vplist") == pytest.approx([2e-6, 4e-6, 1e-3])
    for text, kind in [("1\n0,5\n", "vdlist"), ("1\n-2\n", "vdlist"), ("1\n2.5\n", "vclist"), ("1\n2s\n", "vclist")]:
        path.write_text(text)
        with pytest.raises(InputError, match="line 2: cannot read"):
            read_list(path, kind)
