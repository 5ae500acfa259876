"""Numba compilation, with a cache on disk that is never stale and never stops a run.

Numba judges a cached kernel by the kernel's own file, though code and constants of other files are compiled in. It
also raises whatever goes wrong with the cache's files. It has no option for either, so we give it a cache of our own.
"""

import contextlib
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
# Parsing the sources would add a tenth of a second to every command. A false match only adds a file to the digest.
_IMPORT = re.compile(r"^[ \t]*(?:from (\S+) )?import (\([^)]*|.*)", re.MULTILINE)


def compiled(function: Callable[..., Any]) -> Any:
    """The function as machine code, which is compiled again in each run if no cache can be used."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    # There may be no folder to write to, or no source to read.
    with contextlib.suppress(Exception):
        dispatcher._cache = _Cache(function)
    return dispatcher


def is_compiled(dispatcher: Any) -> bool:
    """Whether calling one of our compiled functions will find machine code, without loading it."""
    with contextlib.suppress(Exception):
        return bool(dispatcher.signatures or dispatcher._cache._cache_file._load_index())
    return False


def _file(module: str) -> Path:
    """Where a module's source would be, whether or not it has been imported."""
    package, *inside = module.split(".")
    path = Path(sys.modules[package].__path__[0], *inside)
    return path / "__init__.py" if path.is_dir() else path.with_name(f"{path.name}.py")


@cache
def _source(module: str) -> tuple[bytes, frozenset[str]]:
    """A module's text, and the modules of its own package that it imports."""
    path, names = _file(module), set()
    text, parent = path.read_bytes(), module if path.stem == "__init__" else module.rpartition(".")[0]
    for origin, listed in _IMPORT.findall(text.decode()):
        imported = re.findall(r"\w[\w.]*", listed)
        origin = origin and resolve_name(origin, parent)
        names |= {origin, *(f"{origin}.{name}" for name in imported)} if origin else set(imported)
    package = module.partition(".")[0]
    return text, frozenset(name for name in names if name.partition(".")[0] == package and _file(name).is_file())


def _digest_of_sources(module: str) -> str:
    """Of the module, and of all in its package that it imports, directly or not."""
    found, waiting = set(), {module}
    while waiting:
        found.add(name := waiting.pop())
        waiting |= _source(name)[1] - found
    return hashlib.sha256(b"\0".join(_source(name)[0] for name in sorted(found))).hexdigest()


class _CheckedFiles(IndexDataCacheFile):
    """Each entry carries its own key and a checksum.

    Numba writes the index before the entry. After a full disk, or two runs at once, the index may so point to the code
    of other sources or other types. And damaged machine code would crash the process, or give wrong numbers.
    """

    def _checksum(self, key: Any, content: bytes) -> bytes:
        return hashlib.sha256(repr((self._source_stamp, numba.__version__, key)).encode() + content).digest()

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        super().save(key, (self._checksum(key, content), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (None, b"")
        return pickle.loads(content) if checksum == self._checksum(key, content) else None


class _Cache(FunctionCache):
    """Judged by every source that a kernel imports. A file that cannot be read or written counts as a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _digest_of_sources(function.__module__)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # An empty index in place of a damaged one lets the new code be saved.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)
