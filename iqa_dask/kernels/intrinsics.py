"""The vector type and operations of `simd`, in LLVM's instructions.

Numba's cache does not notice edits to this file: run `make clean` after one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

_define: Callable[[Any], Any] = intrinsic(prefer_literal=True)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype} x {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _address(context: Any, builder: Any, kinds: Any, values: Any, lanes: int) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    indices = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    at = [context.cast(builder, value, kind, types.intp) for value, kind in indices]
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, at)
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kinds[0].dtype), lanes).as_pointer())


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    if source == target.dtype:
        return value
    if isinstance(source, types.Integer):
        return builder.uitofp(value, context.get_value_type(target))
    resize = builder.fpext if source.bitwidth < target.dtype.bitwidth else builder.fptrunc
    return resize(value, context.get_value_type(target))


def _spread(context: Any, builder: Any, value: Any, kind: Any, target: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(target), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, target.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), target.lanes)(None))


def _loader(dtype: Any) -> Any:
    def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
        if not isinstance(lanes, types.IntegerLiteral):
            return None
        result = Vector(dtype, lanes.literal_value)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            loaded = builder.load(_address(context, builder, signature.args, values, result.lanes), align=1)
            return _convert(context, builder, loaded, array.dtype, result)

        return result(array, index, lanes), build

    return _define(load)


@_define
def register_lanes(_: Any) -> Any:
    *_, features = cpu_target.target_context.codegen().magic_tuple()
    lanes = 16 if "+avx512f" in features else 8
    return types.literal(lanes)(), lambda *_: cgutils.intp_t(lanes)


floats = _loader(types.float32)
doubles = _loader(types.float64)


@_define
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _convert(context, builder, values[2], vector.dtype, Vector(array.dtype, vector.lanes))
        builder.store(value, _address(context, builder, signature.args, values, vector.lanes), align=1)

    return types.void(array, index, vector), build


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def apply(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Vector) else right

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_spread(context, builder, value, kind, result) for value, kind in pairs))

        return result(left, right), build

    return _define(apply)


def _arithmetic(function: Any, instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None

    overload(function, strict=False)(choose)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


maximum = _lanewise(larger)
fill = _lanewise(lambda _, __, value: value)


def call_llvm(builder: Any, intrinsic_name: str, vector: Any) -> Any:
    kind = vector.type
    name = f"llvm.{intrinsic_name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), [vector])


def _of_one(intrinsic_name: str) -> Any:
    def apply(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return call_llvm(builder, intrinsic_name, values[0])

        return vector(vector), build

    return _define(apply)


absolute = _of_one("fabs")
root = _of_one("sqrt")


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def reduce(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value, half = values[0], vector.lanes // 2
            while half:
                low, high = (_shuffled(builder, value, value, list(range(at, at + half))) for at in (0, half))
                value = combine(builder, low, high)
                half //= 2
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), build

    return _define(reduce)


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(larger)


@_define
def find(_: Any, vector: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        equal = builder.fcmp_ordered("==", values[0], _spread(context, builder, values[1], value, vector))
        lane = builder.cttz(builder.bitcast(equal, ir.IntType(vector.lanes)), ir.IntType(1)(0))
        return builder.zext(lane, ir.IntType(64))

    return types.int64(vector, value), build


@_define
def transposed(_: Any, array: Any, corner: Any) -> Any:
    result = types.UniTuple(Vector(types.float32, 16), 4)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        top, left = cgutils.unpack_tuple(builder, values[1])
        rows = []
        for down in range(16):
            index = context.make_tuple(builder, corner, [builder.add(top, top.type(down)), left])
            rows.append(builder.load(_address(context, builder, signature.args, (values[0], index), 4), align=1))
        # Each run of four lanes gets a square of its own, since shuffles within such a run are the cheap ones.
        vectors = [_joined(builder, rows[first::4]) for first in range(4)]
        # Interleaving the first two vectors with the last two, twice over, transposes the squares.
        for _ in range(2):
            vectors = [_interleaved(builder, vectors[i], vectors[i + 2], half) for i in (0, 1) for half in (0, 2)]
        return context.make_tuple(builder, result, vectors)

    return result(array, corner), build


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _joined(builder: Any, vectors: list[Any]) -> Any:
    if len(vectors) == 1:
        return vectors[0]
    middle = len(vectors) // 2
    low, high = _joined(builder, vectors[:middle]), _joined(builder, vectors[middle:])
    return _shuffled(builder, low, high, list(range(2 * low.type.count)))


def _interleaved(builder: Any, a: Any, b: Any, half: int) -> Any:
    """In each run of four lanes, two of `a` and two of `b` in turn, from lane `half` on."""
    count = a.type.count
    lanes = [run + half + lane for run in range(0, count, 4) for lane in (0, count, 1, count + 1)]
    return _shuffled(builder, a, b, lanes)


@_define
def gathered(_: Any, array: Any, start: Any, offsets: Any, count: Any, lanes: Any) -> Any:
    if not isinstance(count, types.IntegerLiteral) or not isinstance(lanes, types.IntegerLiteral):
        return None
    kind = Vector(types.float64, lanes.literal_value)
    result = types.UniTuple(kind, count.literal_value)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        table = context.make_array(offsets)(context, builder, values[2]).data
        stored_as = ir.VectorType(context.get_data_type(array.dtype), kind.lanes).as_pointer()
        vectors = []
        for index in range(result.count):
            offset = builder.load(builder.gep(table, [cgutils.intp_t(index)]))
            loaded = builder.load(builder.bitcast(builder.gep(first, [offset]), stored_as), align=1)
            vectors.append(_convert(context, builder, loaded, array.dtype, kind))
        return context.make_tuple(builder, result, vectors)

    return result(array, start, offsets, count, lanes), build
