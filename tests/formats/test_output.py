import errno
import json
import math
import os

import numpy as np
import pytest

from nmr_hbac.errors import InputError
from nmr_hbac.formats.output import Records, csv_text, json_chunks, json_text, write_file
from nmr_hbac.formats.populations import parse_populations


def fill_the_disk(monkeypatch, after=0):
    writes = iter(range(after))

    def fsync(_):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch, cli):
    (tmp_path / "m.toml").write_text("old")
    fill_the_disk(monkeypatch)
    run = cli("init", tmp_path / "m.toml", "--force")
    assert (run.status, run.err) == (1, f"{tmp_path / 'm.toml'}: No space left on device.\n")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("m.toml", "old")]


def test_a_folder_is_no_file(tmp_path):
    with pytest.raises(InputError, match="not an ordinary file"):
        write_file(tmp_path, "text")


def test_json_is_strict(tmp_path):
    data = {
        "a": np.array([1.5, math.nan]),
        "b": {"c": math.inf, "d": [], "e": {}, 2: np.int64(3)},
        'é"': [{"p": tmp_path}],
    }
    expected = {"a": [1.5, None], "b": {"c": None, "d": [], "e": {}, "2": 3}, 'é"': [{"p": str(tmp_path)}]}
    assert json.loads(json_text(data)) == expected


@pytest.mark.parametrize("count", [0, 1, 10_000, 25_001])
def test_records_are_written_exactly_and_in_small_pieces(count):
    first, second = np.random.default_rng(0).random(count).round(1) / 3, np.zeros(count)
    second[-1:] = math.nan
    chunks = list(json_chunks({"rounds": Records({'5 % "C"': first, "H": second})}))
    expected = [{'5 % "C"': a, "H": None if b else 0.0} for a, b in zip(first, second, strict=True)]
    assert json.loads("".join(chunks)) == {"rounds": expected}
    assert max(map(len, chunks)) < 1e6


def test_text_in_a_csv_stays_text():
    assert csv_text(["=x", "n"], [["@a, b", -1.5], [None, math.nan]]) == "'=x,n\n\"'@a, b\",-1.5\n,\n"


@pytest.mark.parametrize("text", ["0.25,0.75", "0,25; 0,75", "[1/4, 3/4]", "0.25\n\n7.5e−1"])
def test_populations_as_typed(text):
    assert parse_populations(text) == [0.25, 0.75]
