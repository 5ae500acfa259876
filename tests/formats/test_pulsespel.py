"""The PulseSPEL reader, on a Davies ENDOR program in the style of the public ones. Its times are worked out by hand."""

import pytest

from nmr_hbac.errors import InputError
from nmr_hbac.formats.pulsespel import run

DEFINITIONS = """
begin defs
p0 = 100     ; 90 degrees
p10 = 9000
d0 = 380
d1 = 500     ; tau
d9 = 40
d12 = 1200
pg = 160
df1 = 14000
aa0 = 35
h = 20
n = 3000000
srt = 2000 * srtu
end defs
"""
PROGRAM = """
begin defs
 dim s[3]
end defs
begin awg0
 0 0
 0 0
 0 180   ; phase
 aa0 aa0
 0 0
end awg0
begin awg1
 0
 0
 0
 70.5
 12
end awg1
begin lists "two steps"
 asg1 +a -a
 bsg1 +b -b
end lists
begin exp "Davies" [INTG QUAD]
 p1 = 2*p0
 d10 = p10 + 3000
 for k = 1 to n
  totscans (n)
  df2 = df1
  sweep x=1 to sx
   shot i=1 to h
    d9
    p1 [awg1]
    d12
    p10 ["RF 1", df2]
    d10
    p0 [awg0]
    d1
    p1 [awg1]
    d1
    d0
    acq [sg1]
   next i
   df2 = df2 + 250
  next x
  scansdone (k)
 next k
end exp
"""


def test_delays_count_from_the_start_of_the_pulse_before():
    shots = run(DEFINITIONS, PROGRAM)
    for shot in shots:
        times = [(pulse.start, pulse.length) for pulse in shot.pulses]
        assert times == [(40, 200), (1240, 9000), (13240, 100), (13740, 200)]
        assert (shot.acquisition, shot.gate, shot.period, shot.receiver) == (14240, 160, 2_040_000, (0, 2))
        assert shot.pulses[1].kilohertz == 14000 + 250 * (shot.point - 1)
    for point in (1, 2, 3):
        assert sum(shot.averages * shot.passes for shot in shots if shot.point == point) == 20 * 3_000_000
    assert [(column.phase, column.amplitude) for column in shots[0].pulses[2].columns] == [(0, 35), (180, 35)]
    assert shots[0].pulses[0].columns[0][3:] == (70.5, 12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("d1 = 500", "d1 = 501", "off the grid"),
        ("d12 = 1200", "", "d12 is used"),
        ("2000 * srtu", "10 * srtu", "shorter than its shot"),
        ("    d0\n", "", "acq"),
        ("   next i\n", "", "has no end"),
        (" bsg1 +b -b", " bsg1 +b +b", "do not give a phase"),
        (" 70.5\n", "", "five rows"),
        ("x=1 to sx", "x=1 to 4", "outside dim"),
    ],
)
def test_a_broken_program_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        run(DEFINITIONS.replace(old, new), PROGRAM.replace(old, new))
