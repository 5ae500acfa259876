"""A user's own matrices: read from Qobjs, arrays or plain data, and written as plain data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.schema import match_keys
from nmr_hbac.model.spin_set import SpinSet
from nmr_hbac.model.units import quoted

_LARGEST = 1e30
_STATE_ERROR = 1e-9
"""What a density matrix may have of negative eigenvalues and of a part that is not Hermitian."""
_TRACE_ERROR = 1e-6


class Matrix:
    """A read-only complex array. Two are equal if their entries are, so that equal steps share their computation."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.array(array, dtype=complex, order="C") + 0.0
        self.array.flags.writeable = False
        self._hash = hash(tuple(np.abs(self.array).sum(axis=0).ravel().tolist()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and np.array_equal(self.array, other.array)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"a {' × '.join(map(str, self.array.shape))} matrix"


def read_array(value: Any) -> np.ndarray:
    """The complex array of a Qobj, an array, lists of numbers, or a table of the lists `real` and `imag`."""
    try:
        if isinstance(value, Mapping):
            parts = {key: _numbers(part, "iuf") for key, part in match_keys(value, ("real", "imag")).items()}
            if not set(parts) <= {"real", "imag"} or len({part.shape for part in parts.values()}) != 1:
                raise InputError("must be a table of `real` and `imag`, both of one shape. Correct it.")
            array = parts.get("real", 0) + 1j * parts.get("imag", 0)
        else:
            array = value.array if isinstance(value, Matrix) else value.full() if hasattr(value, "full") else value
            array = _numbers(array, "iufc")
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"is {quoted(value)}, but must hold numbers only, in rows of equal length. Give a Qobj or an array, or "
            "write it as [[0, 1], [1, 0]] or as { real = [...], imag = [...] }."
        ) from None
    if not np.abs(array).max(initial=0) <= _LARGEST:
        raise InputError(f"has an entry that is not finite, or above {_LARGEST:g}. Check it.")
    return np.asarray(array, dtype=complex)


def _numbers(value: Any, kinds: str) -> np.ndarray:
    if (array := np.asarray(value)).dtype.kind not in kinds:
        raise TypeError
    return array


def plain_array(array: np.ndarray) -> Any:
    """As `read_array` takes it from a file, with every digit."""
    return {"real": array.real.tolist(), "imag": array.imag.tolist()} if array.imag.any() else array.real.tolist()


def read_operator(value: Any, dims: Sequence[int], names: Sequence[str], *, kets: bool = False) -> np.ndarray:
    """A matrix on sites with these `dims` and `names`. With `kets` it may be a vector, which then has one axis."""
    array, size = read_array(value), math.prod(dims)
    is_ket = kets and array.shape in ((size,), (size, 1))
    factors = value.dims[0] if hasattr(value, "dims") else [size]
    if not (is_ket or array.shape == (size, size)) or factors not in (list(dims), [size]):
        found = f"the dims {value.dims}" if hasattr(value, "dims") else f"the shape {array.shape}"
        raise InputError(
            f"has the wrong size: {found}, where {', '.join(names)} need{'s' * (len(names) == 1)} a {size} × {size} "
            f"matrix, with the dims {list(dims)}. Build it with qutip.tensor, in that order."
        )
    return array.ravel() if is_ket else array


def read_state(value: Any, dims: Sequence[int], names: Sequence[str]) -> np.ndarray:
    """The density matrix of a ket or a matrix, checked, and made exactly Hermitian and of trace 1."""
    array = read_operator(value, dims, names, kets=True)
    state = np.outer(array, array.conj()) if array.ndim == 1 else array
    if np.abs(state - state.conj().T).max() > _STATE_ERROR:
        raise InputError("is not Hermitian, so it is no density matrix. Correct it.")
    if abs((trace := state.trace().real) - 1) > _TRACE_ERROR:
        raise InputError(f"has the trace {trace:.7g}, but a state has 1. Normalize it, with its identity part.")
    state = (state + state.conj().T) / 2
    if (lowest := np.linalg.eigvalsh(state)[0]) < -_STATE_ERROR:
        raise InputError(f"has the negative eigenvalue {lowest:.3g}, so it is no density matrix. Correct it.")
    # Dividing by a trace that is 1 but for rounding would change the last digits each time a state is loaded.
    return state / trace if abs(trace - 1) > 1e-14 else state


def named_sites(spins: SpinSet, names: Sequence[str]) -> list[int]:
    """The sites of these spins, in the order of the names."""
    if not names or len(set(names)) < len(names):
        raise InputError("must act on one or more different spins. Name each once.")
    return [site for name in names for site in spins.sites_of(spins.resolve(name))]


def default_spins(spins: SpinSet, value: Any) -> tuple[str, ...]:
    """What a matrix acts on if no spins are named: the register if it has just that size, and else every spin."""
    on_register = read_array(value).shape[:1] == (math.prod(spins.register_dims),)
    return tuple(spins.register if on_register else spins.spins)


def on_factors(matrix: np.ndarray, dims: Sequence[int], factors: Sequence[int]) -> np.ndarray:
    """An operator on these factors, in their order, as one on all the factors of a space."""
    order = [*factors, *(k for k in range(len(dims)) if k not in factors)]
    whole = np.kron(matrix, np.eye(math.prod(dims) // len(matrix)))
    places = np.argsort(np.arange(len(whole)).reshape(dims).transpose(order).ravel())
    return whole[np.ix_(places, places)]
