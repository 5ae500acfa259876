"""Output folders are all old or all new, have one writer, and keep what is the user's."""

import errno
import itertools
import json
import subprocess
import sys
from pathlib import Path

import pytest

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.folders import claimed, output_folder
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.results import DESIGN, PACKAGE, PREDICTION


def tree(folder):
    """Every file's text and every folder, by relative path."""
    return {p.relative_to(folder).as_posix(): p.is_file() and p.read_text() for p in folder.rglob("*")}


def files(folder):
    return {name: text for name, text in tree(folder).items() if text}


def fill(folder, content):
    for name, text in content.items():
        write_file(folder / name, text)


def design(age):
    return {
        "result.json": json.dumps({"budget": age}),
        "molecule.toml": age,
        "sequence.toml": f'file = "shapes/{age}_13C"',
        f"shapes/{age}_13C": age,
        "report.html": age,
        **{f"figures/{age}.{suffix}": age for suffix in ("png", "pdf", "csv")},
    }


USERS = {"notes.txt": "mine", "shapes/gauss": "mine", "figures/slide.png": "mine", "bruker-2024/export.json": "{}"}
PACKAGE_FILES = {"bruker/export.json": '{"format": "bruker"}', "bruker/pp/cool": "old", "bruker/log.txt": "mine"}


def replace(folder, content, kind=DESIGN):
    with output_folder(folder, kind, force=True) as draft:
        fill(draft, content)


def test_a_result_replaces_one_of_its_kind_and_leaves_the_users_files(tmp_path):
    fill(tmp_path / "out", design("old") | USERS)
    replace(tmp_path / "out", design("new"))
    assert files(tmp_path) == {f"out/{name}": text for name, text in (design("new") | USERS).items()}
    assert not (tmp_path / "out/outdated").exists()


def test_a_result_of_another_kind_and_packages_are_set_aside_whole(tmp_path):
    fill(tmp_path, design("old") | USERS | PACKAGE_FILES | {"outdated/first": "mine"})
    new = {"result.json": '{"by_gates": []}', "molecule.toml": "new"}
    with pytest.warns(HbacWarning, match="outdated-2: the earlier files of design, the exported package bruker/"):
        replace(tmp_path, new, PREDICTION)
    aside = {f"outdated-2/{name}": text for name, text in (design("old") | PACKAGE_FILES).items()}
    assert files(tmp_path) == new | USERS | aside | {"outdated/first": "mine"}


def test_a_record_cannot_name_files_outside_its_package(tmp_path):
    record = json.dumps({"files": ["../precious", str(tmp_path / "precious"), "pp/gone", 7]})
    fill(tmp_path, {"precious": "mine", "bruker/export.json": record, "bruker/pp/gone": "old"})
    replace(tmp_path / "bruker", {"export.json": "{}"}, PACKAGE)
    assert tree(tmp_path) == {"precious": "mine", "bruker": False, "bruker/export.json": "{}"}


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
@pytest.mark.parametrize("failure", [OSError(errno.EACCES, "Permission denied"), KeyboardInterrupt()])
@pytest.mark.parametrize("after_the_move", [False, True])
def test_a_failure_at_any_move_leaves_everything_old(tmp_path, monkeypatch, failure, after_the_move):
    fill(tmp_path / "out", design("old") | USERS | PACKAGE_FILES)
    before, rename = tree(tmp_path), Path.rename
    for failing in itertools.count():
        calls = itertools.count()

        def flaky(source, target, failing=failing, calls=calls):
            fails = next(calls) == failing
            if after_the_move or not fails:
                rename(source, target)
            if fails:
                raise failure

        monkeypatch.setattr(Path, "rename", flaky)
        try:
            replace(tmp_path / "out", design("new"))
            break
        except type(failure):
            assert tree(tmp_path) == before
    assert failing == 2 * len(design("old")) + 1


@pytest.mark.parametrize("obstacle", [{"figures": "a file"}, {"report.html/inside": "a folder"}])
def test_something_in_the_way_leaves_everything_old(tmp_path, obstacle):
    fill(tmp_path, {"result.json": '{"budget": 1}', "molecule.toml": "old"} | obstacle)
    before = tree(tmp_path)
    with pytest.raises(OSError):
        replace(tmp_path, design("new"))
    assert tree(tmp_path) == before


def test_a_full_disk_leaves_no_folder(tmp_path):
    with pytest.raises(OSError, match="No space") as caught, output_folder(tmp_path / "a/b/out") as draft:
        write_file(draft / "molecule.toml", "first")
        raise OSError(errno.ENOSPC, "No space left on device", str(draft / "result.json"))
    assert caught.value.filename == str(tmp_path / "a/b/out/result.json")
    assert not tree(tmp_path)


KILLED = """
import os, pathlib, sys
from nmr_hbac.formats.folders import output_folder
with output_folder(pathlib.Path(sys.argv[1]), force=True) as draft:
    for name in ("a.toml", "result.json", "z.toml"):
        (draft / name).write_text("new")
    moves, move = iter(range(int(sys.argv[2]))), pathlib.Path.rename
    pathlib.Path.rename = lambda *paths: os._exit(9) if next(moves, None) is None else move(*paths)
"""


@pytest.mark.parametrize(("before", "moves"), [("absent", 0), ("empty", 0), ("full", 1), ("full", 4), ("full", 5)])
def test_a_kill_mixes_nothing_loses_nothing_and_blocks_nobody(tmp_path, before, moves):
    out, old = tmp_path / "out", dict.fromkeys(["a.toml", "result.json", "z.toml"] * (before == "full"), "old")
    if before != "absent":
        out.mkdir()
    fill(out, old)
    assert subprocess.run([sys.executable, "-c", KILLED, out, str(moves)], timeout=60).returncode == 9
    assert not (out / "result.json").exists()
    assert len({path.read_text() for path in out.glob("*.toml")}) <= 1
    assert {Path(name).name: text for name, text in files(out).items() if text == "old"} == old
    with output_folder(out, force=before == "full") as draft:
        write_file(draft / "result.json", "again")
    assert (out / "result.json").read_text() == "again"
    assert not list(tmp_path.rglob(".*"))


def test_a_folder_that_is_not_ours_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"not empty.*--force"), output_folder(tmp_path):
        pass
    with pytest.raises(InputError, match="where a folder is needed"), output_folder(tmp_path / "notes.txt/out"):
        pass
    replace(tmp_path / ("long" * 62), {"long" * 62: "new"})
    assert sorted(files(tmp_path).values()) == ["mine", "new"]


def test_a_file_that_appears_during_a_run_without_force_is_kept(tmp_path):
    out = tmp_path / "out"
    with pytest.warns(HbacWarning, match="outdated"), output_folder(out, DESIGN) as draft:
        fill(draft, {"molecule.toml": "new"})
        fill(out, {"molecule.toml": "mine"})
    assert files(out) == {"molecule.toml": "new", "outdated/molecule.toml": "mine"}


HOLDER = """
import pathlib, sys
from nmr_hbac.formats.folders import claimed
with claimed(pathlib.Path(sys.argv[1]), force=False):
    print("held", flush=True)
    sys.stdin.read()
"""
WRITERS = [
    ["design", "chloroform"],
    ["predict", "chloroform"],
    ["pulse", "chloroform", "--gate", "swap:C,H", "--duration", "8ms"],
    ["compare", "chloroform"],
    ["sweep", "chloroform", "--vary", "field=5T,6T"],
    ["fit", "chloroform", "swap", "data.csv"],
    ["figures"],
    ["validate"],
]


def test_a_second_run_is_refused_before_it_works(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text("round,C\n1,3.9\n")
    Path("link").symlink_to(tmp_path)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, "out"], text=True, **pipes) as holder:
        assert holder.stdout.readline() == "held\n"
        for command in WRITERS:
            run = cli(*command, "--out", "link/out", "--force")
            assert run.status == 2
            assert "link/out: another run is writing" in run.err
            assert "%]" not in run.err
        with claimed(Path("other"), force=False):
            pass
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "link"]
    assert cli("compare", "chloroform", "--out", "out").status == 0
