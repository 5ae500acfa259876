"""The `nmr-hbac` command. Commands parse, call and print; each imports the library only when it runs."""

import io
import sys
import warnings
from collections.abc import Callable, Sequence

import typer

from nmr_hbac.cli import cooling, esr, hardware, importing, inputs, measuring, screening, simulation, studies, theory
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.runtime.status_line import status_line

# In the order of --help.
_COMMANDS: tuple[Callable[..., None], ...] = (
    *(cooling.design, cooling.predict, cooling.pulse, inputs.init, inputs.check, simulation.simulate, studies.compare),
    *(importing.import_, screening.screen, measuring.measure, simulation.fit),
    *(hardware.export, hardware.shape, hardware.acqus, studies.sweep),
    *(inputs.molecules, esr.levels, esr.orient, theory.limit, theory.ppa, theory.figures, studies.validate),
)


def _build() -> typer.Typer:
    app = typer.Typer(
        help="Heat-bath algorithmic cooling for NMR and ESR: predict it, design the pulses, export them.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in _COMMANDS:
        app.command(command.__name__.removesuffix("_"))(command)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with status 2 for bad input, and 1 if the system refuses a file."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), guarding_inputs(), status_line("", shown=False):
        warnings.simplefilter("always", HbacWarning)
        shown: set[str] = set()

        def show(message: Warning | str, *_: object, **__: object) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                print(f"warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        try:
            _build()(args=arguments, prog_name="nmr-hbac")
        except InputError as error:
            print(error, file=sys.stderr)
            sys.exit(2)
        except OSError as error:
            print(f"{error.filename or 'nmr-hbac'}: {error.strerror or error}.", file=sys.stderr)
            sys.exit(1)
