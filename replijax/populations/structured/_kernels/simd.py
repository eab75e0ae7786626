"""SIMD vectors for Numba's loops, with NumPy's operators.

LLVM vectorises a plain loop only if it is long and simple. These are its own vector types, which it
maps onto any processor's registers. A number beside a vector is repeated in every lane, and takes
its type; nothing is ever promoted.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # which drops a first argument, unknown to type checkers

Vector: TypeAlias = Any
Typed: TypeAlias = tuple[Any, Callable[..., ir.Value]]  # a signature, and what emits the code


def _register_bytes() -> int:
    """For the processor that Numba compiles for, by which its cache on disk is also keyed."""
    features = vars(config)["CPU_FEATURES"]  # set at import, unknown to type checkers
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return 64 if "+avx512bw" in features else 32


REGISTER_BYTES = _register_bytes()


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(_Vector)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def _broadcast(context: Any, builder: Any, value: ir.Value, given: Any, kind: _Vector) -> ir.Value:
    """A vector as it is, and a number in every lane."""
    if isinstance(given, _Vector):
        return value
    blank = context.get_value_type(kind)(None)
    lane_zero_everywhere = ir.VectorType(cgutils.int32_t, kind.count)(None)
    number = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(blank, number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, lane_zero_everywhere)


def _address(context: Any, builder: Any, array: Any, values: Any, kind: _Vector) -> ir.Value:
    data = context.make_array(array)(context, builder, values[0]).data
    entry = builder.gep(data, [values[1]])
    return builder.bitcast(entry, context.get_value_type(kind).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, begin: Any, count: Any) -> Typed:
    """`array[begin : begin + count]`, for a constant `count`. Nothing checks the bounds."""
    kind = _Vector(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        return builder.load(_address(context, builder, array, values, kind), align=1)

    return kind(array, types.intp, count), emit


@intrinsic
def store(_: Any, array: Any, begin: Any, vector: _Vector) -> Typed | None:
    """Write `vector` into an array of its type, from `begin` on."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values, vector), align=1)

    return (types.void(array, types.intp, vector), emit) if array.dtype == vector.dtype else None


@intrinsic
def where(_: Any, mask: _Vector, a: Any, b: _Vector) -> Typed:
    """`np.where`, in which `a` may be a number."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        return builder.select(values[0], _broadcast(context, builder, values[1], a, b), values[2])

    return b(mask, a, b), emit


@intrinsic(prefer_literal=True)
def strided(_: Any, vector: _Vector, first: Any, stride: Any) -> Typed:
    """`vector[first::stride]`, for constants."""
    chosen = list(range(first.literal_value, vector.count, stride.literal_value))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        indices = ir.VectorType(cgutils.int32_t, len(chosen))(chosen)
        return builder.shuffle_vector(values[0], values[0], indices)

    return _Vector(vector.dtype, len(chosen))(vector, first, stride), emit


@intrinsic
def first_true(_: Any, mask: _Vector) -> Typed:
    """The number of the first lane that is set, or else the number of lanes."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.zext(builder.cttz(bits, cgutils.false_bit), cgutils.intp_t)

    return types.intp(mask), emit


@intrinsic
def count_true(_: Any, mask: _Vector) -> Typed:
    """The number of lanes that are set."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.zext(builder.ctpop(bits), cgutils.intp_t)

    return types.intp(mask), emit


@intrinsic
def floor(_: Any, vector: _Vector) -> Typed:
    """`np.floor`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        name = f"llvm.floor.v{vector.count}f{vector.dtype.bitwidth}"
        shape = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)

    return vector(vector), emit


@intrinsic
def view(_: Any, vector: _Vector, dtype: Any) -> Typed:
    """The same bits as another type."""
    kind = _Vector(dtype.instance_type, vector.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        return builder.bitcast(values[0], context.get_value_type(kind))

    return kind(vector, dtype), emit


@intrinsic
def astype(_: Any, vector: _Vector, dtype: Any) -> Typed:
    """Flags, or whole numbers that are not negative, as another type."""
    kind = _Vector(dtype.instance_type, vector.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        target = context.get_value_type(kind)
        if isinstance(kind.dtype, types.Float):
            return builder.sitofp(values[0], target)
        widens = target.element.width > values[0].type.element.width
        return (builder.zext if widens else builder.trunc)(values[0], target)

    return kind(vector, dtype), emit


def _define(operation: Callable, on_whole: str, on_real: str = "") -> None:
    """Teach Numba an operator, by LLVM's name for it, or by the sign of a comparison."""
    compares = not on_whole.rstrip("_").isalpha()

    def result(a: Any, b: Any) -> _Vector | None:
        kinds = {it for it in (a, b) if isinstance(it, _Vector)}
        if len(kinds) != 1:
            return None
        [kind] = kinds
        return _Vector(types.boolean, kind.count) if compares else kind

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        kind = next(it for it in signature.args if isinstance(it, _Vector))
        a = _broadcast(context, builder, values[0], signature.args[0], kind)
        b = _broadcast(context, builder, values[1], signature.args[1], kind)
        is_real = isinstance(kind.dtype, types.Float)
        if compares:
            return (builder.fcmp_ordered if is_real else builder.icmp_unsigned)(on_whole, a, b)
        # As in XLA, a product and a sum may round only once.
        flags = {"flags": ["contract"]} if is_real else {}
        return getattr(builder, on_real if is_real else on_whole)(a, b, **flags)

    type_callable(operation)(lambda _: result)
    for operands in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *operands)(emit)


_define(operator.add, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")
_define(operator.lt, "<")
_define(operator.ge, ">=")
_define(operator.eq, "==")
_define(operator.ne, "!=")
