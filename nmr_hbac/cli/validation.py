"""The command that checks the toolkit against the literature."""

from typing import Annotated

import typer

from nmr_hbac.cli.common import ForceFlag, JsonFlag, OutOpt, print_json, print_table, progress, say


def validate(
    out: OutOpt,
    designs: Annotated[
        bool,
        typer.Option(
            "--designs", help="Also design malonyl and malonyl-endor, in minutes. Finished designs in DIR are reused."
        ),
    ] = False,
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Set each published figure beside ours, and write the page."""
    from nmr_hbac.formats.folders import claimed, output_folder
    from nmr_hbac.formats.output import check_file

    with claimed(out, force=True):
        for kind in ("html", "md", "json"):
            check_file(out / f"validation.{kind}", force=force)

        from nmr_hbac.report.page import write_report
        from nmr_hbac.report.validation_page import group_section, write_validation
        from nmr_hbac.studies import literature as validation

        with progress() as report:
            result = validation.validate(designs=out if designs else None, progress=report, report=write_report)
        with output_folder(out, force=True) as draft:
            write_validation(result, draft)
    if json:
        return print_json(result.to_dict())
    for section in map(group_section, result.groups):
        print_table(section.header[:6], [row[:6] for row in section.rows], title=f"\n{section.title}")
    say(f"\n{result}\nOpen {out / 'validation.html'} for the sources and notes.")


COMMANDS = [validate]
