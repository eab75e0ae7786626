"""Short vectors for Numba's loops, with NumPy's operators.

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

Lanes: TypeAlias = Any
Typed: TypeAlias = tuple[Any, Callable[..., ir.Value]]  # a signature, and what emits the code


def _register_bytes() -> int:
    """For the processor that Numba compiles for, by which its cache on disk is also keyed."""
    features = vars(config)["CPU_FEATURES"]  # set at import, unknown to type checkers
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return 64 if "+avx512bw" in features else 32


REGISTER_BYTES = _register_bytes()


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def _spread(context: Any, builder: Any, value: ir.Value, given: Any, kind: _Lanes) -> ir.Value:
    """A vector as it is, and a number in every lane."""
    if isinstance(given, _Lanes):
        return value
    blank, zeros = context.get_value_type(kind)(None), ir.VectorType(cgutils.int32_t, kind.count)
    number = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(blank, number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, zeros(None))


def _address(context: Any, builder: Any, array: Any, values: Any, kind: _Lanes) -> ir.Value:
    data = context.make_array(array)(context, builder, values[0]).data
    entry = builder.gep(data, [values[1]])
    return builder.bitcast(entry, context.get_value_type(kind).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, begin: Any, count: Any) -> Typed:
    """`array[begin : begin + count]`, for a constant `count`. Nothing checks the bounds."""
    kind = _Lanes(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        return builder.load(_address(context, builder, array, values, kind), align=1)

    return kind(array, types.intp, count), emit


@intrinsic
def store(_: Any, array: Any, begin: Any, lanes: _Lanes) -> Typed | None:
    """Write `lanes` into an array of their type, from `begin` on."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values, lanes), align=1)

    return (types.void(array, types.intp, lanes), emit) if array.dtype == lanes.dtype else None


@intrinsic
def where(_: Any, mask: _Lanes, a: Any, b: _Lanes) -> Typed:
    """`np.where`, in which `a` may be a number."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        return builder.select(values[0], _spread(context, builder, values[1], a, b), values[2])

    return b(mask, a, b), emit


@intrinsic(prefer_literal=True)
def strided(_: Any, lanes: _Lanes, first: Any, stride: Any) -> Typed:
    """`lanes[first::stride]`, for constants."""
    chosen = list(range(first.literal_value, lanes.count, stride.literal_value))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        places = ir.VectorType(cgutils.int32_t, len(chosen))(chosen)
        return builder.shuffle_vector(values[0], values[0], places)

    return _Lanes(lanes.dtype, len(chosen))(lanes, first, stride), emit


@intrinsic
def first_true(_: Any, mask: _Lanes) -> Typed:
    """The number of the first lane that is set, or else the number of lanes."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.zext(builder.cttz(bits, cgutils.false_bit), cgutils.intp_t)

    return types.intp(mask), emit


@intrinsic
def count_true(_: Any, mask: _Lanes) -> Typed:
    """The number of lanes that are set."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.zext(builder.ctpop(bits), cgutils.intp_t)

    return types.intp(mask), emit


@intrinsic
def floor(_: Any, lanes: _Lanes) -> Typed:
    """`np.floor`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        name = f"llvm.floor.v{lanes.count}f{lanes.dtype.bitwidth}"
        shape = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)

    return lanes(lanes), emit


@intrinsic
def view(_: Any, lanes: _Lanes, dtype: Any) -> Typed:
    """The same bits as another type."""
    kind = _Lanes(dtype.instance_type, lanes.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        return builder.bitcast(values[0], context.get_value_type(kind))

    return kind(lanes, dtype), emit


@intrinsic
def astype(_: Any, lanes: _Lanes, dtype: Any) -> Typed:
    """Flags, or whole numbers that are not negative, as another type."""
    kind = _Lanes(dtype.instance_type, lanes.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        target = context.get_value_type(kind)
        if isinstance(kind.dtype, types.Float):
            return builder.sitofp(values[0], target)
        widens = target.element.width > values[0].type.element.width
        return (builder.zext if widens else builder.trunc)(values[0], target)

    return kind(lanes, dtype), emit


def _define(operation: Callable, on_whole: str, on_real: str = "") -> None:
    """Teach Numba an operator, by LLVM's name for it, or by the sign of a comparison."""
    compares = not on_whole.rstrip("_").isalpha()

    def result(a: Any, b: Any) -> _Lanes | None:
        kinds = {it for it in (a, b) if isinstance(it, _Lanes)}
        if len(kinds) != 1:
            return None
        [kind] = kinds
        return _Lanes(types.boolean, kind.count) if compares else kind

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        kind = next(it for it in signature.args if isinstance(it, _Lanes))
        a, b = (
            _spread(context, builder, *it, kind) for it in zip(values, signature.args, strict=True)
        )
        is_real = isinstance(kind.dtype, types.Float)
        if compares:
            return (builder.fcmp_ordered if is_real else builder.icmp_unsigned)(on_whole, a, b)
        # As in XLA, a product and a sum may round only once.
        flags = {"flags": ["contract"]} if is_real else {}
        return getattr(builder, on_real if is_real else on_whole)(a, b, **flags)

    type_callable(operation)(lambda _: result)
    for operands in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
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
