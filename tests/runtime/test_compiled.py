"""The cache of compiled kernels, on a small package that is laid out as `control` is."""

import errno
import importlib
import sys
import tempfile

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from nmr_hbac.control import lbfgs, parametrization
from nmr_hbac.control.kernels import loops
from nmr_hbac.dynamics import slices
from nmr_hbac.runtime import compiled

SOURCES = {
    "__init__": "",
    "lanes": "WIDTH = 8\n",
    "turns": "import numba\nfrom .lanes import WIDTH\n@numba.njit\ndef turn(x):\n    return x * WIDTH\n",
    "kernel": "from nmr_hbac.runtime.compiled import compiled\nfrom small.turns import turn\n"
    "@compiled\ndef forward(x):\n    return turn(x) + 1\n",
}


class Package:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        compiled._source.cache_clear()
        for name in [name for name in sys.modules if name.partition(".")[0] == "small"]:
            del sys.modules[name]

    def run(self):
        """As a new process would: the result for 2, and whether the code came from the cache."""
        self.forget()
        forward = importlib.import_module("small.kernel").forward
        return forward(2), bool(forward.stats.cache_hits)


@pytest.fixture
def package(tmp_path, monkeypatch):
    small = Package(tmp_path / "small")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield small
    small.forget()


def refuse(number):
    def refused(*_, **__):
        raise OSError(number, "refused")

    return refused


def test_a_change_to_any_source_is_compiled_afresh(package):
    assert [package.run(), package.run()] == [(17, False), (17, True)]
    package.edit("turns", "x * WIDTH", "x + WIDTH")
    assert package.run() == (11, False)
    package.edit("lanes", "8", "4")
    assert [package.run(), package.run()] == [(7, False), (7, True)]


@pytest.mark.parametrize("source", ["control.kernels.rotations", "control.kernels.lanes", "runtime.compiled"])
def test_our_kernels_depend_on_what_is_compiled_into_them(monkeypatch, source):
    stamp, read = loops.forward._cache._cache_file._source_stamp, compiled._source
    assert compiled._digest_of_sources(loops.__name__) == stamp
    edited = {f"nmr_hbac.{source}": b"# edited"}
    monkeypatch.setattr(compiled, "_source", lambda name: (read(name)[0] + edited.get(name, b""), read(name)[1]))
    assert compiled._digest_of_sources(loops.__name__) != stamp


@pytest.mark.parametrize("function", [lbfgs._direction, parametrization._saturate, slices._play_real, loops.backward])
def test_our_kernels_have_the_cache(function):
    assert isinstance(function._cache, compiled._Cache)


def test_no_folder_can_be_written(package, monkeypatch):
    # Numba tries each folder with a temporary file. Permissions would not stop root.
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse(errno.EROFS))
    monkeypatch.setenv("XDG_CACHE_HOME", str(package.folder / "home"))
    assert [package.run(), package.run()] == [(17, False)] * 2


@pytest.mark.parametrize("failing", ["_save_index", "_save_data"])
def test_a_full_disk_neither_stops_a_run_nor_revives_old_code(package, monkeypatch, failing):
    package.run()
    package.edit("lanes", "8", "4")
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, failing, refuse(errno.ENOSPC))
        assert package.run() == (9, False)
    assert [package.run(), package.run()] == [(9, False), (9, True)]


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["cut short", "overwritten"])
def test_a_damaged_file_is_replaced(package, kind, damage):
    package.run()
    (path,) = package.folder.rglob(f"*.{kind}")
    content = path.read_bytes()
    third = len(content) // 3
    path.write_bytes(content[:third] + (bytes(third) + content[2 * third :]) * (damage == "overwritten"))
    assert [package.run(), package.run()] == [(17, False), (17, True)]
