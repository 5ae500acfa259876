"""A vector of doubles for Numba, so that the kernel's inner loops are SIMD by construction.

It has as many lanes as one of the processor's registers, and supports +, − and *, also with a plain float on either
side. Tuples of such vectors stay in registers, and their length is known when the code is compiled.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.extending import intrinsic, models, overload, register_model

from nmr_hbac.control.kernels.multiplets import generators

_intrinsic: Any = intrinsic
inlined: Any = numba.njit(forceinline=True, _nrt=False, error_model="numpy")  # type: ignore[call-overload]
# Numba keys its cache on the same features.
_FEATURES: Any = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES  # type: ignore[attr-defined]
WIDTH = 8 if "+avx512f" in _FEATURES else 4
_FUSED = ("contract", "nsz")
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    """Numba's type of the vector."""


_LANES = _Lanes("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    """How LLVM stores it."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the array that comes first."""
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = builder.bitcast(_data(context, builder, signature, arguments), _VECTOR.as_pointer())
    return builder.gep(data, [arguments[1]])


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The `index`-th vector of a contiguous array of doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), generate


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, arguments: _spread(builder, arguments[0])


@_intrinsic
def across(_: Any, value: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while half := vector.type.count // 2:
            kind = ir.VectorType(ir.IntType(32), half)
            parts = (ir.Constant(kind, list(range(first, first + half))) for first in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, part) for part in parts))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_LANES), generate


def _entries(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> list[Any]:
    """Successive entries of matrices: vectors, or in a flat array numbers, which all lanes share."""
    if signature.args[0].ndim == 1:
        first = builder.gep(_data(context, builder, signature, arguments), [arguments[1]])
    else:
        first = _address(context, builder, signature, arguments)
    return [builder.load(builder.gep(first, [ir.IntType(64)(k)]), align=8) for k in range(count)]


@_intrinsic
def entry(_: Any, matrices: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, _entries(context, builder, signature, arguments, 1)[0])

    return _LANES(matrices, types.intp), generate


@_intrinsic
def square(_: Any, matrices: Any, index: Any, like: Any) -> Any:
    """From `index` on, the entries of a matrix that has a row for each item of the tuple `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = _entries(context, builder, signature, arguments, len(like) ** 2)
        return cgutils.pack_array(builder, [_spread(builder, value) for value in values])

    return types.UniTuple(_LANES, len(like) ** 2)(matrices, types.intp, like), generate


@_intrinsic
def take(_: Any, indices: Any, index: Any, like: Any) -> Any:
    """From `index` on, as many integers as the tuple `like` has items."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, _entries(context, builder, signature, arguments, len(like)))

    return types.UniTuple(types.intp, len(like))(indices, types.intp, like), generate


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    base = _address(context, builder, signature, arguments)
    return [builder.gep(base, [offset]) for offset in cgutils.unpack_tuple(builder, arguments[2])]


@_intrinsic
def gather(_: Any, array: Any, base: Any, offsets: Any) -> Any:
    """The vectors at these offsets from `base`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        return cgutils.pack_array(builder, [builder.load(address, align=8) for address in addresses])

    return types.UniTuple(_LANES, len(offsets))(array, types.intp, offsets), generate


def _dot(builder: Any, left: Iterable[Any], right: Iterable[Any]) -> Any:
    terms = [builder.fmul(one, other, flags=_FUSED) for one, other in zip(left, right, strict=True)]
    return reduce(lambda total, term: builder.fadd(total, term, flags=_FUSED), terms or [_VECTOR(None)])


@_intrinsic
def store_product(_: Any, array: Any, base: Any, offsets: Any, matrix: Any, column: Any) -> Any:
    """Put a `square` matrix times a column at these offsets from `base`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries, values = (cgutils.unpack_tuple(builder, argument) for argument in arguments[3:])
        for row, address in enumerate(_addresses(context, builder, signature, arguments)):
            builder.store(_dot(builder, entries[row * len(values) :][: len(values)], values), address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, offsets, matrix, column), generate


@_intrinsic
def torque(_: Any, costate: Any, state: Any) -> Any:
    """costate·L state of one multiplet, for each of its three `generators` L."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (cgutils.unpack_tuple(builder, argument) for argument in arguments)

        def along(matrix: Any) -> Any:
            # Terms of one weight share its multiplication.
            weights, sums = sorted(set(matrix[matrix > 0].round(14).tolist())), []
            for rows, columns in ((matrix.round(14) == weight).nonzero() for weight in weights):
                ways = (rows, columns), (columns, rows)
                one, other = (_dot(builder, [left[k] for k in i], [right[k] for k in j]) for i, j in ways)
                sums.append(builder.fsub(one, other, flags=_FUSED))
            return _dot(builder, sums, [_VECTOR([weight] * WIDTH) for weight in weights])

        return cgutils.pack_array(builder, [along(matrix) for matrix in generators(len(state))])

    return types.UniTuple(_LANES, 3)(costate, state), generate


def _define(function: Any, instruction: str) -> None:
    @_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = (_spread(builder, argument) for argument in arguments)
            return getattr(builder, instruction)(*operands, flags=_FUSED)

        return _LANES(*(kind if kind == _LANES else types.float64 for kind in (left, right))), generate

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    def choose(left: Any, right: Any) -> Any:
        return implementation if _LANES in (left, right) else None

    overload(function, jit_options={"forceinline": True})(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
