"""The report of a design: one page that needs no other file and no network."""

import base64
import struct
from pathlib import Path
from typing import Any

from nmr_hbac.design.outcome import Design
from nmr_hbac.formats.output import write_file
from nmr_hbac.model.units import TIME
from nmr_hbac.report import echo
from nmr_hbac.report.cooling_tables import (
    bath,
    budget_section,
    gain_unit,
    prediction_sections,
    pulses_section,
    result_sections,
)
from nmr_hbac.report.figures import design_plots, write_figures
from nmr_hbac.report.pulse_plots import step_labels
from nmr_hbac.report.sections import Section
from nmr_hbac.report.style import Plot, quantity
from nmr_hbac.report.templating import render
from nmr_hbac.scheduling.advice import WORTHWHILE

_SHOWN_LINES = 16


def write_report(design: Design, folder: str | Path) -> None:
    """Write report.html, and figures/NAME.png, .pdf and .csv for each of its figures.

    >>> design = hbac.design_experiment("chloroform", "run", effort=0.01)
    >>> hbac.write_report(design, "run")  # or pass report=hbac.write_report above
    """
    plots, molecule = design_plots(design), design.molecule
    pulses, labels = pulses_section(design), step_labels(design.sequence)
    rows = [[labels[pulse], *row] for pulse, row in zip(design.sequence.pulses, pulses.rows, strict=True)]
    timing = echo.sequence_sections(design.sequence, molecule)[0]
    about, *tables = echo.molecule_sections(molecule)
    page = render(
        "report.html",
        design=design,
        molecule=molecule,
        images={name: _image(png) for name, png in write_figures(plots, folder).items()},
        headline=_headline(design),
        worthwhile=design.reached >= WORTHWHILE * design.prediction.bounds["transfer"],
        assumed=echo.assumptions(molecule),
        worst_gain=design.worst / gain_unit(molecule),
        line=_line(design),
        results=result_sections(design),
        predicted=prediction_sections(design.prediction),
        budget=budget_section(design)._replace(title=""),
        timing=timing._replace(title=""),
        steps=len(design.sequence.round),
        pulses=Section("", ["label", *pulses.header], rows),
        lines=_target_lines(design, plots["spectra"]),
        inputs=[about._replace(title="Molecule"), *tables, *echo.spectrometer_sections(design.spectrometer, molecule)],
        record=Section("", ["", ""], [["seed", str(design.seed)], *map(list, design.versions.items())]),
    )
    write_file(Path(folder) / "report.html", page)


def _image(png: bytes) -> dict[str, Any]:
    width, height = struct.unpack(">II", png[16:24])
    return {"data": base64.b64encode(png).decode(), "width": width, "height": height}


def _headline(design: Design) -> list[tuple[str, str]]:
    molecule, result = design.molecule, design.simulation
    size = (f"{result.gain:.4g} ×", f"the thermal polarization of {molecule.target}")
    if molecule.has_electron and bath(result):
        size = (f"{design.reached / bath(result):.3g} ε_b", f"on {molecule.target}, in units of the bath")
    rounds = design.sequence.rounds
    return [
        size,
        (f"{design.reached:.3e}", "polarization reached"),
        *([(f"{design.reached / molecule.limit:.0%}", "of the limit ε∞")] if molecule.limit else []),
        (quantity(TIME, design.sequence.duration(molecule)), f"in {rounds} round{'s' * (rounds != 1)}"),
    ]


def _line(design: Design) -> str:
    """How much of the T2* lines the figures stand for, and what the whole sample gives."""
    result = design.simulation
    if not (line := result.line):
        return ""
    text = f"The results are means over the central {line.kept:.1%} of the T2* line, as line_cut sets it."
    if line.whole is None:
        return f"{text} The whole line was not computed."
    in_baths = f" ({line.whole / bath(result):.3g} ε_b)" if design.molecule.has_electron and bath(result) else ""
    return f"{text} Over the whole line the target reaches {line.whole:.4e}{in_baths}, against {result.reached:.4e}."


def _target_lines(design: Design, spectra: Plot) -> Section:
    """The strongest of the target's lines, from the table of the spectra."""
    molecule = design.molecule
    lines = [dict(zip(spectra.header, row, strict=True)) for row in spectra.rows]
    own = [line for line in lines if line["spin"] == molecule.target]
    strongest = sorted(own, key=lambda line: -line["strength"])[:_SHOWN_LINES]
    rows = [
        [
            f"{line['frequency_Hz'] / 1e6:.4f}" if molecule.has_electron else f"{line['shift_ppm']:.4f}",
            f"{line['thermal']:.3e}",
            f"{line['intensity']:.3e}",
            f"{line['intensity'] / line['thermal']:.4g}" if line["thermal"] else "",
        ]
        for line in sorted(strongest, key=lambda line: line["frequency_Hz"])
        if line["strength"] > 0.003 * strongest[0]["strength"]
    ]
    title = f"Lines of {molecule.target}" + f": the strongest {len(rows)} of {len(own)}" * (len(rows) < len(own))
    header = ["MHz" if molecule.has_electron else "ppm", "thermal", "after cooling", "ratio"]
    # The thermal lines of a nucleus with a hyperfine coupling are too rough to divide by.
    columns = len(header) - (molecule.spins[molecule.target].isotope in molecule.laboratory_isotopes)
    return Section(title, header[:columns], [row[:columns] for row in rows])
