"""A fit to ENDOR lines, as text."""

from typing import TYPE_CHECKING

from nmr_hbac.model.units import ANGLE, FIELD, FREQUENCY
from nmr_hbac.report.sections import Section, Text

if TYPE_CHECKING:
    from nmr_hbac.lab.endor_fitting import EndorFit

SETTING_KINDS = {"theta": ANGLE, "phi": ANGLE, "field": FIELD}


def endor_fit_text(result: "EndorFit") -> Text:
    """Each line with its residual, and then the fitted values."""
    points = result.to_dict()["points"]
    columns = {"spin": [point["spin"] for point in points]}
    for name, kind in SETTING_KINDS.items():
        if points[0][name] is not None:
            columns[name] = [kind.format(point[name], 6) for point in points]
    for name in ("measured", "predicted", *["fitted"] * bool(result.fitted)):
        columns[f"{name} (MHz)"] = [f"{point[name] / 1e6:.4f}" for point in points]
    columns["residual (kHz)"] = [f"{point['residual'] / 1e3:+.1f}" for point in points]
    text: Text = [Section.of_columns("", columns)]
    if result.fitted:
        rows = [[key, e.parameter.format(e.parameter.start), result.shown(key)] for key, e in result.fitted.items()]
        text += [
            "",
            Section("", ["key", "start", "closest, but not to be trusted" if result.misses else "fitted"], rows),
        ]
    chi_squared = result.reduced_chi_squared
    quality = "" if chi_squared is None else f"; χ² is {chi_squared:.3g} for each degree of freedom"
    text.append(f"\nThe residuals are {FREQUENCY.format(round(result.rms), 3)} (rms){quality}.")
    return [*text, *["The model misses the lines."] * result.misses]
