"""What a kernel is asked, and what it answers.

Rotations and drifts alternate. A rotation holds the fields and the driven spins' offsets, over one or more time steps,
and a drift holds the rest of the Hamiltonian, called the couplings, and relaxation.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nmr_hbac.control.training import TrainingEnsemble


@dataclass(frozen=True)
class Propagation:
    """An ensemble under a pulse on some channels, of `steps` steps of `time_step` s. Each slice takes `substeps`."""

    ensemble: TrainingEnsemble
    isotopes: tuple[str, ...]
    time_step: float
    steps: int
    substeps: int = 1
    relaxing: bool = False
    """If so, a state is a flattened scaled density matrix, by default diagonal in the eigenbasis; else a vector."""
    span: int = 1
    """The drift acts once in so many steps. Between spins too far apart in shift for that, it keeps only Z Z."""
    resting: frozenset[int] = frozenset()
    """Sites of driven isotopes that the fields are taken to leave along z."""
    coherent: bool = False
    """Whether a density matrix may start with any coherence, even of spins that no field turns."""


class Kernel(Protocol):
    """Carries the states `start` (member, column, element) through a batch of waveforms, and differentiates the result.

    `fields` are x + iy in Hz: (waveform, channel, slice). Final states and costates are (waveform, *start.shape).
    A waveform's results depend neither on the rest of its batch nor on the number of threads.
    """

    work: float
    """Vector operations in the gradient of one waveform."""

    def __init__(self, propagation: Propagation, start: np.ndarray) -> None: ...

    @staticmethod
    def supports(propagation: Propagation) -> bool:
        """Whether the matrices allow this kernel."""

    def restart(self, start: np.ndarray) -> None:
        """Start from other states of the same shape."""

    def forward(self, fields: np.ndarray) -> np.ndarray:
        """The final states."""

    def backward(self, fields: np.ndarray, costates: np.ndarray) -> np.ndarray:
        """After `forward` of these fields: the derivative of Σ Re⟨costate|final⟩ by each x, plus i times that by y."""

    def first_costates(self) -> np.ndarray:
        """After `backward`, for which this needs no `forward`: the costates at the start of the pulse."""
