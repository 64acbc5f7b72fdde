"""SIMD vectors for Numba, whose own vectoriser gives up on loops that gather or that might alias.

Lanes take + - * / and abs, with each other or with numbers. LLVM splits them to suit any processor.
A vector whose length is no power of two must not outlive one pass of a loop, or LLVM takes it apart into numbers.
Offsets count elements from the start of a C-ordered array, and are not checked.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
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


def address_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of the element that the first two arguments, an array and an offset, name."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


def _counted(count: Any) -> int:
    """A number of lanes is a constant, or a tuple with an entry for each SQUARE of them."""
    return SQUARE * len(count) if isinstance(count, types.BaseTuple) else count.literal_value


def _vector_at(builder: Any, address: Any, offset: Any, count: int) -> Any:
    pointer = ir.VectorType(address.type.pointee, count).as_pointer()
    return builder.load(builder.bitcast(builder.gep(address, [offset]), pointer), align=4)


@intrinsic(prefer_literal=True)
def count_up(typing: Any, like: Any, count: Any) -> Any:
    """0, 1, ... in `count` lanes of the dtype of the array `like`."""
    lanes = Lanes(like.dtype, _counted(count))
    numbers = [float(lane) for lane in range(lanes.count)]
    return lanes(like, count), lambda context, *_: ir.Constant(context.get_value_type(lanes), numbers)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    lanes = Lanes(array.dtype, _counted(count))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _vector_at(builder, address_of(context, builder, signature, values), _INDEX(0), lanes.count)

    return lanes(array, offset, count), emit


@intrinsic(prefer_literal=True)
def combine(
    typing: Any, array: Any, offset: Any, stride: Any, count: Any, weights: Any, first: Any, step: Any, taps: Any
) -> Any:
    """The sum of the lanes at offset + tap * stride, by weights[first + tap * step], over the tuple `taps`' places."""
    lanes, whole = Lanes(array.dtype, _counted(count)), types.intp

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, factors = (
            address_of(context, builder, signature, values),
            context.make_array(weights)(context, builder, values[4]).data,
        )
        terms = []
        for tap in map(values[2].type, range(len(taps))):
            weight = builder.load(builder.gep(factors, [builder.add(values[5], builder.mul(values[6], tap))]))
            vector = _vector_at(builder, start, builder.mul(values[2], tap), lanes.count)
            terms.append((vector, _splat(builder, weight, lanes.count)))
        return _sum_of_products(builder, terms)

    return lanes(array, whole, whole, count, weights, whole, whole, taps), emit


@intrinsic(prefer_literal=True)
def filtered(typing: Any, shares: Any, offset: Any, stride: Any, count: Any, lanes: Any, taps: Any) -> Any:
    """`count` lanes about the middle of these, with zeros beyond them, under a filter whose taps vary along it.

    Lane i takes from the lane `tap - len(taps) // 2` places on, by shares[offset + tap * stride + i]. The `shares` must
    not change while a kernel runs.
    """
    result = Lanes(lanes.dtype, _counted(count))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, parts = address_of(context, builder, signature, values), []
        for part in range(0, result.count, SQUARE):
            terms = []
            for tap in range(len(taps)):
                first = (lanes.count - result.count) // 2 + part + tap - len(taps) // 2
                order = [lane if 0 <= lane < lanes.count else lanes.count for lane in range(first, first + SQUARE)]
                moved = builder.shuffle_vector(values[4], values[4].type(None), ir.VectorType(_INDEX, SQUARE)(order))
                own = _vector_at(
                    builder, builder.gep(start, [_INDEX(part)]), builder.mul(values[2], values[2].type(tap)), SQUARE
                )
                own.set_metadata("invariant.load", builder.module.add_metadata([]))
                terms.append((moved, own))
            parts.append(_sum_of_products(builder, terms))
        return _joined(builder, parts)

    return result(shares, types.intp, types.intp, count, lanes, taps), emit


def _sum_of_products(builder: Any, terms: list[Any]) -> Any:
    return reduce(lambda summed, term: _llvm("fmuladd")(builder, *term, summed), terms[1:], builder.fmul(*terms[0]))


@intrinsic(prefer_literal=True)
def load_bytes(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """As single precision."""
    lanes = Lanes(types.float32, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.VectorType(ir.IntType(8), lanes.count).as_pointer()
        loaded = builder.load(builder.bitcast(address_of(context, builder, signature, values), pointer), align=1)
        return builder.uitofp(loaded, context.get_value_type(lanes))

    return lanes(array, offset, count), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Into an int32 array, lanes are truncated."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = values[2]
        if array.dtype == types.int32:
            vector = builder.fptosi(vector, ir.VectorType(_INDEX, lanes.count))
        address = address_of(context, builder, signature, values)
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
        address = address_of(context, builder, signature, values)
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
def folded(typing: Any, lanes: Any) -> Any:
    """The sum of the parts that have SQUARE lanes each."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return reduce(builder.fadd, _split(builder, values[0], SQUARE))

    return Lanes(lanes.dtype, SQUARE)(lanes), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of all lanes, whose number is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while vector.type.count > 1:
            vector = builder.fadd(*_split(builder, vector, vector.type.count // 2))
        return builder.extract_element(vector, _INDEX(0))

    return lanes.dtype(lanes), emit


@intrinsic(prefer_literal=True)
def resized(typing: Any, lanes: Any, count: Any) -> Any:
    """Cut short, or filled up with zeros."""
    result = Lanes(lanes.dtype, _counted(count))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _resized(builder, values[0], result.count)

    return result(lanes, count), emit


@intrinsic
def widened(typing: Any, lanes: Any) -> Any:
    """Filled up with zeros to a power of two."""
    result = Lanes(lanes.dtype, 1 << (lanes.count - 1).bit_length())
    return result(lanes), lambda _, builder, __, values: _resized(builder, values[0], result.count)


def _resized(builder: Any, vector: Any, count: int) -> Any:
    order = ir.VectorType(_INDEX, count)([min(lane, vector.type.count) for lane in range(count)])
    return builder.shuffle_vector(vector, vector.type(None), order)


@intrinsic
def differences(typing: Any, lanes: Any) -> Any:
    """Each lane less the one before it. The first is kept."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        before = builder.shuffle_vector(values[0].type(None), values[0], _run(lanes.count - 1, lanes.count))
        return builder.fsub(values[0], before)

    return lanes(lanes), emit


@intrinsic
def positive_bits(typing: Any, lanes: Any) -> Any:
    """Of 64 lanes: a bit for each that is above zero, with the first lane lowest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered(">", values[0], values[0].type(None)), ir.IntType(64))

    return types.uint64(lanes), emit


@intrinsic
def pick(typing: Any, array: Any, offset: Any, positions: Any, span: Any) -> Any:
    """array[offset + positions], for whole positions from 0 to below `span`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = address_of(context, builder, signature, values), values[2].type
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
        return _shuffler(context, positions)(builder, address_of(context, builder, signature, values), indices)

    return positions(array, offset, positions, types.int32), emit


@intrinsic
def pick_from(typing: Any, table: Any, positions: Any, shift: Any) -> Any:
    """The lanes of `table` at positions + shift, which are whole and not negative. Beyond its end, any lane or zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size, shuffle = max(NEAR, 1 << (table.count - 1).bit_length()), _shuffler(context, positions)
        # The compiler keeps this copy in registers if it can.
        kept = cgutils.alloca_once_value(builder, _resized(builder, values[0], size))
        address = builder.bitcast(kept, values[0].type.element.as_pointer())
        indices = builder.fptosi(values[1], ir.VectorType(_INDEX, positions.count))
        indices = builder.add(indices, _splat(builder, values[2], positions.count))
        if shuffle is _gather:
            return _gather(builder, address, builder.and_(indices, indices.type([size - 1] * positions.count)))
        # A shuffle heeds only an index's low bits.
        picked = shuffle(builder, address, indices)
        for start in range(NEAR, table.count, NEAR):
            is_later = builder.icmp_signed(">=", indices, indices.type([start] * positions.count))
            picked = builder.select(is_later, shuffle(builder, builder.gep(address, [_INDEX(start)]), indices), picked)
        return picked

    return positions(table, positions, types.int32), emit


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
    count = sum(part.type.count for part in parts)
    while len(parts) > 1:
        pairs = zip(parts[::2], [*parts[1::2], parts[-1]], strict=False)
        parts = [builder.shuffle_vector(a, b, _run(0, 2 * a.type.count)) for a, b in pairs]
    return parts[0] if parts[0].type.count == count else _resized(builder, parts[0], count)
