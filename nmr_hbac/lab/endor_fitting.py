"""Fit hyperfine and quadrupole couplings, and the crystal's orientation, to measured ENDOR lines."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtrc

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.endor_table import SETTING_KEYS, EndorLine, EndorLines, own_lines
from nmr_hbac.lab.diagnosis.verdict import with_source
from nmr_hbac.lab.endor_parameters import EndorParameters
from nmr_hbac.lab.fitting import Estimate
from nmr_hbac.lab.regression import Problem, Solution, solve
from nmr_hbac.model.cautions import secular_cautions, usual_widths
from nmr_hbac.model.eigenstates import assigned, computed_lines
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import split_keys
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import ANGLE, FIELD, FREQUENCY, prefixed
from nmr_hbac.runtime.notebook import Summarized
from nmr_hbac.runtime.progress import Progress, ProgressCallback

_MHZ = 1e6
"""The search takes signals of about 1 or more."""
_ASSUMED_ERROR, _LEAST_FREEDOM = 1e4, 3
"""Lines without errors are taken to be known within so many Hz, unless this many spare ones show their scatter."""
_MISS_CHANCE, _MISS_HERTZ = 1e-3, 1e5
"""The model misses if χ² has less than this chance; without errors, if a line is this far off, and past its width."""
_REMEDY = "Free fewer keys, or add lines at other orientations."


@dataclass(frozen=True, eq=False, repr=False)
class EndorFit(Summarized):
    """`molecule` holds the fitted values. Frequencies are in Hz, with one entry for each of the `lines`."""

    molecule: Molecule
    fitted: dict[str, Estimate]
    correlations: np.ndarray
    lines: tuple[EndorLine, ...]
    errors: np.ndarray
    """Of the lines: as stated, or else estimated from their scatter, or assumed."""
    predicted: np.ndarray
    """With the values that the fit started from."""
    computed: np.ndarray
    reduced_chi_squared: float | None
    """None unless the lines state their errors."""
    degrees_of_freedom: int
    misses: bool
    """Whether the model misses the lines by more than their errors. Then the fitted values cannot be trusted."""
    warnings: tuple[str, ...] = ()

    def shown(self, key: str) -> str:
        """A fitted value as text. After a miss it has no error bar."""
        estimate = self.fitted[key]
        return estimate.parameter.format(estimate.value) if self.misses else str(estimate)

    @property
    def residuals(self) -> np.ndarray:
        """Each measured frequency less the fitted one."""
        return np.array([line.frequency for line in self.lines]) - self.computed

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))

    def to_dict(self) -> dict[str, Any]:
        numbers = np.column_stack([self.errors, self.predicted, self.computed, self.residuals]).tolist()
        points = [
            {"spin": line.spin, **{title: dict(line.setting).get(key) for title, key in SETTING_KEYS.items()}}
            | dict(zip(("measured", "error", "predicted", "fitted", "residual"), [line.frequency, *row], strict=True))
            for line, row in zip(self.lines, numbers, strict=True)
        ]
        return {
            "fitted": {
                key: {"value": e.value, "error": e.error, "start": e.parameter.start} for key, e in self.fitted.items()
            },
            "misses": self.misses,
            "correlations": self.correlations.tolist(),
            "reduced_chi_squared": self.reduced_chi_squared,
            "degrees_of_freedom": self.degrees_of_freedom,
            "rms": self.rms,
            "points": points,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        names = ", ".join(dict.fromkeys(line.spin for line in self.lines))
        verdict, note = ("misses", ", not to be trusted") if self.misses else ("fits", "")
        head = f"{self.molecule.name} {verdict} {len(self.lines)} lines of {names}"
        values = [f"  {key} = {self.shown(key)}{note}" for key in self.fitted]
        return "\n".join([f"{head}, leaving {FREQUENCY.format(round(self.rms), 3)} (rms)", *values])


class _Model:
    """The computed line that each measured one stands for. The molecule's own measured lines play no part."""

    def __init__(self, molecule: Molecule, lines: tuple[EndorLine, ...], parameters: EndorParameters) -> None:
        self.parameters, self.measured = parameters, np.array([line.frequency for line in lines])
        self.bare = molecule.with_values({f"spins.{name}.endor": () for name in molecule.spins})
        self.rows: dict[Any, dict[str, list[int]]] = {}
        """By setting and then by spin, the places of the lines."""
        for index, line in enumerate(lines):
            self.rows.setdefault(line.setting, {}).setdefault(line.spin, []).append(index)
        oriented = self.bare.with_values({"orientation": molecule.orientation or {}})
        self.mounted = {setting: oriented.with_values(dict(setting)) for setting in self.rows}

    def _spectra(self, x: np.ndarray) -> Iterator[tuple[str, Any, list[int], np.ndarray]]:
        """For each spin at each setting: the places of its measured lines, and all of its computed ones."""
        for setting, spins in self.rows.items():
            computed = computed_lines(self.parameters.moved(self.mounted[setting], x))
            for name, rows in spins.items():
                if name not in computed:
                    raise InputError(f"{name} has no hyperfine coupling left. Start from another value.")
                yield name, setting, rows, computed[name]

    def frequencies(self, x: np.ndarray) -> np.ndarray:
        found = np.empty(len(self.measured))
        for name, setting, rows, computed in self._spectra(x):
            if len(rows) > len(computed):
                raise InputError(
                    f"{name} has only {len(computed)} lines, but {len(rows)} are listed{_at(setting)}. "
                    "Give the mean of a line that was measured twice, or that another nucleus splits."
                )
            found[rows] = computed[linear_sum_assignment(np.subtract.outer(self.measured[rows], computed) ** 2)[1]]
        return found

    def doubtful(self, x: np.ndarray) -> list[str]:
        """Where a measured line is far from every computed one, or about as near to two."""
        places = []
        for name, setting, rows, computed in self._spectra(x):
            try:
                assigned(name, tuple(self.measured[rows]), computed)
            except InputError:
                places.append(name + _at(setting))
        return places


def _at(setting: tuple[tuple[str, float], ...]) -> str:
    values = [(FIELD if key == "field" else ANGLE).format(value, 6) for key, value in setting]
    return f" at {', '.join(values)}" if values else ""


def fit_endor(
    molecule: Molecule,
    table: EndorLines | None = None,
    *,
    free: Iterable[str] | str = (),
    progress: ProgressCallback | None = None,
) -> EndorFit:
    """Weighted least squares on a table's lines, or on the molecule's own, of the nuclei that `free` bears on."""
    asked = split_keys(free if isinstance(free, str) else ",".join(free), molecule.spins)
    parameters = EndorParameters(molecule, asked)
    spins = [name for name in molecule.spins if name in parameters.spins or not asked]
    data = table or own_lines(molecule, spins)
    lines, count = tuple(line for line in data.lines if line.spin in spins), len(parameters.items)
    if not lines and not table:
        raise InputError(
            f"{molecule.name}: there are no endor lines{' that bear on these keys' * bool(asked)}. Enter them as "
            "spins.NAME.endor, or name a table: fit MOLECULE LINES.csv. For a build-up: fit MOLECULE SEQUENCE DATA."
        )
    if len(lines) < count:
        raise InputError(
            f"{data.source}: {count} values cannot be determined from {len(lines)} of the lines, and no more bear on "
            f"them. {_REMEDY}"
        )
    stated = bool(lines[0].error)
    assumed = not stated and len(lines) - count < _LEAST_FREEDOM
    with prefixed(f"{data.source}:"):
        model = _Model(molecule, lines, parameters)
        predicted = model.frequencies(np.zeros(count))
    sigmas = np.array([line.error or _ASSUMED_ERROR for line in lines]) / _MHZ
    problem = Problem(
        lambda x: model.frequencies(x) / _MHZ,
        parameters.items,
        model.measured / _MHZ,
        sigmas,
        stated=stated or assumed,
        groups=[np.ones(len(lines), bool)],
        scaled=[],
    )
    solution = solve(problem, Progress(progress).report)
    computed, (fitted, correlations) = model.frequencies(solution.x), _estimates(parameters, solution)
    result = EndorFit(
        molecule=parameters.moved(model.bare, solution.x),
        fitted=fitted,
        correlations=correlations,
        lines=lines,
        errors=solution.sigmas * _MHZ,
        predicted=predicted,
        computed=computed,
        reduced_chi_squared=solution.chi_squared / solution.freedom if stated and solution.freedom else None,
        degrees_of_freedom=solution.freedom,
        misses=_misses(molecule, lines, model.measured - computed, solution),
    )
    doubts = list(dict.fromkeys(_doubts(result, parameters, solution)))
    cautions = [*doubts, *_cautions(result, model.doubtful(solution.x), assumed=assumed)]
    updated = _with_own_lines(result.molecule, molecule, cautions)
    if values := "; ".join(f"{key} = {result.shown(key)}" for key in fitted):
        doubt = "a fit that misses" if result.misses else "a doubtful fit to" if doubts else ""
        updated = with_source(updated, values, Path(data.source).name if table else "its endor lines", doubt)
    for caution in cautions:
        warn(caution)
    return replace(result, molecule=updated, warnings=tuple(cautions))


def _estimates(parameters: EndorParameters, solution: Solution) -> tuple[dict[str, Estimate], np.ndarray]:
    slopes = parameters.slopes
    covariance = slopes @ solution.covariance @ slopes.T
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    with np.errstate(all="ignore"):
        correlations = covariance / np.outer(errors, errors)
    # A value that takes any part in a move that no line shows is as open as that move.
    errors[np.linalg.norm(slopes @ solution.undetermined, axis=1) > 1e-6 * np.linalg.norm(slopes, axis=1)] = math.inf
    correlations[np.isinf(np.add.outer(errors, errors))] = math.nan
    found = zip(parameters.shown.items(), parameters.values(solution.x).tolist(), errors.tolist(), strict=True)
    return {key: Estimate(value, error, parameter) for (key, parameter), value, error in found}, correlations


def _misses(molecule: Molecule, lines: tuple[EndorLine, ...], residuals: np.ndarray, solution: Solution) -> bool:
    if lines[0].error:
        return bool(chdtrc(max(solution.freedom, 1), solution.chi_squared) < _MISS_CHANCE)
    return bool((np.abs(residuals) > [max(molecule.spins[one.spin].half_width, _MISS_HERTZ) for one in lines]).any())


def _doubts(result: EndorFit, parameters: EndorParameters, solution: Solution) -> Iterator[str]:
    """Where the lines do not pin the values down."""
    if open_ := [key for key, estimate in result.fitted.items() if math.isinf(estimate.error)]:
        yield f"the lines cannot determine {', '.join(open_)}: other values fit them just as well. {_REMEDY}"
    for key, estimate in result.fitted.items():
        if math.inf > estimate.error > 0.2 * (estimate.parameter.scale or 0.0) and not result.misses:
            yield f"the lines cannot determine {key} well: it is {estimate}, where the error is a guide. {_REMEDY}"
    for rival in solution.rivals:
        differing = [
            f"{key} = {estimate.parameter.format(value)}"
            for (key, estimate), value in zip(result.fitted.items(), parameters.values(rival), strict=True)
            if abs(value - estimate.value) > 2 * estimate.error
        ]
        if differing:
            yield f"the lines cannot tell this fit apart from another, with {', '.join(differing)}. {_REMEDY}"
    if not solution.converged:
        yield "the fit stopped before it converged. Start from better guesses, or free fewer keys."


def _cautions(result: EndorFit, doubtful: list[str], *, assumed: bool) -> Iterator[str]:
    """What the fit rests on, and whether it holds."""
    molecule, widths = result.molecule, usual_widths(result.molecule, Spectrometer(), endor=True)
    isotopes = {molecule.spins[line.spin].isotope for line in result.lines}
    if result.fitted and secular_cautions(molecule, {isotope: widths[isotope] for isotope in isotopes}):
        yield (
            "a bare A is taken as secular, so the fitted values take up the second-order shifts, and hold at this "
            "field only. For the true coupling, give A as a tensor or as { isotropic = ... }."
        )
    if assumed and result.fitted:
        yield (
            f"too few lines are spare to show their scatter, so each is assumed to be known within "
            f'{FREQUENCY.format(_ASSUMED_ERROR)}. Give their errors, as in "43.25 ± 0.02 MHz".'
        )
    if result.misses:
        worst = int(np.abs(result.residuals / result.errors).argmax())
        line, distrust = result.lines[worst], " The fitted values cannot be trusted." * bool(result.fitted)
        yield (
            f"the model misses the lines, most of all that of {line.spin}{_at(line.setting)} near "
            f"{FREQUENCY.format(line.frequency, 6)}, by {FREQUENCY.format(result.residuals[worst], 3)}.{distrust} "
            "Check that line, the field, the orientation, and the axes and signs of the tensors."
        )
    elif doubtful:
        yield f"a line could be either of two computed ones, for {'; '.join(doubtful[:5])}. List all lines there."
    if result.fitted and not result.degrees_of_freedom:
        yield "there are as many free values as lines, so nothing tests the model."


def _with_own_lines(fitted: Molecule, original: Molecule, cautions: list[str]) -> Molecule:
    """With the original's `endor` lines back in. Those that no longer fit earn one of the `cautions` instead."""
    for name in (name for name, spin in original.spins.items() if spin.endor):
        try:
            fitted = fitted.with_values({f"spins.{name}.endor": original.spins[name].endor})
        except InputError as error:
            cautions.append(f"the fitted molecule has no endor lines of {name}, since {error}")
    return fitted
