"""Data files as people save them."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REFERENCE

from nmr_hbac.errors import InputError
from nmr_hbac.formats.data_file import MAX_ROWS, THERMAL, load_data
from nmr_hbac.formats.molecule_file import load_molecule

TCE = load_molecule(REFERENCE / "trichloroethylene.toml")
CLEAN = "round,C1,H\n0,1.000,0.998\n1,3.652,-0.061\n1,3.701,\n4,4.970,0.480\n"
COMMAS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "données 1.csv"

    def load(text, encoding="utf-8"):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return load_data(path, TCE)

    return load


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("-", "−"), "utf-16"),
        ("Intégrales;;\n;;\n" + COMMAS + ";;\n", "cp1252"),
        ("sep=;\n" + COMMAS, "utf-8"),
        (COMMAS.replace(";", "\t"), "utf-8"),
        ("\n".join(",".join(f'"{c}"' for c in line.split(";")) for line in COMMAS.splitlines()), "utf-8"),
        ("C1 and H by round\nSignal, round, C1\n\n" + CLEAN.replace("\n", "\n\n"), "utf-8"),
        (CLEAN.replace("round,C1,H", "Round, target, h").replace(",\n", ", NA\n"), "utf-8"),
        ("# " + CLEAN.replace(",\n", ",-\n").replace(",", "  ").replace("\n4", "\n# later\n4.0e+00"), "utf-8"),
        ("".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())), "utf-8"),
        (CLEAN.replace("H\n", "H,operator\n").replace("0.998", '0.998,"a, b"'), "utf-8"),
        (CLEAN.replace("H\n", "H,notes\n").replace("0.998", '0.998,"run 1\n\n# a ""new"" tube, 5 mm"'), "utf-8"),
        (CLEAN.replace("H\n", "H,notes\n").replace("0.998", '0.998,"never closed'), "utf-8"),
        (CLEAN.replace("C1,H", '"C1\n(a.u.)",H [a.u.]'), "utf-8"),
        (CLEAN.replace(",\n", ",NaN\n") + "5,nan ± nan,None\nNaN,NaN,NaN\n", "utf-8"),
        (CLEAN.replace("H\n", "H\n-,-,-\n"), "utf-8"),
        (COMMAS.replace("H\n", "H\nn;a.u.;× thermal\n"), "cp1252"),
        (CLEAN.replace(",\n", ",-\n").replace("H\n", "H\n- a.u. a.u.\n").replace(",", " "), "utf-8"),
    ],
)
def test_every_form_gives_the_same_numbers(read, text, encoding):
    data = read(text, encoding)
    assert data.spins.tolist() == ["C1", "H", "C1", "H", "C1", "C1", "H"]
    assert data.rounds.tolist() == [0, 0, 1, 1, 1, 4, 4]
    assert data.values.tolist() == [1.0, 0.998, 3.652, -0.061, 3.701, 4.97, 0.48]
    assert data.errors is None


@pytest.mark.parametrize("title", ["C1_error", "C1 err", "sigma(C1)", "error", "±"])
def test_error_columns(read, title):
    assert read(f"round,C1,{title}\n1,3.6,0.04\n").errors.tolist() == [0.04]


def test_errors_within_cells(read):
    assert read("round,C1\n1,3.6 ± 0.04\n2,4.1+/-0.05").errors.tolist() == [0.04, 0.05]


def test_raw_integrals_are_divided_by_scans_and_the_reference(read):
    data = read("round,scans,C1,C1 error\nthermal,48,-5000,80\nThermal,16,-1400,40\n3,4,-2000,20\n")
    assert data.rounds.tolist() == [THERMAL, THERMAL, 3]
    assert data.values == pytest.approx([5000 / 4800, 1400 / 1600, 5])
    assert data.errors[-1] == pytest.approx(0.05)


@pytest.mark.parametrize(
    "rows", ["thermal;2.000\n1;5.000", "thermal;2000\n1;5000", "thermal;1\n1;2.500", "thermal;2\n1;5.000\n2;5.25"]
)
def test_raw_integrals_whose_ratio_is_not_in_doubt_are_read(read, rows):
    assert read(f"round;C1\n{rows}").values[:2].tolist() == [1, 2.5]


def test_a_missing_value_in_the_first_column_costs_no_other(read):
    assert read("H,C1,round\n#N/A,3.5,1\n").values.tolist() == [3.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("1,3.6\n2,4.2", "no header"),
        ("round,C1\n", "no measured round"),
        ("title\nround,C3\n1,2", 'line 2: column 2 is "C3", which is not a spin.*Did you mean'),
        ("round,C1,c1\n1,2,3", "comes twice"),
        ("round,C1,H error\n1,2,3", "no column H"),
        ("round,C1\n1,2\n2,abc", 'line 3: C1 holds "abc"'),
        ("round,C1\n1,nan", "no measured round"),
        ("C1,round\n#DIV/0!,1\n2,2", "line 2: C1 .*Leave a cell empty"),
        ('round,C1,notes\n1,2,"a\nb"\n2,x,c', 'line 4: C1 holds "x"'),
        ('round,C1,notes\n1,2,"tube\n2,3,\n3,4,5 mm"', "line 2: a quote opens here and closes on line 4"),
        ("round,C1,error\n-,a.u.,%\n1,2,3", 'line 2: the unit "%"'),
        ("round,C1\n,×10^3\n1,2", "line 2: the unit"),
        ("round,C1\ntermal,50\n1,200", "line 2: round"),
        ("round;scans;C1\nthermal;64;5.180\n1;8;950\n2;8;1.911", "line 2: C1 holds 5.180, which is ambiguous"),
        ("round;C1\nthermal;518\n1;1,911", "line 3: C1 holds 1,911, which is ambiguous"),
        ("round\tC1\terror\nthermal\t5.180\t40\n1\t9.500\t40", "5.180, which is ambiguous"),
        ("round;scans;C1\nthermal;1.000;5000\n1;8;95", "scans holds 1.000, which is ambiguous"),
        ("round,C1\n1,inf", "line 2: C1"),
        ("round,C1\n1.5,2", "line 2: round"),
        ("round,C1\n-1,2", "line 2: round"),
        ("round,C1\n1e9,2", "line 2: round"),
        ("round,C1\n1,3,65", "decimal commas"),
        ("round,C1,H\n1,3.6", "this row has 2"),
        ("round\tC1\n1\t3,652", "ambiguous"),
        ("round;C1\n1;3,6\n2;4.200", "ambiguous"),
        ("round,C1,error\n1,2,0", "above zero"),
        ("round,C1,error\n1,2,0.1\n2,3,", "line 3: C1 has no error"),
        ("round,C1,scans\n1,200,8", "no thermal reference"),
        ("round,C1,H\nthermal,5,\n1,20,3", "H has raw integrals"),
        ("round,C1\nthermal,0\n1,20", "reference of C1 is zero"),
        ("round,C1,ns\nthermal,1,0\n1,20,1", "line 2: scans"),
        pytest.param("round,C1\n" + "1,2\n" * (MAX_ROWS + 1), "past the limit", id="long"),
    ],
)
def test_bad_data_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=f"données 1.csv: .*{message}"):
        read(text)


WORDS = [
    *',;\t|"\n\n\r#.-±  ',
    "round",
    "C1",
    "H",
    "thermal",
    "scans",
    "error",
    "0",
    "1",
    "2.5",
    "1,080",
    "1e29",
    "nan",
]
JUNK = st.lists(st.sampled_from(WORDS) | st.text(max_size=3), max_size=6).map("".join)
RAW = "round,scans,C1,C1 error\nthermal,4,50,1\n1,2,80,2\n"


@settings(max_examples=400)
@given(
    st.sampled_from([CLEAN, COMMAS, RAW]), st.lists(st.tuples(st.integers(0, 70), st.integers(0, 5), JUNK), max_size=3)
)
def test_a_damaged_file_gives_finite_numbers_or_our_error(read, text, edits):
    for place, length, junk in edits:
        text = text[:place] + junk + text[place + length :]
    with contextlib.suppress(InputError):
        data = read(text.encode("utf-8", "replace"))
        assert np.isfinite(data.values).all() and data.rounds.max() >= 0
        assert data.errors is None or ((data.errors > 0) & np.isfinite(data.errors)).all()


@given(st.binary(max_size=60))
def test_other_bytes_are_refused(read, content):
    with pytest.raises(InputError):
        read(content)
