"""How commands print: text, tables, JSON and progress."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nmr_hbac.formats.output import json_chunks

_QUIET_SECONDS = 30.0


def print_json(data: dict[str, Any]) -> None:
    sys.stdout.writelines(json_chunks(data))


def show(json: bool, data: dict[str, Any], *text: Any) -> None:
    """A command's result: the JSON object and nothing else, or the lines and tables of its text."""
    if json:
        print_json(data)
    else:
        say(*text)


def wrote(path: Path | None) -> list[str]:
    """The line that names an optional file."""
    return [f"Wrote {path}."] if path else []


def say(*blocks: Any) -> None:
    """Print lines and the report's tables, each as it stands: users' text is never taken for markup."""
    for block in blocks:
        if isinstance(block, tuple):
            title, header, rows = block
            print_table(header, rows, title=title)
        else:
            sys.stdout.write(f"{block}\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], *, title: str | None = None) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if title:
        say(title)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(header))
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    Console(highlight=False, width=None if sys.stdout.isatty() else 120).print(table)


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yield `report(what, fraction_done)`: a bar on a terminal, else a line on standard error for each new stage.

    The stage is the part of `what` before its first colon or semicolon.
    A long stage gets a further line now and then. A whole sentence stays on the screen.
    """
    if not sys.stderr.isatty():
        last_stage, last_time = "", 0.0

        def line(what: str, fraction: float) -> None:
            nonlocal last_stage, last_time
            if (stage := re.split("[:;]", what)[0]) != last_stage or time.monotonic() > last_time + _QUIET_SECONDS:
                last_stage, last_time = stage, time.monotonic()
                print(f"[{fraction:4.0%}] {what}", file=sys.stderr, flush=True)

        yield line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1.0)

        def update(what: str, fraction: float) -> None:
            if what.endswith("."):
                bar.console.print(what, markup=False, highlight=False)
            else:
                bar.update(task, description=what, completed=fraction)

        yield update
