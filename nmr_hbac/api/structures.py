"""Calls that start from a chemical structure."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from nmr_hbac.errors import warn
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.formats.output import write_file
from nmr_hbac.model.units import CONCENTRATION, FIELD, RELAXIVITY
from nmr_hbac.runtime.status_line import shows_progress

if TYPE_CHECKING:
    from nmr_hbac.model.structures.isotopologue import Isotopologue
    from nmr_hbac.runtime.progress import ProgressCallback
    from nmr_hbac.studies.screening.request import Quantities
    from nmr_hbac.studies.screening.result import Screen


@shows_progress
@guarding_inputs()
def import_structure(
    files: str | Path | Iterable[str | Path],
    spins: str | Iterable[str],
    target: str,
    *,
    field: float | str,
    temperature: float | str,
    correlation_time: float | str | None = None,
    reference: Mapping[str, float] | str | None = None,
    out: str | Path | None = None,
    force: bool = False,
) -> "Isotopologue":
    """Make a molecule from Gaussian or ORCA output, NMReDATA, a 3D MOL or SDF file, or XYZ.

    Several `files` of one molecule are joined. Each of the `spins` is an isotope and its atom's number from 1.
    `reference` gives the absolute shielding in ppm of each element's standard. The result has the `molecule`, the keys
    that are `missing`, and `warnings`. With `out`, it is written as a commented molecule file.

    >>> np.savetxt("hcn.xyz", ["3", "HCN", "H 0 0 -1.065", "C 0 0 0", "N 0 0 1.153"], "%s")
    >>> made = hbac.import_structure("hcn.xyz", "13C2,1H1", "C2", field="11.74 T", temperature="298 K", out="hcn.toml")
    >>> made.missing
    ['spins.C2.shift', 'spins.H1.shift', 'couplings.C2-H1.J']
    """
    from nmr_hbac.formats.isotopologue_file import isotopologue_text
    from nmr_hbac.formats.structures import read_structure
    from nmr_hbac.model.structures.isotopologue import isotopologue

    made = isotopologue(
        read_structure(files),
        spins,
        target,
        field=field,
        temperature=temperature,
        correlation_time=correlation_time,
        references=reference,
    )
    if out is not None:
        write_file(Path(out), isotopologue_text(made), force=force)
    for warning in made.warnings:
        warn(warning)
    return made


@shows_progress
@guarding_inputs()
def screen(
    files: str | Path | Iterable[str | Path],
    labels: str | Iterable[str],
    most: int,
    *,
    field: "Quantities",
    temperature: float | str,
    correlation_time: float | str | None = None,
    agent: "Quantities | None" = None,
    relaxivity: float | str | None = None,
    reference: Mapping[str, float] | str | None = None,
    slow_exchange: bool = False,
    max_levels: int = 128,
    keep: int = 5,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
    progress: "ProgressCallback | None" = None,
) -> "Screen":
    """Rank the ways to place up to `most` of the isotopes `labels` on a structure, each with each target.

    `field` may be a list, and so may `agent`: the concentrations in mM of an agent of that `relaxivity`. Each
    candidate gets an estimate, and the `keep` best what `predict` gives. The result has the `candidates` by gain, a
    `ranking` by any other figure, and the best `molecule`. With `out`, the ranking, a page and the best molecule files
    are written there, and a rerun computes only what is missing. `workers` and `scheduler` are those of `sweep`.

    >>> rows = ["Standard orientation:", *"----", "1 1 0 0 0 -1.065", "2 6 0 0 0 0", "3 7 0 0 0 1.153", "-"]
    >>> rows += ["Total nuclear spin-spin coupling J (Hz):", " 1 2 3", " 2 267.0 0", " 3 6.2 13.2 0"]
    >>> np.savetxt("hcn.log", [*rows, "Normal termination"], "%s")
    >>> result = hbac.screen("hcn.log", "13C", 1, field="11.74 T", temperature=298, correlation_time="1 ps", workers=1)
    >>> result.best.spins, round(result.best.transfer_gain, 2)
    ('13C2,1H1', 3.98)
    """
    from nmr_hbac.formats.structures import read_structure
    from nmr_hbac.studies.screening.labellings import label_isotopes
    from nmr_hbac.studies.screening.request import Request, quantities
    from nmr_hbac.studies.screening.run import run_screen

    request = Request(
        structure=read_structure(files),
        isotopes=label_isotopes(labels),
        most=most,
        fields=quantities("--field", field, FIELD),
        temperature=temperature,
        correlation_time=correlation_time,
        concentrations=quantities("--agent", 0.0 if agent is None else agent, CONCENTRATION),
        relaxivity=RELAXIVITY.argument("--relaxivity", relaxivity),
        references=reference,
        slow_exchange=slow_exchange,
        max_levels=max_levels,
        keep=keep,
    )

    def report(result: "Screen", folder: Path) -> None:
        from nmr_hbac.report.screen_page import write_screen_page

        write_screen_page(result, folder)

    return run_screen(
        request, workers=workers, scheduler=scheduler, out=out, force=force, progress=progress, report=report
    )
