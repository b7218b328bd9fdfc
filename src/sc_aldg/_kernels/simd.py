"""A vector type for compiled code, with which one instruction works on several numbers at once.

A vector is a fixed number of lanes, each holding one int32 or float. A kernel gets one from `load` or `splat`, works on
it lane by lane with Python's operators and the functions below, and writes it back with `store`:

    store(out, offset, load(values, offset) * 2 + load(others, offset))

Loads and stores take a flat offset into a contiguous array of any shape, and check no bounds.

How it works: the functions are numba intrinsics, which only compiled code can call. The body of an intrinsic runs at
compile time. It receives the *types* of the arguments, after a typing context that callers do not pass, and returns a
signature, written `result_type(argument_types)`, with a function `emit` that writes the LLVM instructions. Those are
portable unless a docstring says otherwise: LLVM splits a vector that is wider than the CPU's registers.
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
# Inner loops split an index with these, since // and % on a signed integer take extra steps
LANE_SHIFT = 4  # index >> LANE_SHIFT is index // LANES
LANE_MASK = LANES - 1  # index & LANE_MASK is index % LANES

_INT32 = ir.IntType(32)
_ALIGNMENT = 4  # in bytes; a vector may start at any item of an array


@cache
def cpu_has(feature: str) -> bool:
    """Return whether the CPU that numba compiles for has a feature, such as "avx2". The user can override that CPU."""
    if feature == "neon":  # every 64-bit ARM has it, and not every system reports it
        return binding.get_process_triple().startswith(("aarch64", "arm64"))
    if config.CPU_FEATURES is not None:
        features = config.CPU_FEATURES
    elif config.ENABLE_AVX:
        features = binding.get_host_cpu_features().flatten()
    else:
        features = ""
    return f"+{feature}" in features.split(",")


# The type and its operators


class Vector(types.Type):
    """numba's type for a vector of `lanes` numbers of the type `dtype`."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        """Name the type by its dtype and lanes, since numba tells types apart by name."""
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `Vector` as one LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        """Look up the LLVM type of a lane, and make the vector type from it."""
        lane_type = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane_type, vector.lanes))


def _emit_call(builder: Any, name: str, result_type: Any, *args: Any) -> Any:
    """Emit a call of one of LLVM's built-in functions, and return its result."""
    function_type = ir.FunctionType(result_type, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, args)


def _emit_broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    """Emit a vector that has `scalar` in every lane."""
    undefined = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    in_lane_zero = builder.insert_element(undefined, scalar, _INT32(0))
    all_from_lane_zero = ir.Constant(ir.VectorType(_INT32, lanes), None)
    return builder.shuffle_vector(in_lane_zero, undefined, all_from_lane_zero)


def _emit_lane_range(builder: Any, left: Any, right: Any, begin: int, lanes: int) -> Any:
    """Emit a vector of `lanes` lanes, taken from lane `begin` on of `left` followed by `right`."""
    positions = ir.Constant(ir.VectorType(_INT32, lanes), list(range(begin, begin + lanes)))
    return builder.shuffle_vector(left, right, positions)


def _emit_pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, vector: Vector) -> Any:
    """Emit a pointer to the vector that starts at a flat offset of an array."""
    first_item = context.make_array(array_type)(context, builder, array).data
    item = builder.gep(first_item, [offset])
    return builder.bitcast(item, context.get_value_type(vector).as_pointer())


def _define_operator(function: Any, on_integers: str, on_floats: str = "") -> None:
    """Give vectors a binary operator, from the names of LLVM's instructions for it.

    The left operand must be a vector. A number on the right is used in every lane.
    """

    @type_callable(function)
    def make_typer(context: Any) -> Any:
        """Return the rule for the result's type, which is that of the left operand."""
        return lambda left, right: left if isinstance(left, Vector) else None

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit the instruction that suits the type of the lanes."""
        vector, right_type = signature.args
        left, right = args
        if not isinstance(right_type, Vector):
            scalar = context.cast(builder, right, right_type, vector.dtype)
            right = _emit_broadcast(builder, scalar, vector.lanes)
        if isinstance(vector.dtype, types.Float):
            # "contract" lets LLVM fuse a multiplication and an addition into one instruction
            return getattr(builder, on_floats)(left, right, flags=("contract",))
        return getattr(builder, on_integers)(left, right)


_define_operator(operator.add, "add", "fadd")
_define_operator(operator.sub, "sub", "fsub")
_define_operator(operator.mul, "mul", "fmul")
_define_operator(operator.truediv, "sdiv", "fdiv")
_define_operator(operator.and_, "and_")
_define_operator(operator.or_, "or_")
_define_operator(operator.xor, "xor")
_define_operator(operator.lshift, "shl")
_define_operator(operator.rshift, "ashr")  # fills with copies of the sign bit


# Making and storing vectors


def make_loader(lanes: int) -> Any:
    """Return a function `load(array, offset)` for vectors of this many lanes."""

    @intrinsic
    def load(typing_context: Any, array: Any, offset: Any) -> Any:
        """Return the items of an array from a flat offset on, as a vector."""
        vector = Vector(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            """Emit one load."""
            array_value, offset_value = args
            pointer = _emit_pointer(context, builder, array, array_value, offset_value, vector)
            return builder.load(pointer, align=_ALIGNMENT)

        return vector(array, types.intp), emit

    return load


load = make_loader(LANES)
load8 = make_loader(8)


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector into an array of the same dtype, from a flat offset on."""
    if array.dtype != vector.dtype:
        return None  # numba then reports a typing error

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        """Emit one store."""
        array_value, offset_value, vector_value = args
        pointer = _emit_pointer(context, builder, array, array_value, offset_value, vector)
        builder.store(vector_value, pointer, align=_ALIGNMENT)

    return types.void(array, types.intp, vector), emit


@intrinsic
def splat(typing_context: Any, scalar: Any) -> Any:
    """Return a vector of 16 copies of a number: float64 for a float, and int32 for an integer."""
    dtype = types.float64 if isinstance(scalar, types.Float) else types.int32
    result = Vector(dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit the broadcast."""
        return _emit_broadcast(builder, args[0], LANES)

    return result(dtype), emit


# Conversions


def _conversion(vector: Vector, dtype: Any, instruction: str) -> Any:
    """Return the signature and `emit` of an intrinsic that converts each lane to `dtype` by an LLVM instruction."""
    result = Vector(dtype, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit the instruction."""
        return getattr(builder, instruction)(args[0], context.get_value_type(result))

    return result(vector), emit


@intrinsic
def to_float64(typing_context: Any, vector: Any) -> Any:
    """Return a vector of integers as float64."""
    return _conversion(vector, types.float64, "sitofp")


@intrinsic
def to_float32(typing_context: Any, vector: Any) -> Any:
    """Return a vector of integers as float32."""
    return _conversion(vector, types.float32, "sitofp")


@intrinsic
def widen(typing_context: Any, vector: Any) -> Any:
    """Return a vector of float32 as float64."""
    return _conversion(vector, types.float64, "fpext")


# Arithmetic


@intrinsic
def rounded_product(typing_context: Any, vector: Any, factor: Any) -> Any:
    """Return a vector of floats times a number. Unlike `*`, it is never fused with an addition, so all CPUs agree."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit a multiplication that LLVM must keep apart."""
        values, factor_value = args
        return builder.fmul(values, _emit_broadcast(builder, factor_value, vector.lanes))

    return vector(vector, vector.dtype), emit


@intrinsic
def positive_part(typing_context: Any, vector: Any) -> Any:
    """Return max(lane, 0) for each lane of a vector of floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit a comparison with zero, and a choice by its result."""
        values = args[0]
        zeros = ir.Constant(values.type, None)
        is_positive = builder.fcmp_ordered(">", values, zeros)
        return builder.select(is_positive, values, zeros)

    return vector(vector), emit


@intrinsic
def square_root(typing_context: Any, vector: Any) -> Any:
    """Return the square root of each lane of a vector of float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit a call of LLVM's square root."""
        values = args[0]
        return _emit_call(builder, f"llvm.sqrt.v{vector.lanes}f64", values.type, values)

    return vector(vector), emit


@intrinsic
def sum_lanes(typing_context: Any, vector: Any) -> Any:
    """Return the sum of the lanes of a vector of floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit additions of the upper half to the lower half, until one lane is left."""
        sums = args[0]
        lanes = vector.lanes
        while lanes > 1:
            lanes //= 2
            lower_half = _emit_lane_range(builder, sums, sums, 0, lanes)
            upper_half = _emit_lane_range(builder, sums, sums, lanes, lanes)
            sums = builder.fadd(lower_half, upper_half)
        return builder.extract_element(sums, _INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def pair_products(typing_context: Any, vector: Any, pair: Any) -> Any:
    """Return each lane's dot product with the int32 `pair`, reading every int32 as two int16. It needs AVX2."""
    if cpu_has("avx512bw"):
        register_lanes = 16
        instruction = "llvm.x86.avx512.pmaddw.d.512"
    else:
        register_lanes = 8
        instruction = "llvm.x86.avx2.pmadd.wd"
    int16_register = ir.VectorType(ir.IntType(16), 2 * register_lanes)
    int32_register = ir.VectorType(_INT32, register_lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit the instruction for one register at a time, since LLVM does not split an x86 instruction itself."""
        values, pair_value = args
        factors = builder.bitcast(_emit_broadcast(builder, pair_value, register_lanes), int16_register)
        registers = []
        for begin in range(0, vector.lanes, register_lanes):
            register = _emit_lane_range(builder, values, values, begin, register_lanes)
            registers.append(builder.bitcast(register, int16_register))
        products = [_emit_call(builder, instruction, int32_register, register, factors) for register in registers]
        # Join neighbours until the products are one vector again
        while len(products) > 1:
            neighbours = zip(products[::2], products[1::2], strict=True)
            products = [_emit_lane_range(builder, left, right, 0, 2 * left.type.count) for left, right in neighbours]
        return products[0]

    return vector(vector, types.int32), emit


# Bits


@intrinsic
def popcount(typing_context: Any, value: Any) -> Any:
    """Return the number of set bits in each of 16 int32 lanes, or in one 64-bit integer.

    `popcount((bits & -bits) - 1)` is the position of the lowest set bit of an integer.
    """
    if isinstance(value, Vector):
        value_type = value
        name = "llvm.ctpop.v16i32"
    else:
        value_type = types.int64
        name = "llvm.ctpop.i64"

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit a call of LLVM's count of bits."""
        bits = args[0]
        return _emit_call(builder, name, bits.type, bits)

    return value_type(value_type), emit


@intrinsic
def byte_popcount(typing_context: Any, vector: Any) -> Any:
    """Return 16 int32 lanes with every byte replaced by its number of set bits."""
    n_bytes = 4 * LANES

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit a count of bits on the vector read as bytes."""
        words = args[0]
        as_bytes = builder.bitcast(words, ir.VectorType(ir.IntType(8), n_bytes))
        counts = _emit_call(builder, f"llvm.ctpop.v{n_bytes}i8", as_bytes.type, as_bytes)
        return builder.bitcast(counts, words.type)

    return vector(vector), emit


@intrinsic
def greater(typing_context: Any, left: Any, right: Any) -> Any:
    """Return an integer whose bit k is set where lane k of `left` exceeds lane k of `right`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit a comparison, and pack its one bit a lane into an int64."""
        compare = builder.fcmp_ordered if isinstance(left.dtype, types.Float) else builder.icmp_signed
        is_greater = compare(">", *args)
        mask = builder.bitcast(is_greater, ir.IntType(left.lanes))
        return builder.zext(mask, ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def bits_to_lanes(typing_context: Any, mask: Any) -> Any:
    """Return the low 16 bits of an integer as a vector of zeros and ones, with bit k in lane k."""
    result = Vector(types.int32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit a cast to lanes of one bit, and widen them to int32."""
        low_bits = builder.trunc(args[0], ir.IntType(LANES))
        bit_lanes = builder.bitcast(low_bits, ir.VectorType(ir.IntType(1), LANES))
        return builder.zext(bit_lanes, ir.VectorType(_INT32, LANES))

    return result(types.int64), emit


class _Bits:
    """An LLVM value on which Python's bitwise operators emit the matching instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        """Keep the value with the builder that instructions are written to."""
        self.builder = builder
        self.value = value

    def __and__(self, right: "_Bits") -> "_Bits":
        """Emit an AND."""
        return _Bits(self.builder, self.builder.and_(self.value, right.value))

    def __or__(self, right: "_Bits") -> "_Bits":
        """Emit an OR."""
        return _Bits(self.builder, self.builder.or_(self.value, right.value))

    def __xor__(self, right: "_Bits") -> "_Bits":
        """Emit an exclusive OR."""
        return _Bits(self.builder, self.builder.xor(self.value, right.value))

    def __invert__(self) -> "_Bits":
        """Emit a NOT."""
        return _Bits(self.builder, self.builder.not_(self.value))


def bitwise(formula: Callable[[Any, Any, Any], Any]) -> Any:
    """Return a function of three int32 vectors for compiled code, from a formula written with &, |, ^ and ~.

    AVX-512 does any such formula in one instruction, which LLVM can miss when the operators are applied one by one.
    """

    @intrinsic
    def apply(typing_context: Any, first: Any, second: Any, third: Any) -> Any:
        """Return the formula's result for three vectors."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            """Emit AVX-512's instruction if the CPU has it, and otherwise the formula's own operations."""
            if cpu_has("avx512f"):
                # The bits of these three bytes run through all eight combinations of inputs
                truth_table = _INT32(formula(0b11110000, 0b11001100, 0b10101010) & 0xFF)
                return _emit_call(builder, "llvm.x86.avx512.pternlog.d.512", args[0].type, *args, truth_table)
            operands = [_Bits(builder, arg) for arg in args]
            return formula(*operands).value

        return first(first, second, third), emit

    return apply
