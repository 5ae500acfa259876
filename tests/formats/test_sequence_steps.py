import math
import shutil
import tomllib

import numpy as np
import pytest
from support import REFERENCE

from nmr_hbac.errors import InputError
from nmr_hbac.formats import step_reader
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.formats.sequence_file import load_sequence, write_sequence
from nmr_hbac.model import steps
from nmr_hbac.model.sequence import Sequence

TCE = load_molecule(REFERENCE / "trichloroethylene.toml")
SHAPE = 'file = "formes é/half sine", peak = "157 Hz", carrier = "120.8 ppm"'


@pytest.fixture
def read(tmp_path):
    (tmp_path / "formes é").mkdir()
    shutil.copy(REFERENCE / "cases/selective_13C", tmp_path / "formes é/half sine")

    def run(text, encoding="utf-8"):
        (tmp_path / "s.toml").write_bytes(text.encode(encoding))
        return load_sequence(tmp_path / "s.toml", TCE)

    return run


def problems(read, text):
    with pytest.raises(InputError) as caught:
        read(text)
    return [line.split("s.toml: ", 1)[1] for line in str(caught.value).split("\n")]


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ('Wait = "5,5sec"', steps.Wait(5.5)),
        ('wait = "0 s"', steps.Wait(0)),
        ("CRUSH = true", steps.Crush()),
        ('crush = "true"', steps.Crush()),
        ("two-sort = true", steps.TwoSort()),
        ('rotate = "C13", angle = "−180°"', steps.Rotate("13C", -math.pi)),
        ('rotate = "reset", angle = "1 rad", phase = "2 rad"', steps.Rotate("1H", 1, 2)),
        ('swap = ["Scratch", "h"]', steps.Swap(("C2", "H"))),
        ('compress = ["target", "scratch", "reset"]', steps.Compress(("C1", "C2", "H"))),
        ('saturate = "13C", duration = "2 s"', steps.Saturate(("C1", "C2"), 2)),
    ],
)
def test_steps_as_typed(read, text, step):
    assert read(f"Round = [{{ {text} }}]\r\n", "utf-16").round == (step,)


@pytest.mark.parametrize(
    "text",
    [
        f'round = [{{ duration = "5 ms", shapes.13C = {{ {SHAPE} }} }}]',
        f'round = [{{ duration = "5 ms", shapes = {{ C13 = {{ {SHAPE} }} }} }}]',
        f'round = [{{ duration = "5 ms", "shapes.13C" = {{ {SHAPE} }} }}]',
        f'[[round]]\nduration = "5 ms"\nshapes."13C" = {{ {SHAPE.replace("/", chr(92) * 2)} }}',
        '[[round]]\nduration = "5 ms"\n[round.shapes.13C]\n' + SHAPE.replace(", ", "\n"),
        '[[round]]\nduration = "5 ms"\n[round.Shapes]\nc13.' + SHAPE.replace(", ", "\nc13."),
    ],
)
def test_a_pulse_inline_or_as_tables(read, text):
    (pulse,) = read(text, "cp1252").round
    drive = pulse.shapes["13C"]
    assert (pulse.duration, drive.peak, str(drive.carrier)) == (5e-3, 157, "120.8 ppm")
    assert abs(drive.waveform) == pytest.approx(np.sin(np.pi * (np.arange(100) + 0.5) / 100), abs=1e-6)


MISTAKES = [
    ('wiat = "5 s"', 'round[1] has "wiat", which is not a step. Did you mean wait?'),
    ("wait = 5", "round[1].wait is 5, with no unit."),
    ('wait = "-5 s"', 'round[1].wait is "-5 s", but must be at least 0 s.'),
    ('wait = "inf s"', 'round[1].wait is "inf s", but must be finite.'),
    ('wait = "5 s", crush = true', "round[1] holds both wait and crush. Give each its own step."),
    ("crush = false", "round[1].crush is false, but can only be true. Write true, or remove the step."),
    ("crush = True", "Write true and false in lower case."),
    ('duration = "5 s"', "round[1] does not say what to do."),
    ('rotate = "13C"', 'round[1].angle is missing. Add it, as in angle = "90 deg".'),
    ('rotate = "15N", angle = "9 deg"', "round[1].rotate names 15N, which the molecule lacks. Choose from 13C, 1H."),
    ('rotate = "C1", angle = "9 deg"', 'round[1].rotate names "C1", but a hard pulse also turns C2. Write "13C"'),
    ('swap = ["C2", "HH"]', 'round[1].swap names "HH", which is not a spin of the molecule. Did you mean H?'),
    ('swap = ["H", "reset"]', "round[1].swap must name two different spins."),
    ("permute = [0, 1, 1]", "round[1].permute must list each of the register's states 0 to 7 once."),
    ('duration = "5 ms", shapes.13C = { file = "lost", peak = "1 kHz" }', "lost: there is no such file."),
    (f'duration = "5 ms", shapes.13C = {{ {SHAPE} }}, shapes.C13 = {{ {SHAPE} }}', "gives 13C twice"),
    (f'duration = "0 s", shapes.13C = {{ {SHAPE} }}', 'round[1].duration is "0 s", but must be above zero.'),
    (f'duration = "5 h", shapes.13C = {{ {SHAPE} }}', "past the limit of 1e+06. Check the units, or shorten it."),
    (f'duration = "5 ms",\n shapes.13C = {{ {SHAPE} }}', "Keep a { ... } on one line"),
    ('duration = "5 ms", shapes.13C = { file = "shapes\\my", peak = "1 kHz" }', "Write a path with /"),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[message[:40] for _, message in MISTAKES])
def test_one_mistake_gets_one_line(read, text, message):
    (line,) = problems(read, f"round = [{{ {text} }}]")
    assert message in line


def test_all_mistakes_are_shown_at_once(read):
    lost = '{ file = "lost", peak = "1 kHz" }'
    pulse = f'{{ duration = "1 ms", shapes.1H = {lost}, shapes.13C = {lost} }}'
    lines = problems(read, f'rounds = 1e12\nstart = "hot"\nbefore = [{{ wait = 5 }}]\nround = [{pulse}, 7]')
    keys = ["before[1].wait", "round[1].shapes", "round[1].shapes", "round[2]", "rounds", "start"]
    assert sorted(line.split()[0] for line in lines) == keys


def test_mistakes_of_layout(read):
    assert "Move it above the first" in problems(read, '[[round]]\nwait = "5 s"\nrounds = 5')[0]
    assert "this is a molecule file" in problems(read, (REFERENCE / "malonyl.toml").read_text())[0]
    assert "newer than" in problems(read, 'format = 2\nround = [{ teleport = "H" }]')[0]


def test_limits(read, monkeypatch, tmp_path):
    assert "at most 100000 steps" in problems(read, "round = [" + "1," * 100_001 + "]")[0]
    assert "limit of 400000" in problems(read, "round = [" + "1," * 400_001 + "]")[0]
    assert "limit of 4 MB" in problems(read, "#" * (4 * 2**20 + 1))[0]
    monkeypatch.setattr(step_reader, "MAX_SEQUENCE_SLICES", 99)
    assert "limit of 99 slices" in problems(read, f'round = [{{ duration = "5 ms", shapes.13C = {{ {SHAPE} }} }}]')[0]
    (tmp_path / "long.toml").write_text('round = [{ wait = "500 h" }]')
    with pytest.raises(InputError, match=r"past the limit of 1e\+11"):
        load_sequence(tmp_path / "long.toml", load_molecule(REFERENCE / "malonyl.toml"))


def test_every_step_is_written_plainly_and_read_back(tmp_path):
    drives = {"13C": steps.Drive(np.array([0.5, 1j]), 2e3), "1H": steps.Drive(np.array([-1, 0, 0.25]), 1e3)}
    fixed = [steps.Wait(27e-6), steps.Crush(), steps.Refresh(), steps.Sort(), steps.TwoSort(), steps.Swap(("C2", "H"))]
    fixed += [steps.Compress(("C1", "C2", "H")), steps.Permute((0, 1, 2, 4, 3, 5, 6, 7)), steps.Saturate(("H",), 2.0)]
    ending = [steps.Rotate("1H", math.pi / 2, 1e-17)]
    write_sequence(Sequence(fixed, 7, [steps.Pulse(6e-3, drives)], ending, "mixed"), tmp_path / "s.toml")
    copy = load_sequence(tmp_path / "s.toml", TCE)
    assert (copy.round, copy.rounds, copy.start) == (tuple(fixed), 7, "mixed")
    assert copy.after == (steps.Rotate("1H", math.pi / 2),)
    for isotope, repeats in (("13C", 3), ("1H", 2)):
        assert copy.before[0].shapes[isotope].field == pytest.approx(drives[isotope].field.repeat(repeats), abs=1e-2)
    assert tomllib.loads((tmp_path / "s.toml").read_text())["round"][0] == {"wait": "27 us"}
