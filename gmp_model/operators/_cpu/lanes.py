"""SIMD vectors for Numba, whose own vectoriser gives up on loops that gather or that might alias.

Lanes take + - * / and abs, with each other or with numbers. LLVM splits them to suit any processor.
Offsets count elements from the start of a C-ordered array, and are not checked.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Its stubs count the typing context among the arguments of a call.
intrinsic: Any = extending.intrinsic
# How many neighbouring numbers a vector can be picked from by shuffling registers, with no load for each lane.
NEAR = 32
# The side of the block that is transposed in registers.
SQUARE = 16
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _splat(builder: Any, value: Any, count: int) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    first = builder.insert_element(vector, value, _INDEX(0))
    return builder.shuffle_vector(first, vector, ir.Constant(ir.VectorType(_INDEX, count), None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    return value if kind == lanes else _splat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)


def _llvm(name: str) -> Callable[..., Any]:
    def call(builder: Any, *values: Any) -> Any:
        vector = values[0].type
        signature = ir.FunctionType(vector, [vector] * len(values))
        symbol = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), values)

    return call


def _pick(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def elementwise(function: Any, arity: int, emit: Callable[..., Any]) -> None:
    """Teach Numba `function` on any mix of lanes and numbers."""

    def result(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, Lanes)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs))

    typers: Any = {1: lambda a: result(a), 2: lambda a, b: result(a, b), 3: lambda a, b, c: result(a, b, c)}
    type_callable(function)(lambda context: typers[arity])
    for first_lanes in range(arity):
        lower_builtin(function, *[types.Number] * first_lanes, Lanes, *[types.Any] * (arity - first_lanes - 1))(lower)


def multiply_add(a: Any, b: Any, c: Any) -> Any:
    return a * b + c


def teach(minimum: Any, maximum: Any, floor: Any, root: Any) -> None:
    """Give lanes their arithmetic, and these four functions of array code."""
    for function, emit in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
        elementwise(function, 2, partial(getattr(ir.IRBuilder, emit), flags=["contract"]))
    elementwise(operator.truediv, 2, ir.IRBuilder.fdiv)
    elementwise(abs, 1, _llvm("fabs"))
    elementwise(multiply_add, 3, _llvm("fmuladd"))
    elementwise(minimum, 2, _pick("<"))
    elementwise(maximum, 2, _pick(">"))
    elementwise(floor, 1, _llvm("floor"))
    elementwise(root, 1, _llvm("sqrt"))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of the element that the first two arguments, an array and an offset, name."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic(prefer_literal=True)
def count_up(typing: Any, like: Any, count: Any) -> Any:
    """0, 1, ... in `count` lanes of the dtype of the array `like`."""
    lanes = Lanes(like.dtype, count.literal_value)
    numbers = [float(lane) for lane in range(lanes.count)]
    return lanes(like, count), lambda context, *_: ir.Constant(context.get_value_type(lanes), numbers)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    lanes = Lanes(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(lanes).as_pointer()
        return builder.load(builder.bitcast(_address(context, builder, signature, values), pointer), align=4)

    return lanes(array, offset, count), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Into an int32 array, lanes are truncated."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = values[2]
        if array.dtype == types.int32:
            vector = builder.fptosi(vector, ir.VectorType(_INDEX, lanes.count))
        address = _address(context, builder, signature, values)
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)

    return types.void(array, offset, lanes), emit


@intrinsic
def store_interleaved(typing: Any, array: Any, offset: Any, four: Any) -> Any:
    """Lane 0 of each of four vectors, then lane 1 of each, and so on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def weave(first: Any, second: Any) -> Any:
            count = first.type.count
            order = [lane + count * which for lane in range(count) for which in (0, 1)]
            return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, 2 * count), order))

        a, b, c, d = cgutils.unpack_tuple(builder, values[2])
        woven = weave(weave(a, c), weave(b, d))
        address = _address(context, builder, signature, values)
        builder.store(woven, builder.bitcast(address, woven.type.as_pointer()), align=4)

    return types.void(array, offset, four), emit


@intrinsic
def copy_transposed(typing: Any, target: Any, to: Any, width: Any, source: Any, at: Any, length: Any) -> Any:
    """A SQUARE block, between arrays whose rows have this `width` and this `length`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = context.get_value_type(Lanes(source.dtype, SQUARE)).as_pointer()

        def rows(first: int) -> list[Any]:
            array, offset, stride = values[first : first + 3]
            data = context.make_array(signature.args[first])(context, builder, array).data
            places = (builder.add(offset, builder.mul(stride, stride.type(row))) for row in range(SQUARE))
            return [builder.bitcast(builder.gep(data, [place]), pointer) for place in places]

        half, vectors = SQUARE // 2, [builder.load(row, align=4) for row in rows(3)]
        orders = [[side + lane + SQUARE * which for lane in range(half) for which in (0, 1)] for side in (0, half)]
        weaves = [ir.Constant(ir.VectorType(_INDEX, SQUARE), order) for order in orders]
        for _ in range(half.bit_length()):
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [builder.shuffle_vector(*pair, weave) for pair in pairs for weave in weaves]
        for vector, row in zip(vectors, rows(0), strict=True):
            builder.store(vector, row, align=4)

    return types.void(target, types.intp, types.intp, source, types.intp, types.intp), emit


@intrinsic
def ends(typing: Any, lanes: Any) -> Any:
    """The first lane and the last."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = [builder.extract_element(values[0], _INDEX(lane)) for lane in (0, lanes.count - 1)]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(lanes.dtype, 2)(lanes), emit


@intrinsic
def pick(typing: Any, array: Any, offset: Any, positions: Any, span: Any) -> Any:
    """array[offset + positions], for whole positions from 0 to below `span`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, signature, values), values[2].type
        indices = builder.fptosi(values[2], ir.VectorType(_INDEX, vector.count))
        if (shuffle := _shuffler(context, positions)) is _gather:
            return _gather(builder, address, indices)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(builder.icmp_signed("<=", values[3], values[3].type(NEAR))) as (near, far):
            with near:
                builder.store(shuffle(builder, address, indices), result)
            with far:
                builder.store(_gather(builder, address, indices), result)
        return builder.load(result)

    return positions(array, offset, positions, types.intp), emit


@intrinsic
def pick_near(typing: Any, array: Any, offset: Any, positions: Any, shift: Any) -> Any:
    """array[offset + positions + shift], where the last two add up to a whole number from 0 to below NEAR."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = builder.fptosi(values[2], ir.VectorType(_INDEX, positions.count))
        indices = builder.add(indices, _splat(builder, values[3], positions.count))
        return _shuffler(context, positions)(builder, _address(context, builder, signature, values), indices)

    return positions(array, offset, positions, types.int32), emit


def _shuffler(context: Any, lanes: Lanes) -> Callable[..., Any]:
    """This processor's quickest way to pick from NEAR neighbours."""
    features = context.codegen().magic_tuple()[2].split(",") if lanes.dtype == types.float32 else ()
    return _shuffle_avx512 if "+avx512f" in features else _shuffle_avx2 if "+avx2" in features else _gather


def _gather(builder: Any, address: Any, indices: Any) -> Any:
    picked = ir.Constant(ir.VectorType(address.type.pointee, indices.type.count), ir.Undefined)
    for lane in map(_INDEX, range(indices.type.count)):
        value = builder.load(builder.gep(address, [builder.extract_element(indices, lane)]))
        picked = builder.insert_element(picked, value, lane)
    return picked


def _shuffle_avx512(builder: Any, address: Any, indices: Any) -> Any:
    """One instruction picks from two vectors."""
    low, high = _window(builder, address, 16)
    parts = [_x86(builder, "avx512.vpermi2var.ps.512", low, part, high) for part in _split(builder, indices, 16)]
    return _joined(builder, parts)


def _shuffle_avx2(builder: Any, address: Any, indices: Any) -> Any:
    """An index's low three bits pick from each of four vectors, and its next two choose among those."""
    window, parts = _window(builder, address, 8), []
    for part in _split(builder, indices, 8):
        picks = [_x86(builder, "avx2.permps", vector, part) for vector in window]
        for bit in (3, 4):
            is_set = builder.icmp_signed("<", builder.shl(part, part.type([31 - bit] * 8)), part.type(None))
            picks = [builder.select(is_set, high, low) for low, high in zip(picks[::2], picks[1::2], strict=True)]
        parts += picks
    return _joined(builder, parts)


def _window(builder: Any, address: Any, count: int) -> list[Any]:
    pointer = builder.bitcast(address, ir.VectorType(address.type.pointee, count).as_pointer())
    return [builder.load(builder.gep(pointer, [_INDEX(part)]), align=4) for part in range(NEAR // count)]


def _x86(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}"), values)


def _run(start: int, count: int) -> Any:
    return ir.Constant(ir.VectorType(_INDEX, count), list(range(start, start + count)))


def _split(builder: Any, vector: Any, count: int) -> list[Any]:
    return [builder.shuffle_vector(vector, vector, _run(at, count)) for at in range(0, vector.type.count, count)]


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(a, b, _run(0, 2 * a.type.count)) for a, b in pairs]
    return parts[0]
