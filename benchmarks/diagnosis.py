"""`fit --diagnose` on raw folders that the tests' oracle writes: its time, and how often it names the fault."""

import json
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import Row, run_command

import nmr_hbac as hbac
from nmr_hbac.formats.manifest import MANIFEST, load_manifest

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

from faulty_console import KINDS, Console, Fault, random_fault  # noqa: E402

_SEEDS = range(1000, 1000 + 6 * len(KINDS))
"""Not those of the tests."""
_MINUTE = 3.0
"""In designs of trichloroethylene, which take 20 s on the machine that the goal is set for."""


def times() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_command("design", "trichloroethylene", "--effort", 0.02, "--out", folder / "compiled")
        unit = run_command("design", "trichloroethylene", "--out", folder / "trichloroethylene").seconds
        shutil.copytree(TESTS / "inputs" / "dichloroacetate-design", folder / "dichloroacetate")
        shutil.copy(folder / "trichloroethylene" / "spectrometer.toml", folder / "dichloroacetate")
        yield from _times(folder / "trichloroethylene", Fault("spins.H.T1", 2.0), unit)
        yield from _times(folder / "dichloroacetate", Fault("carrier.13C", 15.0), unit)


def _times(design: Path, fault: Fault, unit: float) -> Iterator[Row]:
    """`unit` is the seconds of one design of trichloroethylene."""
    run_command("export", design, "--format", "bruker")
    molecule, folder = hbac.load_molecule(design), design.with_suffix(".data")
    console = Console(molecule, fault)
    data, thermal, _ = console.build_up(folder, hbac.load_sequence(design, molecule))
    package = console.package(folder / "package", load_manifest(design / "bruker" / MANIFEST))
    shutil.copy(design / "bruker" / MANIFEST, package)
    cases = {
        "a build-up": (data, "--thermal", thermal),
        "a whole package": (package,),
        "a whole package, over the spreads": (package, "--spectrometer", design / "spectrometer.toml"),
    }
    for what, arguments in cases.items():
        run = run_command("fit", design, design, *arguments, "--diagnose", "--out", folder / what, "--json")
        note = f"{run.seconds:.0f} s against {unit:.0f} s; first: {json.loads(run.output)['causes'][0]['key']}"
        yield Row(f"diagnose {design.name}: {what}", run.seconds / unit, "designs", None, _MINUTE, note, run.megabytes)


def faults() -> Iterator[Row]:
    warnings.simplefilter("ignore", hbac.HbacWarning)
    for name in ("trichloroethylene", "dichloroacetate"):
        molecule = hbac.load_molecule(design := TESTS / "inputs" / f"{name}-design")
        sequence, found = hbac.load_sequence(design, molecule), []
        for seed in _SEEDS:
            fault = random_fault(KINDS[seed % len(KINDS)], molecule, np.random.default_rng(seed))
            with tempfile.TemporaryDirectory() as folder:
                data, thermal, _ = Console(molecule, fault, seed, decoupled=seed % 2).build_up(Path(folder), sequence)
                ranking = hbac.fit(molecule, design, data, thermal=thermal, diagnose=True).diagnosis.ranking
            found.append((fault.key, [one.key for one in ranking.contenders]))
        first, unseen = (sum(named[0] == (wanted or key) for key, named in found) for wanted in (None, "none"))
        median = np.median([len(named) for _, named in found])
        note = f"of {len(found)}: {first} first, {unseen} too small to show; a median of {median:g} causes named"
        yield Row(f"faults named, {name}", 100 * np.mean([key in named for key, named in found]), "%", 90, note=note)
