"""A score of any states after a pulse, as a user writes one, and the two objectives that let the kernels carry it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from nmr_hbac.physics.operators import adjoint


@runtime_checkable
class PulseScore(Protocol):
    """An aim of your own for `design_pulse`: any class with `initial` and `score`. It need not inherit from this.

    `initial` lists kets, or else operators, of the whole molecule. `score` gets them after the pulse as one array,
    (state, level) or (state, row, column). It returns a number that is 1 at best, and its gradient G, of the same
    shape, such that d(score) = Re Σ G* d(final). The gradient is checked once. Several threads may call it at a time.

    >>> import qutip
    >>> class Leave:  # the ground state, for anywhere else
    ...     initial = [qutip.basis([2, 2], [0, 0])]
    ...     def score(self, final):
    ...         return 1 - abs(final[0, 0]) ** 2, -2 * final * [1, 0, 0, 0]
    >>> hbac.design_pulse("chloroform", Leave(), "1 ms").score > 0.999
    True
    """

    @property
    def initial(self) -> Sequence[Any] | np.ndarray: ...

    def score(self, final: np.ndarray) -> tuple[float, np.ndarray]: ...


@dataclass(frozen=True)
class Overlap:
    """The `PulseScore` Σ Re Tr(wanted† final)."""

    initial: np.ndarray
    wanted: np.ndarray

    def score(self, final: np.ndarray) -> tuple[float, np.ndarray]:
        return float(np.vdot(self.wanted, final).real), self.wanted


def _each_member(aim: PulseScore, finals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The losses and their gradients."""
    scores, gradients = zip(*map(aim.score, finals), strict=True)
    return 1 - np.array(scores, dtype=float), -np.array(gradients, dtype=complex)


class UnitaryScore:
    """The objective of a score without relaxation. Kets are carried as they are, and operators by the propagator."""

    relaxing: ClassVar[bool] = False

    def __init__(self, aim: PulseScore) -> None:
        self._aim, self._initial = aim, np.asarray(aim.initial)
        self.start = (self._initial if self._initial.ndim == 2 else np.eye(self._initial.shape[-1]))[None]

    def score(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._initial.ndim == 2:
            return _each_member(self._aim, final.copy())
        propagators = final.swapaxes(1, 2)[:, None]
        moved = propagators @ self._initial
        losses, slopes = _each_member(self._aim, moved @ adjoint(propagators))
        costates = slopes @ propagators @ adjoint(self._initial) + adjoint(slopes) @ moved
        return losses, costates.sum(axis=1).swapaxes(1, 2)


class RelaxingScore:
    """The objective of a score of operators through relaxation, for a system whose state has this `scale`.

    A kernel carries Hermitian matrices, so A goes as A₁ + iA₂. It also takes a trace to mean a scaled state, so all
    but 1/`scale` of the identity part stays behind, and is added again at the end.
    """

    relaxing: ClassVar[bool] = True
    coherent: ClassVar[bool] = True

    def __init__(self, aim: PulseScore, scale: float) -> None:
        self._aim, parts = aim, _hermitian_parts(np.asarray(aim.initial))
        size, self._used = parts.shape[-1], parts.any(axis=(1, 2))
        self._behind = (1 - 1 / scale) * parts.trace(axis1=1, axis2=2).real[:, None, None] * np.eye(size) / size
        self.start = (parts - self._behind)[self._used].reshape(1, -1, size**2)

    def score(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = np.repeat(self._behind[None] + 0j, len(final), axis=0)
        parts[:, self._used] += final.reshape(*final.shape[:2], *parts.shape[2:])
        real, imaginary = np.split(parts, 2, axis=1)
        losses, slopes = _each_member(self._aim, real + 1j * imaginary)
        return losses, _hermitian_parts(slopes)[:, self._used].reshape(final.shape)


def _hermitian_parts(matrices: np.ndarray) -> np.ndarray:
    """Of a stack of A = A₁ + iA₂: every A₁, and then every A₂."""
    return np.concatenate([(matrices + adjoint(matrices)) / 2, (matrices - adjoint(matrices)) / 2j], axis=-3)
