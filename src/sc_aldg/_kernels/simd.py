"""A fixed-width vector type for numba.

The operations are portable LLVM vector instructions, which LLVM splits to fit the CPU.
Loads and stores take a flat offset into a contiguous array and check no bounds.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_I32 = ir.IntType(32)


@cache
def cpu_has(feature: str) -> bool:
    """Whether the CPU that numba compiles for, which the user may override, has a feature."""
    if feature == "neon":  # every 64-bit ARM has it, and not every system reports it
        return binding.get_process_triple().startswith(("aarch64", "arm64"))
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    return f"+{feature}" in features.split(",")


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, lanes), None))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(vector).as_pointer())


def _define_operator(function: Any, on_integers: str, on_floats: str = "") -> None:
    """Give vectors a binary operator; a scalar on the right is broadcast."""

    @type_callable(function)
    def _type(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) else None

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def _lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, other = signature.args
        right = args[1]
        if not isinstance(other, Vector):
            right = _broadcast(builder, context.cast(builder, right, other, vector.dtype), vector.lanes)
        if isinstance(vector.dtype, types.Float):
            return getattr(builder, on_floats)(args[0], right, flags=("contract",))
        return getattr(builder, on_integers)(args[0], right)


_define_operator(operator.add, "add", "fadd")
_define_operator(operator.sub, "sub", "fsub")
_define_operator(operator.mul, "mul", "fmul")
_define_operator(operator.truediv, "sdiv", "fdiv")
_define_operator(operator.and_, "and_")
_define_operator(operator.or_, "or_")
_define_operator(operator.xor, "xor")
_define_operator(operator.lshift, "shl")
_define_operator(operator.rshift, "ashr")


def loader(lanes: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        vector = Vector(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, vector), align=4)

        return vector(array, types.intp), emit

    return load


load = loader(LANES)
load8 = loader(8)


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)

    return (types.void(array, types.intp, vector), emit) if array.dtype == vector.dtype else None


@intrinsic
def splat(typing: Any, scalar: Any) -> Any:
    """Sixteen copies of a number, as int32 or float64."""
    vector = Vector(types.float64 if isinstance(scalar, types.Float) else types.int32)
    return vector(vector.dtype), lambda context, builder, _, args: _broadcast(builder, args[0], LANES)


@intrinsic
def to_float(typing: Any, vector: Any) -> Any:
    result = Vector(types.float64, vector.lanes)
    return result(vector), lambda context, builder, _, args: builder.sitofp(args[0], context.get_value_type(result))


@intrinsic
def to_single(typing: Any, vector: Any) -> Any:
    result = Vector(types.float32, vector.lanes)
    return result(vector), lambda context, builder, _, args: builder.sitofp(args[0], context.get_value_type(result))


@intrinsic
def widen(typing: Any, vector: Any) -> Any:
    """float32 lanes as float64."""
    result = Vector(types.float64, vector.lanes)
    return result(vector), lambda context, builder, _, args: builder.fpext(args[0], context.get_value_type(result))


@intrinsic
def popcount(typing: Any, value: Any) -> Any:
    """Set bits of each int32 lane, or of one 64-bit integer."""
    kind, suffix = (value, "v16i32") if isinstance(value, Vector) else (types.int64, "i64")
    return kind(kind), lambda context, builder, _, args: _call(builder, f"llvm.ctpop.{suffix}", args[0].type, args[0])


@intrinsic
def byte_popcount(typing: Any, vector: Any) -> Any:
    """Set bits of each byte of the int32 lanes, left in that byte."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        as_bytes = builder.bitcast(args[0], ir.VectorType(ir.IntType(8), 4 * LANES))
        return builder.bitcast(_call(builder, f"llvm.ctpop.v{4 * LANES}i8", as_bytes.type, as_bytes), args[0].type)

    return vector(vector), emit


@intrinsic
def pair_products(typing: Any, vector: Any, pair: Any) -> Any:
    """Read each int32 as two int16, and give each lane's dot product with `pair`. It needs AVX2."""
    lanes, name = (16, "avx512.pmaddw.d.512") if cpu_has("avx512bw") else (8, "avx2.pmadd.wd")
    halves = ir.VectorType(ir.IntType(16), 2 * lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pick(left: Any, right: Any, begin: int, size: int) -> Any:
            return builder.shuffle_vector(left, right, ir.VectorType(_I32, size)(list(range(begin, begin + size))))

        other = builder.bitcast(_broadcast(builder, args[1], lanes), halves)
        parts = [builder.bitcast(pick(args[0], args[0], at, lanes), halves) for at in range(0, vector.lanes, lanes)]
        parts = [_call(builder, f"llvm.x86.{name}", ir.VectorType(_I32, lanes), part, other) for part in parts]
        while len(parts) > 1:
            parts = [pick(a, b, 0, 2 * a.type.count) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return vector(vector, types.int32), emit


@intrinsic
def positive_part(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(args[0].type, None)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[0], zero)

    return vector(vector), emit


@intrinsic
def greater(typing: Any, left: Any, right: Any) -> Any:
    """An integer whose bit k is set where lane k of `left` exceeds that of `right`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(left.dtype, types.Float) else builder.icmp_signed
        return builder.zext(builder.bitcast(compare(">", *args), ir.IntType(left.lanes)), ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def lanes_of(typing: Any, mask: Any) -> Any:
    """The low sixteen bits of an integer as lanes of 0 and 1."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.trunc(args[0], ir.IntType(LANES))
        return builder.zext(builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES)), ir.VectorType(_I32, LANES))

    return Vector(types.int32)(types.int64), emit


@intrinsic
def square_root(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, _, args: _call(
        builder, f"llvm.sqrt.v{vector.lanes}f64", args[0].type, args[0]
    )


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of a float vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, lanes = args[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            picks = [ir.VectorType(_I32, lanes)(list(range(at, at + lanes))) for at in (0, lanes)]
            value = builder.fadd(*(builder.shuffle_vector(value, value, pick) for pick in picks))
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), emit


class _Bits:
    """An IR value with Python's bitwise operators."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __and__(self, other: "_Bits") -> "_Bits":
        return _Bits(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: "_Bits") -> "_Bits":
        return _Bits(self.builder, self.builder.or_(self.value, other.value))

    def __xor__(self, other: "_Bits") -> "_Bits":
        return _Bits(self.builder, self.builder.xor(self.value, other.value))

    def __invert__(self) -> "_Bits":
        return _Bits(self.builder, self.builder.not_(self.value))


def bitwise(formula: Callable[[Any, Any, Any], Any]) -> Any:
    """A bitwise formula of three vectors. AVX-512 has one instruction for it, which LLVM can miss."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any, c: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if cpu_has("avx512f"):
                truth_table = _I32(formula(0xF0, 0xCC, 0xAA) & 0xFF)
                return _call(builder, "llvm.x86.avx512.pternlog.d.512", args[0].type, *args, truth_table)
            return formula(*(_Bits(builder, arg) for arg in args)).value

        return a(a, b, c), emit

    return apply
