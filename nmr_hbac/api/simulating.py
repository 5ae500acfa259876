"""Calls that run a sequence on a molecule, or give the operators of its Lindblad equation."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.formats.molecule_file import (
    MoleculeSource,
    SpectrometerSource,
    as_molecule,
    spectrometer_for,
)
from nmr_hbac.formats.sequence_file import SequenceSource, as_sequence, read_start
from nmr_hbac.model.isotopes import isotope_name
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.protocols import PROTOCOLS
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import FRACTION, Shift, is_number, prefixed, printable, quoted
from nmr_hbac.runtime.status_line import shows_progress

if TYPE_CHECKING:
    import numpy as np
    from qutip import Qobj

    from nmr_hbac.dynamics.public_operators import Operators
    from nmr_hbac.dynamics.simulation import Simulation

_FRAMES = ("rotating", "laboratory")


@shows_progress
def simulate(
    molecule: MoleculeSource,
    sequence: SequenceSource,
    *,
    engine: str = "fast",
    b1: float | str | Mapping[str, float | str] = 1.0,
    spectrometer: SpectrometerSource | None = None,
    steady_state: bool = False,
    whole_line: bool = True,
    rounds: int | None = None,
    reset: str | None = None,
    wait: float | str | None = None,
    steady: bool = False,
    start: "str | Qobj | None" = None,
) -> "Simulation":
    """Solve dρ/dt = −i[H(t), ρ] + Σ (L ρ L† − {L†L, ρ}/2) for a whole sequence, or for this many `rounds` of it.

    The result is a mean over the T2* lines, and over the spreads of B1, offset, couplings and orientation only if a
    `spectrometer` is given. `b1` scales the field of every pulse, on all channels or by isotope. `reset` and `wait`
    are those of `load_sequence`, and `wait` may also be "best". With `steady_state`, or `steady` as the command has
    it, the limit of infinitely many rounds is solved for too. `start` replaces the sequence's own, and may be any
    density matrix or ket. The sequence may be given as the dict that `Sequence.from_dict` takes.

    >>> result = hbac.simulate("trichloroethylene", "three-qubit", rounds=3, wait="5 s")
    >>> round(result.gain, 2), result.rounds["C1"].shape
    (5.1, (3,))
    """
    molecule = as_molecule(molecule)
    played, _ = played_sequence(molecule, sequence, rounds=rounds, reset=reset, wait=wait, start=start)
    console = None if spectrometer is None else spectrometer_for(molecule, spectrometer)
    scales = b1 if isinstance(b1, Mapping) else dict.fromkeys(molecule.isotopes, b1)

    from nmr_hbac.dynamics import simulation

    return simulation.simulate(
        molecule,
        played,
        engine=engine,
        b1={isotope: FRACTION.argument("b1", scale) for isotope, scale in scales.items()},
        spectrometer=console,
        steady_state=steady_state or steady,
        whole_line=whole_line,
    )


def played_sequence(
    molecule: Molecule,
    source: SequenceSource,
    *,
    rounds: int | None,
    reset: str | None,
    wait: float | str | None,
    start: "str | Qobj | None" = None,
) -> tuple[Sequence, float | None]:
    """A sequence with these options applied, and the wait that was found if `wait` is "best"."""
    molecule.check_size()
    changes: dict[str, Any] = {} if rounds is None else {"rounds": rounds}
    changes |= {} if start is None else {"start": read_start(start, molecule)}

    def played(time: float | str | None) -> Sequence:
        return replace(as_sequence(source, molecule, reset=reset, wait=time), **changes)

    if not (isinstance(wait, str) and wait.lower() == "best"):
        return played(wait), None

    from nmr_hbac.studies.comparison import best_wait

    best = best_wait(molecule, played)
    return played(best), best


def simulate_with_band(
    molecule: Molecule,
    sequence: Sequence,
    *,
    engine: str,
    b1: float,
    spectrometer: Spectrometer | None,
    steady: bool | None,
) -> "tuple[Simulation, np.ndarray | None]":
    """A simulation, and the target's standard deviation by round and at the end, if the molecule has error bars.

    With `steady` None, the steady state is solved for if that is quick, and the sequence is one to repeat.
    """
    from nmr_hbac.dynamics import simulation, uncertainty

    if steady is None:
        quick = molecule.dimension <= 32 and engine == "fast" and all(step.linear for step in sequence.round)
        steady = quick and not (sequence.rounds == 1 and sequence.name in PROTOCOLS)
    result = simulation.simulate(
        molecule, sequence, engine=engine, b1=b1, spectrometer=spectrometer, steady_state=steady
    )
    return result, uncertainty.band(molecule, sequence, b1=b1, spectrometer=spectrometer)


def hamiltonian(
    molecule: MoleculeSource, carriers: Mapping[str, float | str] | None = None, *, frame: str = "rotating"
) -> "Qobj":
    """H/ħ in rad/s, as QuTiP's solvers take it. By default it is in the rotating frame, and so holds no true energies.

    There H/h = −Σ ν Z + couplings, with ν the height of a line above its carrier. `carriers` are by isotope, in Hz
    above 0 ppm or as in "120 ppm", and default to the mean of the shifts. A molecule's own terms are included, and
    may fix a carrier. For energies and work, `frame="laboratory"` gives the whole static Hamiltonian. It leaves out any
    own term that turns with a carrier.

    >>> print((hbac.hamiltonian("chloroform").diag().real / (2 * np.pi)).round(1))  # ±J/4, in Hz
    [ 53.8 -53.8 -53.8  53.8]
    >>> print((hbac.hamiltonian("chloroform", frame="laboratory").diag().real / (2e6 * np.pi)).round(1))  # in MHz
    [-313.   187.2 -187.2  313. ]
    """
    from nmr_hbac.physics.energies import laboratory_qobj
    from nmr_hbac.physics.hamiltonian import hamiltonian as drift

    molecule, heights = as_molecule(molecule), {}
    if frame not in _FRAMES:
        raise InputError(f"frame is {quoted(frame)}, which is not known. {suggest(printable(frame), _FRAMES)}")
    if frame == "laboratory":
        if carriers:
            raise InputError("carriers are given, but the laboratory frame has none. Leave them out.")
        return laboratory_qobj(molecule)
    for key, carrier in (carriers or {}).items():
        with prefixed(f"carriers.{printable(key)}"):
            isotope = isotope_name(key)
            if isotope not in molecule.isotopes:
                raise InputError(f"is no isotope of the molecule. Choose from {', '.join(molecule.isotopes)}.")
            if isotope in heights:
                raise InputError(f"gives {isotope} a second time. Keep one.")
            shift = Shift(carrier) if is_number(carrier) and math.isfinite(carrier) else Shift.parse(str(carrier))  # type: ignore[arg-type]
            heights[isotope] = shift.hertz(molecule.reference(isotope))
    return drift(molecule, heights)


def operators(molecule: MoleculeSource, sequence: SequenceSource | None = None) -> "Operators":
    """A molecule's operators as Qobjs, in the frame of a `sequence`'s carriers or else of the default ones.

    `polarization[spin]` gives what results report: with a hyperfine coupling that is Z between the eigenstates, and not
    σz. `spins[spin]` and `channels[isotope]` have `x`, `y` and `z`. `drift`, `collapse`, `thermal` and
    `hamiltonian(pulse)` are what `qutip.mesolve` takes.

    >>> import qutip
    >>> result = hbac.simulate("malonyl", "two-sort", rounds=2)
    >>> measured = qutip.expect(hbac.operators("malonyl").polarization[result.molecule.target], result.state)
    >>> round(measured / result.reached, 9)
    1.0
    """
    from nmr_hbac.dynamics.public_operators import operators_of

    molecule = as_molecule(molecule)
    return operators_of(molecule, Sequence() if sequence is None else as_sequence(sequence, molecule))


def collapse_operators(molecule: MoleculeSource) -> list["Qobj"]:
    """The L of dρ/dt = −i[H, ρ] + Σ (L ρ L† − {L†L, ρ}/2), in the root of 1/s and the order of spins of `hamiltonian`.

    >>> {operator.shape for operator in hbac.collapse_operators("chloroform")}
    {(4, 4)}
    """
    from nmr_hbac.physics import relaxation

    return relaxation.collapse_operators(as_molecule(molecule))
