"""Flat arrays in compiled code. An unsigned index spares the test for one that counts from the end."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from gmp_model.operators._cpu.lanes import intrinsic

# Nothing calls these functions from C, and with their many arguments such a wrapper is slow to compile.
inlined = register_jitable(forceinline=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
# Numba compiles a function anew for each literal or width of integer that it is given, which this cast prevents.
as_int: Any = np.intp


@inlined
def at(array: np.ndarray, index: int) -> Any:
    return array[np.uintp(index)]


@inlined
def put(array: np.ndarray, index: int, value: Any) -> None:
    array[np.uintp(index)] = value


@inlined
def add(array: np.ndarray, index: int, value: Any) -> None:
    array[np.uintp(index)] += np.float32(value)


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
