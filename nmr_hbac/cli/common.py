"""Options and output that all commands share."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from nmr_hbac.formats.output import json_chunks

MoleculeArg = Annotated[str, typer.Argument(metavar="MOLECULE", help="A molecule file, or a name from the library.")]
SequenceArg = Annotated[str, typer.Argument(metavar="SEQUENCE", help="A sequence file, or a name from the library.")]
SpectrometerOpt = Annotated[
    str | None, typer.Option("--spectrometer", metavar="FILE", help="A spectrometer file, in place of the default.")
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Replace an earlier result, but never an input.")]
OutOpt = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
OptionalOutOpt = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="A folder to write the results to.")]


def print_json(data: dict[str, Any]) -> None:
    sys.stdout.writelines(json_chunks(data))


def say(text: object = "") -> None:
    """Print a line as it stands: users' text is never taken for markup."""
    sys.stdout.write(f"{text}\n")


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

    The stage is the part of `what` before its first colon.
    """
    if not sys.stderr.isatty():
        stages = [""]

        def line(what: str, fraction: float) -> None:
            if (stage := what.partition(":")[0]) != stages[-1]:
                stages.append(stage)
                print(f"[{fraction:4.0%}] {what}", file=sys.stderr, flush=True)

        yield line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda what, fraction: bar.update(task, description=what, completed=fraction)
