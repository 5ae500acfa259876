"""Reading shapes: real files' oddities, files as people save them, and files that must be refused."""

import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.shapes import read_shape
from nmr_hbac.model.waveform import MAX_SLICES

SAMPLES = Path(__file__).parents[3] / "shared" / "samples"


def jcamp(rows="100.0, 0.0\n50.0, 90.0\n25.0, -90.0\n", header="##NPOINTS= 3\n", end="##END=\n"):
    return f"##TITLE= 5 µs\n{header}##XYPOINTS= (XY..XY)\n{rows}{end}"


WAVEFORM = [1, 0.5j, -0.25j]
CLEAN = {
    "bruker": jcamp(),
    "varian": "# 5 µs\n# STEPS 3\n0.0 1023.0 1.0\n90.0 511.5 1.0\n-90.0 255.75 1.0\n",
    "simpson": "2000.0 0.0\n1000.0 90.0\n500.0 -90.0\n",
    "xepr": 'begin shape10 "5 µs"\n1.0,0.0\n0.0,0.5\n0.0,-0.25\nend shape10\n',
    "awg": "time (µs),I,Q\n0.0,1.0,0.0\n0.5,0.0,0.5\n1.0,0.0,-0.25\n",
}


@pytest.fixture
def read(tmp_path):
    def run(content, name="pulse é", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_shape(tmp_path / name, **options)

    return run


@pytest.mark.filterwarnings("ignore:.*the gate is off")
@pytest.mark.parametrize(
    ("name", "slices"),
    [
        ("bruker_Q3_2005.shape", 1000),
        ("bruker_gauss_topspin35.shape", 1000),
        ("bruker_tanhtan_half_passage.shape", 500),
        ("bruker_grape_19F_minimal_header.shape", 500),
        ("bruker_wavemaker_cawurst.shape", 500),
        ("bruker_oc_inline_first_row.shape", 1200),
        ("bruker_oc_empty_minmax.shape", 1100),
        ("varian_pbox.RF", 480),
        ("varian_S888g_mixed_columns.RF", 444),
        ("varian_sinc.RF", 250),
        ("simpson_tacn80.dat", 1000),
        ("xepr_istmp.shp", 241),
    ],
)
def test_real_files(read, name, slices):
    if not (SAMPLES / name).exists():
        pytest.skip("the vendors' files are not here")
    shape = read((SAMPLES / name).read_bytes())
    assert (shape.format, len(shape.amplitude), len(shape.phase)) == (name.split("_")[0], slices, slices)
    assert 0.85 < abs(shape.waveform).max() < 1.001


SAVED = {
    "clean": str,
    "bom": lambda text: text.encode("utf-8-sig"),
    "cp1252": lambda text: text.encode("cp1252"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "no final newline": str.rstrip,
    "blank lines": lambda text: text.replace("\n", " \n\n"),
    "unicode minus": lambda text: text.replace("-", "\u2212"),
    "non-breaking spaces": lambda text: text.replace(" ", "\u00a0"),
    "lower case": str.lower,
    "semicolons and decimal commas": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";")),
    "tabs and decimal commas": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", "\t")),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("kind", CLEAN)
def test_every_way_of_saving_gives_the_same_numbers(read, kind, way):
    shape = read(SAVED[way](CLEAN[kind]))
    assert shape.format == kind
    assert_allclose(shape.waveform, WAVEFORM, atol=1e-15)


ODD = {
    "bare END": jcamp(end="##END"),
    "NPOINTS twice": jcamp(header="##NPOINTS= 4\t$$ modification sequence number\n##NPOINTS= 3\n"),
    "newer dialect": jcamp(header="##DATATYPE= Parameter Values\n##$SHAPE_OFFS= (0..2)\n0 0 0\n##$SHAPE_NPOINTS= 3\n"),
    "loose labels": jcamp(header="##--- Pulse ---\n##MINX=\n##MAXX= 7\n###fidelity = nan\n##NPOINTS = 3\n"),
    "comments": "$$ made today\n" + jcamp("100, 0 $$ first\n$$ 1, 2\n50, 90\n25, 270\n"),
    "inline first row": jcamp().replace("XY)\n", "XY)   "),
    "long exponents": jcamp("1.0e+002,  0.0e-000 \n 5.0E01, \t 9.0E01\n250.0e-001,270\n"),
    "commas in both jobs": jcamp("100,0, 0,0\n50,0,90,0\n25,000, 270,000\n"),
    "scale row": "0 2046 0.0 0\n0 2046 1 1\n90 1023 1\n270 511.5 1.0 1\n",
    "comment after a row": "0 1023 1 # first\n90 511.5 1\n270 255.75 1\n",
    "negative amplitude": "0 1023 1\n90 511.5 1\n90 -255.75 1\n",
    "csv with a title": 'Pulse for I and Q\n,,\n"Q","Time / ns","I",note\n"0,0",0,1,a\n,,,\n"0,5",1,0,\n-.25,2,0,\n',
    "csv with a row of units": "time,I,Q\nns,,\n0,1,0\n# a note\n1,0,0.5\n2,0,-0.25\n",
    "csv with no time": "I,Q\n1,0\n0,0.5\n0,-0.25\n",
    "csv with no header": "0,1,0\n1e-9,0,0.5\n2e-9,0,-0.25\n",
    "csv from savetxt": "# t I Q\n0 1 0\n1 0 0.5\n2 0 -0.25\n",
}


@pytest.mark.parametrize("oddity", ODD)
def test_oddities(read, oddity):
    assert_allclose(read(ODD[oddity]).waveform, WAVEFORM, atol=1e-15)


def test_values_stay_as_written(read):
    assert_allclose(read(jcamp("100.003, 360\n0, -5\n1, 725\n")).amplitude, [1.00003, 0, 0.01])
    assert read(jcamp("100.003, 360\n0, -5\n1, 725\n")).phase.tolist() == [360, -5, 725]
    assert read(CLEAN["simpson"]).amplitude.tolist() == [2000, 1000, 500]
    assert read("0 0\n0 90\n").waveform.tolist() == [0, 0]


@pytest.mark.parametrize("kind", CLEAN)
def test_content_decides_the_format(read, kind):
    assert read(CLEAN[kind], "pulse.csv").format == read(CLEAN[kind], "pulse.shp").format == kind


@pytest.mark.parametrize(
    "text", [jcamp("100, 90\n", header=""), "90 1023 1\n", "5000 90\n", "begin shape10\n0,1\nend shape10", "I,Q\n0,1"]
)
def test_a_typed_phase_of_90_is_plus_y(read, text):
    assert_allclose(read(text).waveform, [1j], atol=1e-15)


def test_varian_durations_repeat_slices(read):
    shape = read("0 1023 1\n90 511.5 3\n")
    assert (shape.amplitude.tolist(), shape.phase.tolist()) == ([1, 0.5, 0.5, 0.5], [0, 90, 90, 90])


def test_unequal_slices_are_expanded_exactly_or_refused(read):
    assert_allclose(read("0 1023 1\n180 1023 1\n90 1023 2\n").waveform, [1, -1, 1j, 1j], atol=1e-15)
    with pytest.raises(InputError, match=r"line 5: .*equal steps"):
        read("time_us,I,Q\n0,1,0\n1,-1,0\n2,0,1\n4,0,0\n")


def test_varian_gate_turns_the_field_off_with_a_warning(read):
    with pytest.warns(HbacWarning, match="line 2: the gate is off in 2"):
        shape = read("0 1023 1\n0 1023 2 0\n0 1023 1 1\n")
    assert (shape.amplitude.tolist(), shape.waveform.tolist()) == ([1, 1, 1, 1], [1, 0, 0, 1])


def test_two_columns_named_rf_get_a_warning(read):
    with pytest.warns(HbacWarning, match="read as SIMPSON"):
        read("0 1023\n", "hard.RF")


@pytest.mark.parametrize("rows", ["0.2500 1.0000 -0.5000", "0,25 1 -0,5", "2,5e-01 1,0e+00 -5,0e-01", ".25, 1, -.5,"])
def test_a_real_xepr_shape_may_have_one_column(read, rows):
    shape = read('begin shape12 "Shape 12"\n' + rows.replace(" ", "\n") + "\nend shape12")
    assert (shape.amplitude.tolist(), shape.phase.tolist()) == ([0.25, 1, 0.5], [0, 0, 180])


def test_a_stale_count_of_varian_steps_gets_a_warning(read):
    with pytest.warns(HbacWarning, match="line 1: the header gives 2 steps.* hold 4"):
        assert read("# STEPS 2\n0 4095 0\n0 4095 1\n0 819 1\n0 0 1\n0 0 1\n").amplitude.tolist() == [1, 0.2, 0, 0]


@pytest.mark.parametrize(
    "second", ["##XYPOINTS= (XY..XY)\n7, 0\n##END=\n", jcamp("1, 0\n", header="##$A= (0..1)\n0 0\n")]
)
def test_of_two_bruker_tables_the_first_is_read_with_a_warning(read, second):
    with pytest.warns(HbacWarning, match="a second table follows"):
        assert_allclose(read(jcamp() + second).waveform, WAVEFORM, atol=1e-15)


def test_xepr_blocks(read):
    text = CLEAN["xepr"] + "\nbegin shape12\n-1,0\nend shape12\n"
    assert_allclose(read(text, block=12).waveform, [-1], atol=1e-15)
    with pytest.warns(HbacWarning, match="blocks 10, 12"):
        assert_allclose(read(text).waveform, WAVEFORM, atol=1e-15)
    with pytest.raises(InputError, match="Choose from 10, 12"):
        read(text, block=11)
    with pytest.raises(InputError, match="only Xepr"):
        read(jcamp(), block=10)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig"])
def test_header_encoding_in_the_c_locale(tmp_path, encoding):
    (tmp_path / "5 µs").write_bytes(jcamp().encode(encoding))
    locale = {"LANG": "C", "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "nmr_hbac", "shape", tmp_path / "5 µs", "--json"]
    run = subprocess.run(command, env=os.environ | locale, capture_output=True, check=True)
    assert json.loads(run.stdout)["amplitude"] == [1, 0.5, 0.25]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (" \n", 1, "empty"),
        ("# nothing\n", 1, "does not start"),
        ('# molecule\nname = "x"\n[spins.H]\n', 2, "does not start"),
        ("##TITLE= Parameter file\n##$AMP= (0..1)\n100 100\n##END=\n", 4, "acqus"),
        (jcamp(header="##DATA TYPE= INFRARED SPECTRUM\n"), 2, "not Shape Data"),
        (jcamp(end=""), 6, "cut short"),
        (jcamp(header="##NPOINTS= 4\n"), 2, "NPOINTS is 4"),
        (jcamp(header="##NPOINTS= 2\n"), 2, "NPOINTS is 2"),
        (jcamp(header="##NPOINTS= 1e30\n"), 2, "NPOINTS is 1e30"),
        (jcamp("", header=""), 3, "0 slices"),
        (jcamp() + "1, 0\n", 8, "follow ##END"),
        ("begin shape10\n0.5\n1,0\nend shape10\n", 2, "the same columns"),
        (jcamp("1, 0\nnan, 0\n1, 0\n"), 5, "finite"),
        (jcamp("1, 0\n1, 1e999\n1, 0\n"), 5, "finite"),
        (jcamp("1, 0\n1\n1, 0\n"), 5, "not a row"),
        (jcamp("1, 0\n180, 50\n1, 0\n"), 5, "full scale is 100"),
        ("# STEPS 3\n0 1023 1\n0 1023 1\n", 1, "3 steps"),
        ("# nptot = 3 (total number of steps)\n0 1023 0 0\n0 1023 1 1\n", 1, "3 steps"),
        ("0 1023 1\n0 10", 2, "not a row"),
        ("0 1023 1\n0 1023 1.5\n", 2, "whole number"),
        ("0 1023 -1\n", 1, "whole number"),
        ("0 4095 1\n", 1, "full scale is 1023"),
        ("0 1023 0\n", 1, "0 slices"),
        ("0 1023 0\n0 1 1\n0 512 0\n", 3, "second scale"),
        ("0 1,023 1\n", 1, "could be 1.023 or 1023"),
        ("90.0 180.0 1023.0\n", 1, ".DEC"),
        ("# WALTZ\n270.0 180.0\n360.0 0.0\n", 1, ".DEC"),
        ("#  length  phase  amplitude  gate\n9.0 0.0 1.0 1\n", 1, ".DEC"),
        ("900 0\n1,080 0\n", 2, "could be 1.080 or 1080"),
        ("900 0\n800", 2, "not a row"),
        ("0.5,0.5\n", 1, "or I and Q"),
        ("begin shape10\n1,0\n", 2, "cut short"),
        ("begin shape10\n1,0\nend shape11\n", 3, "inside shape10"),
        ("begin shape10\nend shape10\n", 2, "0 slices"),
        ("begin shape10\n0,2\nend shape10\n", 2, "Q is 2"),
        (CLEAN["xepr"] * 2, 6, "second shape10"),
        (CLEAN["xepr"] + "1,0\n", 6, "outside"),
        ("I,Q\n#N/A,0\n1,0\n", 2, "finite"),
        ("time,I,Q\n", 1, "0 slices"),
        ("time,I,Q\n0,1,0\n1,0", 3, "3 columns"),
        ("time,I,Q\n0,0,5,0,5\n", 2, "decimal marks"),
        ("time,I,Q\n0,1,0\n0,1,0\n", 3, "equal steps"),
        ("time,I,Q,I\n0,1,0,1\n", 1, "twice"),
        pytest.param("1 0\n1 " + "0" * 5000, 2, "longer than", id="long row"),
    ],
)
def test_errors_name_the_file_and_line(read, text, line, cause):
    with pytest.raises(InputError, match=rf"pulse é: line {line}: .*{re.escape(cause)}"):
        read(text)


def test_a_pattern_that_is_also_a_valid_shape_is_refused_by_name(read):
    with pytest.raises(InputError, match=r"waltz.DEC: line 1: .*\.DEC file"):
        read("270.0 180.0\n", "waltz.DEC")


def test_binary_files_are_refused(read):
    with pytest.raises(InputError, match="pulse é: this is not a text file"):
        read(np.arange(500).tobytes())


@pytest.mark.parametrize(("row", "count"), [("1 0\n", MAX_SLICES + 1), ("1 0\n", 3 * MAX_SLICES), ("0 1 255\n", 4000)])
def test_too_many_slices(read, row, count):
    with pytest.raises(InputError, match="limit of 1,000,000"):
        read(row * count)


PIECES = st.sampled_from(
    [
        *'\n\n,,;.#-\t "0179e\0\x0c\u2028²٣',
        "$$",
        "##END",
        "nan",
        "1e308",
        "-1e308",
        "1e-320",
        "9" * 400,
        "I",
        "end shape10",
    ]
)


@settings(max_examples=600)
@given(
    st.sampled_from([*CLEAN.values(), *ODD.values()]),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 8), PIECES | st.text(max_size=3)), min_size=1, max_size=4),
)
def test_damaged_files_give_a_result_or_our_error(tmp_path_factory, text, edits):
    for place, length, piece in edits:
        place %= len(text) + 1
        text = text[:place] + piece + text[place + length :]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(text.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", HbacWarning)
        try:
            waveform = read_shape(path).waveform
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
        else:
            assert len(waveform) and abs(waveform).max() < 1.5


@pytest.mark.parametrize("kind", ["bruker", "xepr"])
def test_no_truncation_goes_unnoticed(read, kind):
    text = CLEAN[kind].rstrip("=\n")
    for length in range(len(text)):
        with pytest.raises(InputError, match="line"):
            read(text[:length])
