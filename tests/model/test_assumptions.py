"""What a source is taken to say is assumed."""

import pytest
from support import molecule, spin


def assumed(source):
    return molecule({"C": spin("13C", "target"), "H": spin("1H", "reset")}, {"C H": "9 Hz"}, source=source).assumed


@pytest.mark.parametrize(
    "source",
    [
        "",
        "All measured. No value is assumed.",
        "Nothing assumed",
        "All measured; nothing was assumed here.",
        "All values measured, none assumed.",
        "None of these values are assumed.",
        "T1 is measured, not assumed.",
        "T1 is not assumed but measured.",
        "T2 wasn't assumed.",
        "J: measured rather than assumed.",
        "Measured on 3 May. Assumed: none.",
        "ASSUMED: NOTHING",
        "Assumed values: n/a",
        "Assumed: -",
        "No assumed values.",
        "No assumptions were made.",
        "We assume nothing.",
        "No T1 or T2 is assumed (see the notebook).",
    ],
)
def test_a_denial_is_no_assumption(source):
    assert assumed(source) == ""


@pytest.mark.parametrize(
    "sentence",
    [
        "Assumed: T2.",
        "No T1 is assumed, but T2 is assumed.",
        "No T1 is assumed, but T2 is.",
        "T1 is not assumed; T2 is.",
        "Nothing is assumed except T2.",
        "Nothing is assumed, apart from T2.",
        "Except for T2, no value is assumed.",
        "Nothing is assumed. Except T2.",
        "T2 was not measured but assumed.",
        "T2: not measured, assumed.",
        "With no data, T2 is assumed.",
        "No cross-relaxation is assumed.",
        "Assumed: no NOE.",
        "Assumed: none of the spins cross-relax.",
        "NOE: assumed none.",
        "We assume T2 = T1.",
        "T2 is a guess. Nothing else is assumed.",
    ],
)
def test_an_assumption_is_never_hidden(sentence):
    assert assumed(f"J is measured. {sentence}") == sentence


def test_quoting_starts_after_a_denial():
    assert assumed("No shift is assumed.\nAssumed: T2. Ask Ann.") == "Assumed: T2. Ask Ann."
