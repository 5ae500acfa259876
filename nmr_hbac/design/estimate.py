"""How long a design will take on this machine, and how much memory. It runs no kernel, and so compiles none."""

import math
from dataclasses import dataclass
from typing import Any

from nmr_hbac.control.kernels import loops
from nmr_hbac.design.budget import Budget, budget_for
from nmr_hbac.design.check_costs import checks_work, exact_work
from nmr_hbac.design.request import Request
from nmr_hbac.design.settings import ESTIMATE
from nmr_hbac.design.sizing import helper_count, wave_size
from nmr_hbac.errors import InputError
from nmr_hbac.formats.molecule_file import MoleculeSource
from nmr_hbac.physics.endor import endor_lines
from nmr_hbac.physics.gate_times import uses_circuits
from nmr_hbac.physics.operators import blocks
from nmr_hbac.physics.sample import line_axes
from nmr_hbac.runtime import machine
from nmr_hbac.runtime.compiled import is_compiled
from nmr_hbac.runtime.notebook import Summarized
from nmr_hbac.runtime.progress import roughly
from nmr_hbac.runtime.threads import thread_count


@dataclass(frozen=True)
class Estimate(Summarized):
    """What a design will take on this machine, to a factor of about two."""

    seconds: float
    memory: int
    """In bytes, for the design's process and its helpers together."""
    available: int
    cores: int
    compiling: float
    """The part of the seconds that only a first run takes."""
    optimizing: float
    """The part that the search for pulses takes."""

    def check_memory(self) -> None:
        if self.memory > self.available:
            fewer = "use fewer processes with OMP_NUM_THREADS=1, " * (self.cores > 1)
            raise InputError(
                f"this design needs about {self.memory / 1e9:.2g} GB of memory, but {self.available / 1e9:.2g} GB are "
                f"available. Free some, {fewer}or drop the most weakly coupled spins."
            )

    def to_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("seconds", "memory", "available", "cores", "compiling")}

    def __repr__(self) -> str:
        first = f", of which {roughly(self.compiling)} compile the kernels once" * bool(self.compiling)
        short = f" Only {self.available / 1e9:.2g} GB are available." * (self.memory > self.available)
        return (
            f"The design will take about {roughly(self.seconds)} on {self.cores} core{'s' * (self.cores > 1)}{first}, "
            f"and {self.memory / 1e9:.2g} GB of memory.{short}"
        )


def estimate_design(molecule: MoleculeSource, **options: Any) -> Estimate:
    """The `seconds` and the `memory` that `design_experiment` would take with these options. It designs nothing.

    >>> sketch, whole = (hbac.estimate_design("trichloroethylene", effort=effort) for effort in (0.1, 10))
    >>> 1 < sketch.seconds < whole.seconds, 1e8 < sketch.memory < 2e9
    (True, True)
    """
    request = Request.read(molecule, **options)
    plans = [] if uses_circuits(request.molecule, request.spectrometer) else request.plans()
    return estimate_of(request, [budget_for(request.planner, plan, request.effort) for plan in plans])


def estimate_of(request: Request, budgets: list[Budget]) -> Estimate:
    """Planning ENDOR circuits is slow itself, so they have no `budgets` here, and are judged by their lines."""
    system, cores = request.system, thread_count()
    if uses_circuits(request.molecule, request.spectrometer):
        lines = len(endor_lines(system))
        work, slices = request.effort * ESTIMATE.endor_work * lines * system.size**2, ESTIMATE.endor_slices * lines
    else:
        # A second plan is designed only about half the time.
        work = budgets[0].work + sum(budget.work for budget in budgets[1:]) / 2
        slices = sum(problem.usual_pulse.slices for problem, _ in budgets[0].pulses)
    checks = checks_work(system, slices) + ESTIMATE.planning_work * system.size**3
    if line_axes(system):
        checks += exact_work(system, slices, ESTIMATE.line_members)
    speed, busy = machine.speed(), min(cores, wave_size(request.effort)) ** ESTIMATE.parallel_power
    optimizing, checking = (part / ESTIMATE.rate / busy / speed for part in (work, checks))
    compiling = 0.0 if is_compiled(loops.backward) else ESTIMATE.compiling_seconds / speed
    seconds = ESTIMATE.fixed_seconds / speed + compiling + optimizing + checking
    largest = max(map(len, blocks(system.liouvillian)))
    arrays = ESTIMATE.block_bytes * largest**2 + min(8 * slices * system.size**2, ESTIMATE.most_slice_bytes)
    each = ESTIMATE.process_bytes + ESTIMATE.element_bytes * system.size**2
    memory = (1 + helper_count(request.effort)) * each + arrays * math.sqrt(cores)
    return Estimate(seconds, round(memory), round(machine.available_memory()), cores, compiling, optimizing)
