"""Flat arrays in compiled code. No index counts from the end, and none is checked."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import register_jitable

from gmp_model.operators._cpu.lanes import address_of, count_up, intrinsic, store
from gmp_model.operators._cpu.tiles import LANES

# Nothing calls these functions from C, and with their many arguments such a wrapper is slow to compile.
inlined = register_jitable(forceinline=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
# For a function that is called from many places, at each of which it would otherwise be compiled.
called = register_jitable(error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
# Numba compiles a function anew for each literal or width of integer that it is given, which this cast prevents.
as_int: Any = np.intp


def read_only(values: Any, dtype: Any) -> np.ndarray:
    """Flat, and of one type for Numba, whether the values are NumPy's or JAX's."""
    flat = np.ascontiguousarray(values, dtype).reshape(-1).view()
    flat.flags.writeable = False
    return flat


# These three are intrinsics, as the hundreds of calls to a function would take long to compile.
@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address_of(context, builder, signature, values))

    return (array.dtype(array, types.intp), emit) if array.layout == "C" else None


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            context.cast(builder, values[2], value, array.dtype), address_of(context, builder, signature, values)
        )

    return (types.void(array, types.intp, value), emit) if array.layout == "C" else None


@intrinsic
def add(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """To an array of floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature, values)
        builder.store(
            builder.fadd(builder.load(address), context.cast(builder, values[2], value, array.dtype)), address
        )

    return (types.void(array, types.intp, value), emit) if array.layout == "C" else None


@intrinsic
def further(typing: Any, array: Any, shift: Any) -> Any:
    """The array that lies so many elements on, in memory that the caller owns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        moved = context.make_array(array)(context, builder, values[0])
        moved.data = address_of(context, builder, signature, values)
        return impl_ret_borrowed(context, builder, array, moved._getvalue())

    return array(array, types.intp), emit


@intrinsic
def never_inline(typing: Any) -> Any:
    """The function that calls this."""
    return types.void(), lambda _, builder, *__: builder.function.attributes.add("noinline")


@inlined
def clear(array: np.ndarray) -> None:
    """Fill an array with zeros. Its length must be a whole number of vectors."""
    for start in range(0, array.size, LANES):
        store(array, start, count_up(array, LANES) * 0)


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch an element into the second cache. An index beyond the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address, whole = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, whole(0), whole(2), whole(1)])

    return types.void(array, types.intp), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest of 64 bits that is set. There must be one."""
    return types.intp(types.uint64), lambda _, builder, __, values: builder.cttz(values[0], cgutils.true_bit)


@intrinsic
def highest_bit(typing: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sub(values[0].type(63), builder.ctlz(values[0], cgutils.true_bit))

    return types.intp(types.uint64), emit
