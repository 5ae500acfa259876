import re
import tomllib

import pytest
from support import REFERENCE, molecule, spin

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.library import shipped
from nmr_hbac.formats.molecule_file import load_molecule, load_spectrometer, molecule_text, spectrometer_text

TCE = (REFERENCE / "trichloroethylene.toml").read_text()
LIQUID = (REFERENCE / "liquid.toml").read_text()


@pytest.fixture
def saved(tmp_path):
    """Save text in a folder with a space and an accent in its name."""
    folder = tmp_path / "mes données"
    folder.mkdir()

    def save(text, encoding="utf-8"):
        (folder / "sample.toml").write_bytes(text.encode(encoding))
        return folder / "sample.toml"

    return save


def changed(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def problems(path, load=load_molecule):
    with pytest.raises(InputError) as caught:
        load(path)
    lines = str(caught.value).split("\n")
    assert all(line.startswith(f"{path}: ") for line in lines)
    return [line.removeprefix(f"{path}: ") for line in lines]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_however_it_was_saved(saved, encoding, newline):
    typed = changed(TCE, '"298 K"', '"24,85\u00a0°C"', '"0.6 s"', '"600000 µs"').replace("\n", newline)
    assert load_molecule(saved(typed, encoding)) == load_molecule(saved(TCE))
    assert load_spectrometer(saved(LIQUID.replace("\n", newline), encoding)) == load_spectrometer(saved(LIQUID))


@pytest.mark.parametrize(
    "typed",
    [
        ('"13C"', '"C13"', '"1H"', '"h1"'),
        ("[spins.C1]", "[Spins.C1]", "[spins.C2]", "[Spins.C2]", "[spins.H]", "[Spins.H]"),
        ("T1 =", "t1 =", "role", "Role", '"target"', '"TARGET"', "field", "FIELD", "J =", "j ="),
        ('["C1", "C2"]', '["c1", "c2"]'),
        ('"43 s"', "“43 sec”", 'T1 = "20 s"', 'T1\u00a0=\u00a0"20s"'),
        ('J = "9 Hz"', 'J = "9 Hz"\n[[couplings]]\nspins = ["H", "C1"]\nJ = "0.009 kHz"'),
        ("name =", "format = 1\nname ="),
    ],
)
def test_however_it_was_typed(saved, typed):
    assert load_molecule(saved(changed(TCE, *typed))) == load_molecule(saved(TCE))


@pytest.mark.parametrize("typed", ["-0.25", "−0.25", "-0,25", '"−0,25"', '"-25 %"'])
def test_numbers_without_a_unit(saved, typed):
    assert load_molecule(saved(changed(TCE, 'T2 = "3 s"', f"polarization = {typed}"))).spins["H"].polarization == -0.25


def test_a_spectrometer_however_it_was_typed(saved):
    typed = changed(LIQUID, "channels.13C", "channels.c13", "max_rf", "Max-RF", '"5 %"', '"5,0%"')
    assert load_spectrometer(saved(typed)) == load_spectrometer(saved(LIQUID))
    assert problems(saved(LIQUID + '[channels.C13]\nmax_rf = "1 kHz"'), load_spectrometer) == [
        "channels gives 13C twice, in different spellings. Keep one."
    ]
    assert problems(saved(changed(LIQUID, "max_rf", "max_fr")), load_spectrometer) == [
        "channels.1H.max_fr is not a known key. Did you mean max_rf?"
    ]


TWICE = 'J = "9 Hz"\n[[couplings]]\nspins = ["H", "C1"]\nJ = '
MISTAKES = [
    (("temperature =", "temprature ="), "temprature is not a known key. Did you mean temperature?"),
    (("isotope", "isotop"), "spins.C1.isotop is not a known key. Did you mean isotope?"),
    (('T1 = "43 s"\n', ""), 'spins.C1.T1 is missing. Add it, as in T1 = "43 s".'),
    (('"43 s"', "43"), 'spins.C1.T1 is 43, with no unit. Write it in quotes with its unit, as in "43 s".'),
    (('"103 Hz"', '"103"'), 'couplings[1].J is "103", with no unit. Add one, as in "103 Hz".'),
    (('"13C"', '"14C"'), 'spins.C1.isotope is "14C", which is not a known isotope. Did you mean 13C?'),
    (('"scratch"', '"scrach"'), 'spins.C2.role is "scrach", which is not known. Did you mean scratch?'),
    (('["C2", "H"]', '["C2", "H1"]'), 'couplings.spins names "H1", which is not a spin. Did you mean H?'),
    (('["C2", "H"]', '["C2", "c2"]'), "couplings.spins couples C2 to itself. Name two different spins."),
    (('"1.1 s"', '"90 s"'), "spins.C1.T2 is 90 s, but T2 cannot exceed 2·T1 = 86 s. Check the unit, or raise T1."),
    (('"target"', '"scratch"'), 'spins holds no target spin. Set role = "target" on one of them.'),
    (('"reset"', '"scratch"'), 'spins holds no reset spin. Set role = "reset" on one of them.'),
    (('"scratch"', '"target"'), 'spins holds 2 targets: C1, C2. Keep role = "target" on one of them only.'),
    (('"200.8 Hz"', '"0 Hz"', '"9 Hz"', '"0 Hz"'), "couplings holds no path from the target C1 to a reset spin"),
    (('J = "9 Hz"', TWICE + '"8 Hz"'), "couplings gives J of H and C1 twice, with different values. Keep one."),
    (('J = "9 Hz"', TWICE + '"0 Hz"'), "couplings gives J of H and C1 twice, with different values. Keep one."),
    (('"103 Hz"', '"1,080 Hz"'), "couplings[1].J holds 1,080, which is ambiguous"),
    (('"500.13 MHz"', '"500.13 mHz"'), 'field is "500.13 mHz", but mHz means millihertz.'),
    (('"43 s"', '"0 s"'), 'spins.C1.T1 is "0 s", but must be at least'),
    (('"298 K"', '"-300 °C"'), 'temperature is "-300 °C", but must be at least'),
    (('"103 Hz"', '"inf Hz"'), 'couplings[1].J is "inf Hz", but must be finite.'),
    (('T2 = "3 s"', "polarization = nan"), "spins.H.polarization is nan, but must be a number from"),
    (('T2 = "3 s"', "count = 1000000000"), "spins.H.count is 1000000000, but must be a whole number from 1 to 64."),
    (('T2 = "3 s"', "count = 64"), "spins holds 66 spins, past the limit of 64."),
    (('T2 = "3 s"', 't1 = "3 s"'), "spins.H gives T1 twice, in different spellings. Keep one."),
    (('J = "9 Hz"', 'J = "9 Hz"\nformat = 1'), "couplings[3].format is not a known key. It belongs at the top"),
    (('J = "9 Hz"', 'A = "9 MHz"'), "couplings of C1 and H has A or B, which join an electron to a nucleus."),
    (("name =", "format = 2\nnew = 1\nname ="), "format is 2, newer than the 1 that this release reads. Upgrade"),
    (("name =", "format = 0\nname ="), "format is 0, but must be a whole number. Write format = 1."),
    (('"43 s"', "43 s"), 'T1 = 43 s. Put a value that has a unit, or is a word, in quotes, as in T1 = "43 s".'),
    (('T2 = "3 s"', 'T1 = "3 s"'), 'T1 = "3 s". Give each key and each [table] once.'),
    (('T2 = "3 s"', 'T2* = "3 s"'), "Write T2* as T2star."),
    (("[spins.H]", "[spins.Hα]"), "put an unusual name in quotes"),
    (('"43 s"', '"43 s'), "Close the quotes"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message[:40] for _, message in MISTAKES])
def test_one_mistake_gets_one_line(saved, mistake, message):
    (line,) = problems(saved(changed(TCE, *mistake)))
    assert message in line


def test_all_mistakes_are_shown_at_once(saved):
    text = changed(TCE, "field", "feild", '"43 s"', "43", '"0.6 s"', '"60 s"', '"reset"', '"scratch"', '"H"]', '"N"]')
    keys = [line.split()[0] for line in problems(saved(text))]
    assert sorted(keys) == ["couplings.spins", "feild", "spins", "spins.C1.T1", "spins.C2.T2"]
    text = changed(TCE, '"43 s"', "43", '["C2", "H"]', '["C2", "C1"]', '["C1", "H"]', '["C2", "C1"]')
    assert "no path" in problems(saved(text))[-1]
    assert len(problems(saved(changed(TCE, '"43 s"', "43 s", '"9 Hz"', "9 Hz")))) == 2


def test_files_that_are_something_else(saved, tmp_path):
    assert problems(saved(LIQUID))[0].startswith("this is a spectrometer file, where a molecule is needed.")
    assert problems(saved("PK\x03\x04\0\0\x08"))[0].startswith("this is not a text file.")
    assert [line.split()[0] for line in problems(saved(""))] == ["field", "temperature", "spins"]
    assert problems(saved(""), load_spectrometer)[0].startswith("the file is empty.")
    assert problems(tmp_path)[0].startswith("this is a folder.")
    assert problems("trichloroethene")[0].endswith("Did you mean trichloroethylene?")
    assert problems(saved(TCE).with_suffix(""))[0].endswith("sample.toml?")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TCE + "#" * 2**20, "larger than the limit of 1 MB"),
        ("".join(f"[spins.C{n}]\n" for n in range(5000)), "5000 spins, past the limit of 64"),
        ("[[couplings]]\n" * 5000, "5000 couplings, past the limit of 4096"),
        ("".join(f"k{n} = 1\n" for n in range(5000)), "over 200 keys"),
        ("a" + ".a" * 200_000 + " = 1", "nested more than"),
        ("a = " + "[" * 100_000, "nested more than"),
        ("a = " + "9" * 100_000, "more digits"),
        ("a = 0x" + "f" * 100_000, "more digits"),
    ],
    ids=lambda text: text[:20],
)
def test_files_past_a_limit(saved, text, message):
    (line,) = problems(saved(text))
    assert message in line


def test_a_flood_of_errors_is_cut_short(saved):
    lines = problems(saved(TCE + '[[couplings]]\nspins = ["C1", "H"]\nJ = 5\n' * 300))
    assert len(lines) == 51
    assert lines[-1].startswith("250 more problems")


def test_too_many_levels_name_the_weakest_spectators_to_drop():
    spins = {"C": spin("13C", "target"), "H": spin("1H", "reset", count=3)}
    spins |= {name: spin("19F", "spectator", count=2) for name in ("near", "far", "middle")}
    large = molecule(spins, {"C H": "100 Hz", "C near": "50 Hz", "C far": "1 Hz", "H middle": "9 Hz"})
    with pytest.raises(InputError, match=r"768 levels, past the limit of 256.* GB\. Drop .* spectators: far\.$"):
        large.check_size()
    large.with_values({"spins.near.count": 1, "spins.far.count": 1}).check_size()
    with pytest.raises(InputError, match="lower a count"):
        large.with_values({"spins.H.count": 50}).check_size()


def test_a_field_in_the_wrong_unit_is_warned_of(saved):
    with pytest.warns(HbacWarning, match="Check the field and its unit"):
        load_molecule(saved(changed(TCE, '"500.13 MHz"', '"1 G"')))


def leaves(value):
    if isinstance(value, dict | list):
        return [leaf for item in (value.values() if isinstance(value, dict) else value) for leaf in leaves(item)]
    return [value]


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
@pytest.mark.parametrize("name", shipped("molecule"))
def test_molecules_are_written_plainly_and_read_back(saved, name):
    original = load_molecule(name)
    text = molecule_text(original)
    copy = load_molecule(saved(text))
    assert molecule_text(copy) == text
    assert (copy.sites, copy.source) == (original.sites, original.source)
    assert copy.thermal == pytest.approx(original.thermal, rel=1e-13)
    for one, other in zip(copy.couplings, original.couplings, strict=True):
        assert copy.constants(one) == pytest.approx(original.constants(other), rel=1e-9, abs=1e-6)
    data = tomllib.loads(text)
    assert data["format"] == 1
    for leaf in leaves([data["field"], data["temperature"], data["spins"], data["couplings"]]):
        if isinstance(leaf, str) and " " in leaf:
            assert re.fullmatch(r"(-?\d+(\.\d+)?|inf) (s|ms|us|ns|Hz|kHz|MHz|ppm|T|mT|K|Å)", leaf)


@pytest.mark.parametrize("name", shipped("spectrometer"))
def test_spectrometers_are_read_back(saved, name):
    assert load_spectrometer(saved(spectrometer_text(load_spectrometer(name)))) == load_spectrometer(name)


def test_error_bars_and_other_units_are_not_written_and_text_stays_text(saved):
    text = changed(TCE, '"43 s"', '"0,75 ± 0,1 min"', '"298 K"', '"25 °C"', '"500.13 MHz"', '"3568 G"')
    text = text.replace('"H"', '"H \\"α\\", ]"').replace("spins.H", 'spins."H \\"α\\", ]"')
    original = load_molecule(saved(changed(text, '"trichloroethylene"', '"a\\n[spins.X]\\n"')))
    written = molecule_text(original)
    assert all(line in written for line in ('T1 = "45 s"', '"298.15 K"', '"356.8 mT"', 'spins = ["C1", "C2"]'))
    assert load_molecule(saved(written)) == original
