import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import isotope_name
from nmr_hbac.model.units import ANGLE, FIELD, FRACTION, FREQUENCY, TEMPERATURE, TIME, Shift, quoted

SPELLINGS = [
    (
        TIME,
        27e-6,
        ["27 us", "27 µs", "27 μs", "27us", "27\u00a0µs", "27\u202fus", " 27  usec ", "0,027 ms", "2.7e-5 s"],
    ),
    (TIME, 27e-6, ["27 US", "2,7×10⁻⁵ s", "2.7 x 10^-5 s", "27000 ns", "27 microseconds", "\u200e27 us"]),
    (TIME, 90.0, ["90 s", "90 sec", "90 Seconds", "90s", "+90 s", "90. s", "1.5 min", "1,5 min", "９０ s"]),
    (TIME, math.inf, ["inf s", "Inf s", "∞ s", "infinity s"]),
    (FREQUENCY, -76.6e6, ["-76.6 MHz", "−76.6 MHz", "–76,6 MHz", "- 76.6MHz", "-76600 kHz", "-76.6 MHZ", "-76.6 Mhz"]),
    (FREQUENCY, 1080.0, ["1080 hz", "1 080 Hz", "1\u202f080 Hz", "1'080 Hz", "1,080.0 Hz", "1.080,0 Hz", "1.08 KHz"]),
    (FIELD, 0.3568, ["356.8 mT", "3568 G", "0.3568 T", "0,3568 tesla", "3568 Gauss"]),
    (TEMPERATURE, 298.15, ["298.15 K", "25 °C", "25°C", "25 ℃", "25 ºC", "25 ˚C", "25 ° C", "25 degC", "298,15 k"]),
    (FRACTION, 0.05, ["5 %", "5%", "5 percent"]),
]


@pytest.mark.parametrize(("kind", "value", "text"), [(k, v, text) for k, v, texts in SPELLINGS for text in texts])
def test_every_spelling_gives_the_same_double(kind, value, text):
    assert kind.parse(text) == value


def test_angles_fields_and_error_bars():
    assert ANGLE.parse("90°") == ANGLE.parse("90 deg") == pytest.approx(math.pi / 2)
    assert FIELD.parse("500.13 MHz") == pytest.approx(500.13 / 42.57748)
    for text in ("43 ± 4 s", "(43 +/- 4) s", "43000+-4000ms"):
        assert (TIME.parse(text), TIME.parse(text).error) == (43, 4)
    assert Shift.parse("124,1ppm").hertz(1e8) == pytest.approx(12410)
    assert Shift.parse("1.5 kHz").hertz(1e8) == 1500


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        (FREQUENCY, "1,080 Hz", "ambiguous.*Write 1080 or 1.080"),
        (FREQUENCY, "29.21 mHz", "millihertz. Write MHz"),
        (FIELD, "500 mhz", "millihertz"),
        (FREQUENCY, "103", "no unit"),
        (FREQUENCY, 103, "no unit"),
        (FREQUENCY, "647 rad/s", "Divide by 2π"),
        (FREQUENCY, "10³ Hz", "no quantity"),
        (FREQUENCY, "1.0.3 Hz", "not a number"),
        (FREQUENCY, "100-110 Hz", "no quantity"),
        (TIME, "43 Hz", "Hz is not a unit for it"),
        (TIME, "nan s", "no quantity"),
        (TIME, "İnf s", "no quantity"),
        (TIME, "1e999 s", "outside any physical range"),
        (TIME, "1e-999 s", "outside any physical range"),
        (TIME, "1e30 s", "outside any physical range"),
        (TIME, "1 min 30 s", "no quantity"),
        (TIME, "1 s" + " " * 300 + "or 2 s", "no quantity"),
        (TIME, "43 ± -4 s", "error bar"),
        (TIME, True, "must be a number with its unit"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(kind, text, cause):
    with pytest.raises(InputError, match=cause):
        kind.parse(text)


@given(st.floats(-1e12, 1e12), st.sampled_from([TIME, FREQUENCY, FIELD, TEMPERATURE, ANGLE]))
def test_written_values_are_plain_and_read_back(value, kind):
    text = kind.format(value)
    assert re.fullmatch(r"-?\d+(\.\d+)? (s|ms|us|ns|Hz|kHz|MHz|T|mT|K|deg)", text)
    assert kind.parse(text) == pytest.approx(value, rel=1e-14, abs=1e-15)


@pytest.mark.parametrize("text", ["13C", "C13", "c13", "13c", "C-13", "13-C", "¹³C", "^13C", "13 C", "C‑13"])
def test_isotope_spellings(text):
    assert isotope_name(text) == "13C"


def test_only_an_isotope_of_the_same_element_is_suggested():
    with pytest.raises(InputError, match=r"Did you mean 13C\?"):
        isotope_name("12C")
    with pytest.raises(InputError, match="Give the mass number and symbol"):
        isotope_name("40Ar")


def test_quoted_text_is_short_and_cannot_steer_a_terminal():
    assert quoted("a\n\x1b[2Jb") == r'"a \x1b[2Jb"'
    assert len(quoted("x" * 10_000)) < 70
