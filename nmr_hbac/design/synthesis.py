"""From a molecule to a sequence of real pulses: the plan, a pulse for each gate, and the refinement of the whole."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nmr_hbac.control.training import nominal_training, training
from nmr_hbac.design.cycle import Cycle
from nmr_hbac.design.endor import Circuits
from nmr_hbac.design.gate_pulses import GateBrief, Shape
from nmr_hbac.design.pulse_search import PulseSearch
from nmr_hbac.design.refinement import Refinement
from nmr_hbac.design.single_pulse import channels_for
from nmr_hbac.design.sizing import is_large
from nmr_hbac.design.verification import wait_sensitivity
from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.sequence import (
    Crush,
    Gate,
    Permute,
    Pulse,
    Refresh,
    Repolarize,
    Rotate,
    Sequence,
    Sort,
    Step,
    Wait,
    describe,
)
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.assembly import centred_system
from nmr_hbac.physics.gate_times import involved_sites
from nmr_hbac.physics.sample import felt_axes
from nmr_hbac.runtime.progress import Progress
from nmr_hbac.scheduling.gates import PulsedGates, gate_name
from nmr_hbac.scheduling.goal import Goal, reset_time, slowest_reset
from nmr_hbac.scheduling.populations import PopulationModel
from nmr_hbac.scheduling.real_gates import single_gates
from nmr_hbac.scheduling.schedule import Schedule, Search, fewest_gates

MAX_OWN_GATES = 16
# The budget in vector operations, of which a core does about 4e9 a second.
_WORK = 1.5e12
_LARGE_WORK = 2e12
# A further distinct pulse has to add this share: it takes time to design and to calibrate.
_PULSE_WORTH = 0.01
_STEP_WORTH = 0.0005
_RIPPLE = 0.002
_REFINEMENT_SHARE = 0.33
_LAYER_ERROR = 0.005
_EARLY_ROUNDS = (2, 6)


@dataclass(frozen=True)
class Draft:
    """A cycle in perfect gates, and the pulses that some or all of them have so far."""

    plan: Sequence
    pulses: dict[Gate, Pulse]

    @property
    def sequence(self) -> Sequence:
        return self.plan.mapped(lambda step: self.pulses.get(step, step) if isinstance(step, Gate) else step)


def _substituted(plan: Sequence, gate: Gate, circuit: tuple[Gate, ...]) -> Sequence:
    return plan.mapped(lambda step: list[Step](circuit) if step == gate else step)


class Synthesis:
    def __init__(
        self,
        molecule: Molecule,
        spectrometer: Spectrometer,
        goal: Goal,
        progress: Progress,
        *,
        seed: int,
        effort: float,
    ) -> None:
        self.molecule, self.spectrometer, self.goal, self.progress, self.seed = (
            molecule,
            spectrometer,
            goal,
            progress,
            seed,
        )
        self.system = centred_system(molecule)
        self.gates = PulsedGates(PopulationModel(self.system), spectrometer)
        self.circuits = Circuits(self.gates.model, spectrometer) if self.gates.times.uses_circuits else None
        self.crush = spectrometer.uses_gradients(molecule)
        self.effort, self.work = effort, effort * (_LARGE_WORK if is_large(self.molecule) else _WORK)
        self.search = Search(self.gates, goal, shortest_wait=self._shortest_wait(), step_worth=_STEP_WORTH)
        # Instrument time is not spent on the last 1e-4 of a reset.
        shortest, longest = self.search.bounds
        self.search.bounds = shortest, max(shortest, min(longest, max(longest / 3, 9 * slowest_reset(molecule))))
        self.rounds = goal.rounds
        self.bounds: tuple[float, float] | None = self.search.bounds
        self.faithful = False
        self._estimates: dict[Gate, np.ndarray] = {}

    def _shortest_wait(self) -> float:
        """A pumped reset is followed by a pause in which coherences die, where the target can afford one."""
        spins = self.molecule.spins
        if not all(spins[name].pump for name in self.molecule.with_role("reset")):
            return 0.0
        lasting = max(spin.t2 for spin in spins.values())
        pause = min(6 * lasting, 0.01 * min(spin.T1 for spin in spins.values()))
        return pause if pause < math.inf else 0.0

    def _nominal(self, plan: Sequence) -> Cycle:
        """The plan with an estimate for each gate. Those of whole gates do not fit the parts of an ENDOR circuit."""
        cycle = Cycle(plan, self.gates, nominal_training(self.system), self.goal, self.rounds)
        fixed = self._fixed(plan)
        for gate in plan.gates if self.circuits else ():
            pulse, order = fixed.get(gate), gate.permutation(self.molecule)
            if gate not in self._estimates:
                self._estimates[gate] = cycle.exact_transfer(pulse) if pulse else self.gates.lossy(order, _LAYER_ERROR)
            cycle.transfers[gate] = self._estimates[gate]
        return cycle

    def _fixed(self, plan: Sequence) -> dict[Gate, Pulse]:
        """The RF pulses of ENDOR, which are not optimized."""
        offered = self.circuits.pulses if self.circuits else {}
        return {gate: offered[gate] for gate in plan.gates if gate in offered}

    def own_plan(self, max_pulses: int | None) -> Sequence:
        """The best schedule once each gate is charged for the pulse that it will need."""
        resets = [site for site, name in enumerate(self.molecule.sites) if self.molecule.spins[name].role == "reset"]
        if all(self.gates.times.time({0, site}) == math.inf for site in resets):
            raise InputError(
                f"{self.molecule.name}: couplings holds no path from the target to a reset spin that a pulse can use. "
                "Add J or D; for a hyperfine coupling add B, or give the spectrometer RF channels for ENDOR."
            )
        frontier = self.search.run(
            max_pulses or (2 if self.goal.rounds or self.circuits else 3), thorough=self.system.size <= 48
        )
        schedule = fewest_gates(frontier, _PULSE_WORTH / (4 if max_pulses else 1))
        self.rounds = schedule.rounds
        plan = self._one_gate_beating(schedule) or self._playable(self.search.sequence(schedule, crush=self.crush))
        if max_pulses and len(plan.gates) > max_pulses:
            raise InputError(f"max_pulses is {max_pulses}, but the ENDOR circuits need {len(plan.gates)}. Raise it.")
        return plan

    def _one_gate_beating(self, schedule: Schedule) -> Sequence | None:
        """A single gate on the thermal state, if that beats these rounds, as when the resets hardly relax."""
        if self.goal.snr:
            return None
        order, value = max(single_gates(self.gates, self.goal).items(), key=lambda item: item[1])
        if order is None or value - _PULSE_WORTH * abs(value) <= self.search.polarization(schedule):
            return None
        return self.users_plan(Sequence(before=(Permute(order),), round=(Wait(0.0),)))

    def adopted(self, earlier: Draft) -> Draft:
        """An earlier design as the start. A timed goal keeps its rounds."""
        self.rounds = self.goal.rounds or (earlier.plan.rounds if self.goal.timed else None)
        if not self.circuits and any(pulse.is_endor for pulse in earlier.pulses.values()):
            raise InputError(
                "the earlier design uses ENDOR, but this spectrometer lists no RF channels. Give its spectrometer."
            )
        if self.crush != (Crush() in earlier.plan.steps):
            plan = earlier.plan.mapped(lambda step: [] if isinstance(step, Crush) else step)
            return replace(earlier, plan=plan.mapped(lambda s: [s, *[Crush()] * (self.crush and isinstance(s, Gate))]))
        return earlier

    def users_plan(self, sequence: Sequence) -> Sequence:
        """A user's protocol keeps its gates, rounds and waits. Instant resets become waits, which are optimized."""
        if sequence.start != "thermal":
            raise InputError('start is "mixed", which no experiment starts from. Use start = "thermal".')
        if unfit := [step for step in sequence.steps if isinstance(step, Sort | Rotate | Pulse)]:
            raise InputError(
                f"the sequence holds the step {describe(unfit[0])}, but design takes waits, resets, crushers and fixed "
                "perfect gates. Write it as permute."
            )
        if not 1 <= len(sequence.gates) <= MAX_OWN_GATES:
            raise InputError(
                f"the sequence holds {len(sequence.gates)} distinct gates, but design takes 1 to {MAX_OWN_GATES}."
            )
        pumps = [bool(self.molecule.spins[name].pump) for name in self.molecule.with_role("reset")]
        reset: list[Step] = [*[Repolarize()] * any(pumps), *[Wait(2 * reset_time(self.molecule))] * (not all(pumps))]

        def real(step: Step) -> Step | list[Step]:
            if isinstance(step, Crush):
                return [] if not self.crush or sequence.gates else step
            if isinstance(step, Gate):
                return [step, *[Crush()] * self.crush]
            return reset if isinstance(step, Refresh) else step

        self.rounds, self.faithful = self.goal.rounds or sequence.rounds, True
        self.bounds = self.bounds if Refresh() in sequence.steps else None
        return self._playable(replace(sequence.mapped(real), rounds=self.rounds))

    def _playable(self, plan: Sequence) -> Sequence:
        """Without gates that do nothing, and with ENDOR gates spelled out as circuits."""
        idle = [gate for gate in plan.gates if not involved_sites(self.molecule, gate.permutation(self.molecule))]
        plan = plan.mapped(lambda step: [] if step in idle else step)
        if self.circuits:
            plan = self._spelled_out(plan, self.circuits)
        if not plan.gates:
            raise InputError(
                f"{self.molecule.name}: no gate raises the target above its thermal polarization. Run predict."
            )
        return plan

    def _spelled_out(self, plan: Sequence, circuits: Circuits) -> Sequence:
        """Each gate gives way to the circuit that serves the cycle best."""
        nominal, whole = nominal_training(self.system), plan
        for gate in whole.gates:
            worths = [self._even_worth(gate)]
            # In a steady state that leaks little a gate seems worth nothing, so the early rounds offer circuits too.
            for rounds in () if self.faithful else (self.rounds, *_EARLY_ROUNDS):
                worths.append(self._worth(Cycle(whole, self.gates, nominal, self.goal, rounds), gate))
            found = [circuit for worth in worths for circuit in circuits.ranked(worth)][: 1 if self.faithful else None]
            options = [_substituted(plan, gate, circuit) for circuit in dict.fromkeys(found)]
            plan = max(options, key=lambda option: self._nominal(option).retime(self.bounds) if option.gates else -1.0)
        return plan

    def _even_worth(self, gate: Gate) -> np.ndarray:
        """Every move of the gate counts alike."""
        return self.gates.ideal(gate.permutation(self.molecule)) / self.system.size

    def _worth(self, cycle: Cycle, gate: Gate) -> np.ndarray:
        if self.faithful:
            return self._even_worth(gate)
        value, flow = cycle.flows_at(gate)
        return flow.worth[0] / abs(value)

    def _brief(self, cycle: Cycle, gate: Gate) -> GateBrief:
        order, worth = gate.permutation(self.molecule), self._worth(cycle, gate)
        if self.circuits:
            isotopes, usual = [ELECTRON], self.gates.times.selective_flip()
        else:
            isotopes = channels_for(self.system, self.spectrometer, gate)
            usual = self.gates.time(tuple(order.tolist()))
        outcome = partial(np.einsum, "ij,mij->m", worth) if self.faithful else partial(cycle.outcome, gate)
        planned = float(outcome(cycle.matrix(gate)[None])[0])
        known = self.gates, self.spectrometer, gate, isotopes, worth, usual, outcome, 1 - planned
        if self.faithful or is_large(self.molecule):
            return GateBrief(*known, planned)
        return GateBrief(*known, abs(cycle.over(cycle.members).retime(self.bounds)), cycle, self.bounds)

    def pulses(
        self, start: Draft, save: Callable[[Draft], None], *, trusted: bool = False, mapper: Callable | None = None
    ) -> Draft:
        """Give every gate a pulse and refine the whole. Earlier pulses are polished first, unless `trusted`."""
        plan, cycle = start.plan, self._nominal(start.plan)
        fixed = self._fixed(plan)
        briefs = {gate: self._brief(cycle, gate) for gate in plan.gates if gate not in fixed}
        resonators: dict[str, Resonator] = {}
        for brief in briefs.values():
            resonators |= brief.shaping(brief.usual_time).resonators
        names = {gate: gate_name(self.molecule, gate, f"gate {k}") for k, gate in enumerate(briefs, 1)}
        shapes: dict[Gate, Shape] = {}

        def draft(plan: Sequence) -> Draft:
            made = {gate: shape.shaping.pulse(shape.point, names[gate]) for gate, shape in shapes.items()}
            return Draft(replace(plan, resonators=resonators), start.pulses | fixed | made)

        # The quick gates come first, and leave what they do not need to the others.
        left, spent = self.work * (1 if self.faithful else 1 - _REFINEMENT_SHARE), 0.0
        queue = sorted(briefs.values(), key=lambda brief: brief.usual_time)
        for index, brief in enumerate(queue):
            gate = brief.gate

            def report(what: str, share: float, gate: Gate = gate, index: int = index) -> None:
                self.progress.report(
                    f"pulse for {names[gate]}: {what}", 0.05 + 0.45 * (index + min(share, 1)) / len(briefs)
                )

            work = left * brief.usual_time**2 / sum(other.usual_time**2 for other in queue[index:])
            search = PulseSearch(
                brief, self.progress, report, seed=self.seed, work=work, effort=self.effort, mapper=mapper
            )
            shapes[gate] = (
                search.continued(start.pulses[gate], trusted=trusted) if gate in start.pulses else search.first().shape
            )
            left, spent = left - search.work, spent + search.work
            save(draft(plan))
        # Where the pulses cost the cycle little, there is little to refine.
        share = min(3 * sum(max(brief.cost, 0.01) for brief in queue), _REFINEMENT_SHARE)
        mean = any(brief.costly for brief in queue)
        return self._refined(plan, shapes, fixed, draft, save, spent * share / (1 - share), mean=mean)

    def _refined(
        self,
        plan: Sequence,
        shapes: dict[Gate, Shape],
        fixed: dict[Gate, Pulse],
        draft: Callable[[Sequence], Draft],
        save: Callable[[Draft], None],
        work: float,
        *,
        mean: bool,
    ) -> Draft:
        played = draft(plan).sequence
        longest = max((shape.shaping.duration for shape in shapes.values()), default=0.0)
        multiple = 1 if is_large(self.molecule) else 16 if len(shapes) % 2 and self.system.size <= 16 else 8
        axes = felt_axes(self.system, self.spectrometer, list(dict(played.drives())))
        members = training(self.system, axes, longest, multiple=multiple, seed=1, mean=mean)
        cycle = Cycle(plan, self.gates, members, self.goal, self.rounds)
        for gate, pulse in fixed.items():
            cycle.transfers[gate], cycle.durations[gate] = cycle.exact_transfer(pulse), pulse.duration
        refinement = Refinement(cycle, shapes, self._duty_bounds(played), self.progress)
        if self.faithful or not shapes:
            cycle.retime(refinement.bounds)
            return draft(cycle.plan)

        def report(polarization: float, share: float) -> None:
            self.progress.report(f"refining the whole cycle: {polarization:.4e}", 0.5 + 0.35 * share)
            save(draft(cycle.plan))

        refinement.run(work, report, self.effort)
        for _ in range(0 if is_large(self.molecule) else 3):
            trial = replace(draft(cycle.plan).sequence, rounds=self.rounds or 200)
            ripple = wait_sensitivity(self.molecule, trial, single=True)
            if ripple < _RIPPLE:
                break
            refinement.ripple_scale /= 5
            refinement.run(0.2 * work, lambda value, _: report(value, 1.0), 0.25 * self.effort)
        return draft(cycle.plan)

    def _duty_bounds(self, sequence: Sequence) -> tuple[float, float] | None:
        """The bounds on a wait, with room for each channel's duty cycle."""
        waits = sum(isinstance(step, Wait) for step in sequence.round)
        if self.bounds is None or not waits:
            return self.bounds
        rest = 0.0
        for isotope in dict(sequence.drives()):
            lengths = [step.duration for step in sequence.round if isinstance(step, Pulse) and isotope in step.shapes]
            rest = max(rest, 1.001 * (self.spectrometer.channel(isotope).min_period(*lengths) - sum(lengths)) / waits)
        return max(self.bounds[0], rest), max(self.bounds[1], rest)
