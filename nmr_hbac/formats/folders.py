"""Output folders: one run at a time writes each, and its result replaces the earlier one as a whole."""

import hashlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.inputs import check_not_input
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.results import PACKAGE_RECORD, RESULT_RECORD, ResultKind, earlier_result, packages

_claims: ContextVar[frozenset[Path]] = ContextVar("claims", default=frozenset())


class Contents(NamedTuple):
    """The files of a result's folder, by relative path, so that it can be written later or elsewhere."""

    kind: ResultKind
    files: dict[str, bytes]

    @classmethod
    def of(cls, folder: Path, kind: ResultKind) -> "Contents":
        found = (file for file in sorted(folder.rglob("*")) if file.is_file())
        return cls(kind, {file.relative_to(folder).as_posix(): file.read_bytes() for file in found})

    def write(self, folder: Path) -> None:
        for name, content in self.files.items():
            write_file(folder / name, content)


@contextmanager
def given_or_temporary(out: str | Path | None) -> Iterator[Path]:
    """For a call whose figures come from the files that it writes, even where the user wants no folder."""
    if out is not None:
        yield Path(out)
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch) / "result"


def check_folder(path: Path, kind: ResultKind | None = None, *, force: bool) -> None:
    """Refuse a folder that may not or cannot take a result of this kind."""
    if kind and path.is_dir():
        exported = (file for package in packages(path) for file in package.rglob("*"))
        check_not_input(sorted({*kind.at_risk(path), *earlier_result(path)[1], *exported}))
    if path.is_dir() and not force and not all(map(_is_working_file, path.iterdir())):
        raise InputError(f"{path}: this folder is not empty. Choose another, or give --force to replace its results.")
    nearest = next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest}: this is a file, where a folder is needed. Choose another output folder.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest}: this folder cannot be written to. Choose another output folder.")


def claimed_if_given(out: str | Path | None, kind: ResultKind, *, force: bool) -> AbstractContextManager[None]:
    """For a call whose output folder is optional."""
    return nullcontext() if out is None else claimed(Path(out), kind, force=force)


@contextmanager
def claimed(path: Path, kind: ResultKind | None = None, *, force: bool) -> Iterator[None]:
    """Check a folder, and keep other runs out of it until the block ends. Claim it before any long work.

    A run may claim its own folder again. The system drops the claim of a run that is killed.
    """
    check_folder(path, kind, force=force)
    real, held = Path(os.path.realpath(path)), _claims.get()
    if real in held:
        yield
        return
    with _locked(real, path):
        token = _claims.set(held | {real})
        try:
            # Another run may have finished since the first check.
            check_folder(path, force=force)
            yield
        finally:
            _claims.reset(token)


@contextmanager
def _locked(folder: Path, shown: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    busy = InputError(f"{shown}: another run is writing to this folder. Wait until it ends, or choose another folder.")
    beside = not folder.exists() or os.access(folder.parent, os.W_OK)
    file = (folder.parent if beside else folder) / _working_name(folder, "lock")
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, _make_folders(file.parent))
        try:
            stack.enter_context(FileLock(file, timeout=0))
        except Timeout:
            raise busy from None
        # The holder removes the file, and a lock on a removed file would keep nobody out.
        if not file.exists():
            raise busy
        try:
            yield
        finally:
            with suppress(OSError):
                file.unlink()


@contextmanager
def output_folder(path: Path, kind: ResultKind | None = None, *, force: bool = False) -> Iterator[Path]:
    """Claim a folder and yield a draft, whose files become the folder's if the block ends without an error.

    A new folder appears in one rename. In one that exists, the user's own files stay. An earlier result of the same
    `kind` is deleted; one of another kind, and exported packages, move to outdated/. Without a `kind`, only files of
    the same names are replaced.
    """
    with claimed(path, kind, force=force):
        real = Path(os.path.realpath(path))
        name = _working_name(real, "partial")
        for left_by_a_kill in (real / name, real.parent / name):
            shutil.rmtree(left_by_a_kill, ignore_errors=True)
        draft = (real if real.exists() else real.parent) / name
        try:
            draft.mkdir()
            yield draft
            if real.exists():
                _replace(path, draft, kind, force)
            else:
                draft.rename(real)
        except OSError as error:
            if error.filename:
                error.filename = str(error.filename).replace(str(draft), str(path))
            raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _replace(folder: Path, draft: Path, kind: ResultKind | None, force: bool) -> None:
    """Move all that is old to outdated/, and only then all that is new in, so that the two never mix.

    An error moves everything back. The record goes first and comes last, so that even after a power cut the folder
    does not look whole, and nothing old is lost.
    """
    new = {file.relative_to(draft) for file in draft.rglob("*") if file.is_file()}
    earlier_kind, earlier = earlier_result(folder) if kind else (None, set())
    old = {file.relative_to(folder) for file in earlier}
    old |= {name for name in new if os.path.lexists(folder / name) and not (folder / name).is_dir()}
    exported = [Path(package.name) for package in packages(folder)] if kind else []
    check_not_input(folder / name for name in old)
    names = itertools.chain(["outdated"], (f"outdated-{number}" for number in itertools.count(2)))
    aside = next(folder / name for name in names if not os.path.lexists(folder / name))
    moves = [(folder / name, aside / name) for name in (*_record_first(old), *exported)]
    _move_all([*moves, *((draft / name, folder / name) for name in reversed(_record_first(new)))])

    keep_old = bool(old) and (not force or earlier_kind not in (None, kind))
    for name in () if keep_old else old:
        with suppress(OSError):
            (aside / name).unlink()
    _remove_if_empty({root / parent for root in (folder, aside) for name in old for parent in name.parents})
    kept = [f"the earlier files of {earlier_kind.command if earlier_kind else 'these names'}"] * keep_old
    if kept := kept + [f"the exported package {name}/" for name in exported]:
        warn(f"now outdated, and moved to {aside}: {', '.join(kept)}.{' Export again.' * bool(exported)}")


def _record_first(names: Iterable[Path]) -> list[Path]:
    return sorted(names, key=lambda name: (str(name) not in (RESULT_RECORD, PACKAGE_RECORD), name))


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make all of these moves or, after an error or Ctrl-C, none."""
    begun, made = [], []
    try:
        for source, target in moves:
            made += _make_folders(target.parent)
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
        _remove_if_empty(made)
        raise


def _make_folders(folder: Path) -> list[Path]:
    """Make a folder and its parents, and return those that were missing."""
    missing = [place for place in (folder, *folder.parents) if not place.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    return missing


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            folder.rmdir()


def _working_name(folder: Path, suffix: str) -> str:
    """A hidden name that stands for this folder, however long its own is."""
    digest = hashlib.sha256(os.fsencode(folder.name.lower())).hexdigest()[:8]
    return f".{folder.name[:40]}.{digest}.{suffix}"


def _is_working_file(path: Path) -> bool:
    """Whether this is a lock or a draft, of this run or a killed one."""
    return path.name.startswith(".") and path.suffix in (".partial", ".lock")
