"""Commands for the theory: `limit`, `ppa` and `figures`."""

from typing import Annotated

import typer

from nmr_hbac.cli.common import ForceFlag, JsonFlag, OutOpt, print_json, say
from nmr_hbac.cli.theory_limit import limit
from nmr_hbac.cli.theory_ppa import ppa


def figures(
    out: OutOpt,
    only: Annotated[
        list[str] | None, typer.Option("--only", metavar="NAME", help="Just limit, p_max, steps or circuit.")
    ] = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Redraw the figures of arXiv:1412.6637, each as PNG, PDF and CSV."""
    from nmr_hbac.formats.folders import output_folder

    with output_folder(out, force=force) as draft:
        from nmr_hbac.report.paper import FIGURES, paper_figure

        plots = {name: paper_figure(name) for name in only or FIGURES}
        for name, plot in plots.items():
            plot.save(draft / name)
        files = [out / file.name for file in sorted(draft.iterdir())]
    if as_json:
        print_json({"files": files})
    else:
        say(f"Wrote {', '.join(plots)} to {out}, each as PNG, PDF and CSV.")


COMMANDS: list = [limit, ppa, figures]
