"""Whole commands as a user runs them, on two threads unless stated: their time, memory and result."""

import json
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from measuring import MOLECULES, Finished, Row, gains, run_command, run_python, written

_BUSY = "import numpy; a = numpy.ones((200, 200)); all((a @ a).size for _ in range(15000))"
_STRING = MOLECULES / "string.toml"
_PULSE = "pulse", _STRING, "--gate", "two_sort", "--duration", "100ms"


def _seconds(what: str, run: Finished, goal: float | None, note: str = "") -> Row:
    return Row(what, run.seconds, "s", at_most=goal, note=note, megabytes=run.megabytes)


def _quickest(*arguments: object) -> Finished:
    return min((run_command(*arguments) for _ in range(3)), key=lambda run: run.seconds)


def quick() -> Iterator[Row]:
    yield _seconds("--help", _quickest("--help"), 0.5)
    yield _seconds("limit", _quickest("limit", "--d", 2, "--m", 1, "--bath", 0.1), 0.5)
    for molecule in ("trichloroethylene", MOLECULES / "five-spins.toml"):
        yield _seconds(f"predict {Path(molecule).stem}", _quickest("predict", molecule), 5)
    with tempfile.TemporaryDirectory() as cache:
        for state, goal in (("compiling", 120), ("compiled", 30)):
            run, result = written("design", "trichloroethylene", NUMBA_CACHE_DIR=cache)
            yield _seconds(f"design trichloroethylene, {state}", run, goal, gains(result))
    with tempfile.TemporaryDirectory() as folder:
        gate = "--gate", "swap:C2,H2", "--duration", "10ms", "--slices", 1000, "--iterations", 3, "--starts", 1
        run_command("pulse", "crotonic-acid", *gate, "--out", folder)
        sequence = Path(folder) / "sequence.toml"
        steps = sequence.read_text().replace("rounds = 1\n", "rounds = 20\n")
        sequence.write_text(steps.replace("round = [", 'round = [{ wait = "3 s" }, ', 1))
        run = run_command("simulate", "crotonic-acid", sequence, "--json")
    result = json.loads(run.output)
    assert len(result["rounds"]) == 20 and result["duration"] > 60
    yield _seconds("simulate crotonic-acid, 20 rounds, 1000 slices", run, 60)


def threads() -> Iterator[Row]:
    jobs = {
        "design trichloroethylene": ("design", "trichloroethylene"),
        "pulse string, 1000 iterations": (*_PULSE, "--iterations", 1000),
    }
    return _two_against_one(jobs)


def _two_against_one(jobs: dict[str, tuple]) -> Iterator[Row]:
    written("design", "trichloroethylene", "--effort", 0.02)
    alone = run_python("-c", _BUSY, threads=1).seconds
    with ThreadPoolExecutor(2) as pool:
        together = max(pool.map(lambda _: run_python("-c", _BUSY, threads=1).seconds, range(2)))
    yield Row("this machine: two separate processes", 2 * alone / together, "× one", note="the ceiling for threads")
    for what, arguments in jobs.items():
        # In this order, a drift in a shared machine's load falls on both sides alike.
        runs, results = zip(*(written(*arguments, threads=count) for count in (1, 2, 2, 1)), strict=True)
        values = [result["reached" if "reached" in result else "fidelity"] for result in results]
        assert max(values) / min(values) - 1 < 1e-6, "the result depends on the threads"
        one, two = (runs[0].seconds + runs[3].seconds) / 2, (runs[1].seconds + runs[2].seconds) / 2
        note = f"{two:.1f} s against {one:.1f} s; the same result"
        yield Row(f"{what}, 2 threads", one / two, "× 1 thread", 1.6, None, note, runs[1].megabytes)


def methylene() -> Iterator[Row]:
    run, result = written("design", Path(__file__).parents[1] / "tests" / "reference" / "methylene.toml")
    share = 100 * result["reached"] / result["predicted"]
    yield Row("design methylene", share, "% of the prediction", 95, None, gains(result), run.megabytes)
    yield _seconds("design methylene", run, 600)


def malonyl() -> Iterator[Row]:
    yield from _in_baths("malonyl", 1.57, "reached", "malonyl")
    yield from _in_baths("malonyl --whole-line", 1.35, "reached", "malonyl", "--whole-line")


def endor() -> Iterator[Row]:
    yield from _in_baths("malonyl-endor", 1.8, "reached", "malonyl-endor", "--rounds", 9)
    wide = "--spectrometer", MOLECULES / "spectrometers" / "wide-lines.toml"
    yield from _in_baths("malonyl-endor on wide lines", 1.4, "worst", "malonyl-endor", "--rounds", 9, *wide)
    run, result = written("design", MOLECULES / "spread-radical.toml", "--rounds", 9)
    least = 100 * min(pulse["inversion"] for pulse in result["rf_pulses"])
    note = f"{result['worst'] / result['thermal']['e']:.3f} ε_b at worst"
    yield Row("design spread-radical, least inversion", least, "%", 90, None, note, run.megabytes)
    yield from _within_esr_limits("spread-radical", run)


def _in_baths(what: str, goal: float, field: str, *arguments: object) -> Iterator[Row]:
    run, result = written("design", *arguments)
    bath = result["thermal"]["e"]
    note = f"{result['reached'] / bath:.3f} nominal, {result['line']['whole'] / bath:.3f} over the whole line"
    yield Row(f"design {what}, {field}", result[field] / bath, "ε_b", goal, None, note, run.megabytes)
    yield from _within_esr_limits(what, run)


def _within_esr_limits(what: str, run: Finished) -> Iterator[Row]:
    yield _seconds(f"design {what}", run, 600)
    yield Row(f"design {what}", run.megabytes, "MB", at_most=2000)
