"""Each published figure beside ours."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from nmr_hbac.design import designer
from nmr_hbac.design.outcome import Design
from nmr_hbac.dynamics.simulation import Simulation, simulate
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.folders import check_folder
from nmr_hbac.formats.molecule_file import load_molecule, load_spectrometer, molecule_text, spectrometer_for
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.runtime.progress import Progress, ProgressCallback
from nmr_hbac.studies import published_samples as samples
from nmr_hbac.studies.published import Figure, Group
from nmr_hbac.studies.published_theory import theory_group

# The rounds that each design aims at; None is the steady state.
_DESIGNS = {"malonyl": None, "malonyl-endor": samples.ROUNDS}
# The kinds of published figure, from the one that tests most of our model to the one that tests least.
_KINDS = {
    "measurement": "measurements",
    "simulation": "simulations of cooling",
    "calculation": "projections of hyperfine tensors",
    "closed form": "closed forms of ideal cooling",
}


@dataclass(frozen=True, repr=False)
class LiteratureCheck:
    """The result of `validate`: the published figures beside ours, with or without those that need `designs`."""

    groups: list[Group]
    designs: bool
    versions: dict[str, str]

    @property
    def figures(self) -> list[Figure]:
        return [figure for group in self.groups for figure in group.figures]

    @property
    def counts(self) -> dict[str, int]:
        return dict(Counter(figure.status for figure in self.figures))

    @property
    def tests_by_kind(self) -> dict[str, dict[str, int]]:
        """For each kind of published figure, how many `tests` there are, and how many of them `agree`."""
        count: Counter[tuple[str, str]] = Counter((figure.kind, figure.status) for figure in self.figures)
        return {
            kind: {"agree": count[kind, "agrees"], "tests": count[kind, "agrees"] + count[kind, "disagrees"]}
            for kind in _KINDS
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            "designs": self.designs,
            "counts": self.counts,
            "tests_by_kind": self.tests_by_kind,
            "groups": [group.to_dict() for group in self.groups],
            "versions": self.versions,
        }

    def __repr__(self) -> str:
        """Never one total, in which the many easy tests would hide the few hard ones."""
        count, kinds = Counter(self.counts), self.tests_by_kind
        shares = [f"{n['agree']} of {n['tests']} {_KINDS[kind]}" for kind, n in kinds.items() if n["tests"]]
        text = f"Ours agree with the published figure in: {'; '.join(shares) or 'no test'}."
        text += " Nothing is tested against a measurement." * (not kinds["measurement"]["tests"])
        if aims := count["reaches"] + count["falls short"]:
            text += f" {count['reaches']} of {aims} figures of our designs reach the paper's."
        text += f" {count['context']} rows are context only."
        return text + f" {count['not run']} rows need --designs." * bool(count["not run"])


def validate(
    *,
    designs: str | Path | None = None,
    progress: ProgressCallback | None = None,
    report: Callable[[Design, Path], object] | None = None,
) -> LiteratureCheck:
    """Compute our value for each published figure, in seconds unless `designs` is given.

    `designs` is a folder in which malonyl and malonyl-endor are designed, which takes minutes. A finished design that
    is already there is simulated afresh from its files. `report` is passed on to `design`.
    """
    tell = Progress(progress).report
    folders = {} if designs is None else {name: Path(designs) / name for name in _DESIGNS}
    missing = [name for name, folder in folders.items() if not _holds_design(name, folder)]

    def step(name: str, what: str, fraction: float) -> None:
        tell(f"{name}, {what}", 0.9 * (missing.index(name) + fraction) / len(missing))

    for name in missing:
        molecule, rounds = samples.library(name), _DESIGNS[name]
        designer.design_experiment(molecule, folders[name], rounds=rounds, progress=partial(step, name), report=report)
    tell("comparing", 0.9 * bool(missing))
    designed = samples.designs_group(*(_simulated(folders[name]) if folders else None for name in _DESIGNS))
    with warnings.catch_warnings():
        # This advice on the library's molecules asks nothing of whoever validates.
        warnings.filterwarnings("ignore", ".*no NOE is given", HbacWarning)
        groups = [theory_group(), samples.hyperfine_group(), samples.gates_group(), designed]
        groups.append(samples.measurements_group())
    return LiteratureCheck(
        groups, bool(folders), {name: version(name) for name in ("nmr-hbac", "numpy", "scipy", "qutip")}
    )


def _holds_design(name: str, folder: Path) -> bool:
    """Whether this design is there already. A folder that holds anything else is refused."""

    def refusal(cause: str) -> InputError:
        return InputError(f"{folder}: {cause}. Move it away, or choose another output folder.")

    if not (folder / "result.json").is_file():
        try:
            check_folder(folder, force=False)
        except InputError:
            raise refusal("this holds no finished design, and none can be written there") from None
        return False
    molecule = samples.library(name)
    if molecule_text(load_molecule(folder / "molecule.toml")) != molecule_text(molecule):
        raise refusal(f"this design is not for the library's {name}")
    consoles = load_spectrometer(folder / "spectrometer.toml"), spectrometer_for(molecule)
    stored, wanted = (console.completed(molecule).to_dict() | {"name": ""} for console in consoles)
    if stored != wanted:
        raise refusal(f"this design is not for the spectrometer of the library's {name}")
    sequence = load_sequence(folder / "sequence.toml", molecule)
    if sequence.gates or not sequence.pulses:
        raise refusal("this sequence is not made of shaped pulses, so it is no design")
    return True


def _simulated(folder: Path) -> Simulation:
    molecule = load_molecule(folder / "molecule.toml")
    return simulate(molecule, load_sequence(folder / "sequence.toml", molecule), steady_state=True, whole_line=False)
