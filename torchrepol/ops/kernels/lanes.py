"""Vectors of floats for Numba, so that a kernel is SIMD code by construction.

Numba's own vectorizer gives up on loops that pick a maximum's index or call exp. A `Lanes` value is
an LLVM vector of `VECTOR_BYTES`, which LLVM splits for a processor with narrower registers.
Arithmetic takes two vectors, or a vector and a number. Memory is addressed by pointer and offset.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from torchrepol.ops.kernels.variant import VECTOR_BYTES

_LOG_2 = math.log(2)
# Its first 12 bits, whose product with an exponent is exact even in float32.
_LOG_2_HEAD = 2839 / 4096
_LOG_2_TAIL = 3.1946184945309417e-05
# By the bits of a float: those of its mantissa, and the terms of the series of exp and of log
# after which the next is lost in rounding.
_MANTISSA, _EXP_TERMS, _LOG_TERMS = {32: 23, 64: 52}, {32: 8, 64: 14}, {32: 5, 64: 11}

inlined: Callable[[Any], Any] = njit(
    forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)
"""Compiles a function as a part of its caller."""


class Lanes(types.Type):
    """The Numba type of a vector."""

    def __init__(self, real: types.Float) -> None:
        self.real, self.bits, self.count = real, real.bitwidth, 8 * VECTOR_BYTES // real.bitwidth
        super().__init__(f"Lanes({real})")

    def floats(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.count)

    def integers(self) -> ir.VectorType:
        return ir.VectorType(ir.IntType(self.bits), self.count)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.floats())


class _Code:
    """Writes the instructions of one operation."""

    def __init__(self, builder: ir.IRBuilder, lanes: Lanes) -> None:
        self.builder, self.lanes = builder, lanes

    def spread(self, scalar: ir.Value) -> ir.Value:
        kind = ir.VectorType(scalar.type, self.lanes.count)
        first = self.builder.insert_element(kind(ir.Undefined), scalar, ir.IntType(32)(0))
        return self.shuffled(first, [0] * self.lanes.count)

    def shuffled(self, x: ir.Value, order: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(x, x, ir.VectorType(ir.IntType(32), len(order))(order))

    def folded(self, x: ir.Value, combine: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
        while half := x.type.count // 2:
            x = combine(*(self.shuffled(x, list(range(at, at + half))) for at in (0, half)))
        return self.builder.extract_element(x, ir.IntType(32)(0))

    def number(self, value: float) -> ir.Value:
        return self.lanes.floats()([value] * self.lanes.count)

    def integer(self, value: int) -> ir.Value:
        return self.lanes.integers()([value] * self.lanes.count)

    def address(self, pointer: ir.Value, offset: ir.Value) -> ir.Value:
        element = self.builder.gep(pointer, [offset])
        return self.builder.bitcast(element, self.lanes.floats().as_pointer())

    def call(self, intrinsic: str, *vectors: ir.Value) -> ir.Value:
        name = f"llvm.{intrinsic}.v{self.lanes.count}f{self.lanes.bits}"
        kind = ir.FunctionType(vectors[0].type, [each.type for each in vectors])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, vectors)

    def multiply_add(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        return self.call("fmuladd", a, b, c)

    def series(self, x: ir.Value, coefficients: list[float]) -> ir.Value:
        result = self.number(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = self.multiply_add(result, x, self.number(coefficient))
        return result


def _operation(write: Callable[..., Any], result: Any, *given: Any, offsets: int = 0) -> Any:
    """The signature and the code of an intrinsic whose first vector or pointer sets the lanes.

    The `offsets` arguments after the first are integers. Other numbers are spread over the lanes.
    """
    lead = next(each for each in given if isinstance(each, Lanes | types.CPointer))
    lanes = lead if isinstance(lead, Lanes) else Lanes(lead.dtype)
    kinds = [
        types.intp if 0 < at <= offsets else lanes.real if isinstance(each, types.Number) else each
        for at, each in enumerate(given)
    ]

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> Any:
        code = _Code(builder, lanes)
        spread = (
            code.spread(x) if k == lanes.real else x for k, x in zip(kinds, values, strict=True)
        )
        return write(code, *spread)

    return (lanes if result is Lanes else result)(*kinds), generate


@intrinsic
def ahead(_typing: Any, pointer: Any, _offset: Any) -> Any:
    """The pointer, that many elements further on."""
    return pointer(pointer, types.intp), lambda _c, builder, _s, x: builder.gep(x[0], [x[1]])


@intrinsic
def integers_at(_typing: Any, _address: Any) -> Any:
    """An address as a pointer to int64."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.int64)(types.int64), generate


@intrinsic
def load(_typing: Any, pointer: Any, offset: Any) -> Any:
    """The vector that starts at `pointer[offset]`."""

    def write(code: _Code, pointer: ir.Value, offset: ir.Value) -> ir.Value:
        return code.builder.load(code.address(pointer, offset), align=1, typ=code.lanes.floats())

    return _operation(write, Lanes, pointer, offset, offsets=1)


@intrinsic
def store(_typing: Any, pointer: Any, offset: Any, x: Any) -> Any:
    def write(code: _Code, pointer: ir.Value, offset: ir.Value, x: ir.Value) -> None:
        code.builder.store(x, code.address(pointer, offset), align=1)

    return _operation(write, types.void, pointer, offset, x, offsets=1)


@intrinsic
def filled(_typing: Any, pointer: Any, value: Any) -> Any:
    """The value in every lane of a vector of the pointer's type."""
    return _operation(lambda _code, _pointer, x: x, Lanes, pointer, value)


@intrinsic
def leading(_typing: Any, x: Any, count: Any, rest: Any) -> Any:
    """The first `count` lanes of `x`, and those of `rest` after them."""

    def write(code: _Code, x: ir.Value, count: ir.Value, rest: ir.Value) -> ir.Value:
        integers = code.lanes.integers()
        limit = code.spread(code.builder.trunc(count, integers.element))
        before = code.builder.icmp_signed("<", integers(list(range(integers.count))), limit)
        return code.builder.select(before, x, rest)

    return _operation(write, Lanes, x, count, rest, offsets=1)


@intrinsic
def if_greater(_typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b, and `otherwise` in the others."""

    def write(code: _Code, a: ir.Value, b: ir.Value, *choices: ir.Value) -> ir.Value:
        return code.builder.select(code.builder.fcmp_ordered(">", a, b), *choices)

    return _operation(write, Lanes, a, b, then, otherwise)


@intrinsic
def multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c. No other product is fused, so that plain arithmetic rounds as torch's does."""
    return _operation(_Code.multiply_add, Lanes, a, b, c)


@intrinsic
def sqrt(_typing: Any, x: Any) -> Any:
    return _operation(lambda code, v: code.call("sqrt", v), Lanes, x)


@intrinsic
def backwards(_typing: Any, x: Any) -> Any:
    return _operation(lambda code, v: code.shuffled(v, list(range(x.count))[::-1]), Lanes, x)


@intrinsic
def total(_typing: Any, x: Any) -> Any:
    """The sum of the lanes."""
    return _operation(lambda code, v: code.folded(v, code.builder.fadd), x.real, x)


@intrinsic
def least(_typing: Any, x: Any) -> Any:
    """The lowest of lanes that hold no NaN."""

    def write(code: _Code, x: ir.Value) -> ir.Value:
        builder = code.builder
        return code.folded(x, lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))

    return _operation(write, x.real, x)


@intrinsic
def exp(_typing: Any, x: Any) -> Any:
    """e^x for |x| < 87, as 2^k e^r with |r| ≤ log(2) / 2."""

    def write(code: _Code, x: ir.Value) -> ir.Value:
        builder, lanes, mantissa = code.builder, code.lanes, _MANTISSA[code.lanes.bits]
        # Adding this rounds to a whole number k, and leaves k in the lowest bits.
        rounder = code.number(1.5 * 2**mantissa)
        rounded = code.multiply_add(x, code.number(1 / _LOG_2), rounder)
        k = builder.fsub(rounded, rounder)
        for part in (_LOG_2_HEAD, _LOG_2_TAIL):
            x = code.multiply_add(k, code.number(-part), x)
        power = code.series(x, [1 / math.factorial(n) for n in range(_EXP_TERMS[lanes.bits])])
        exponent = builder.shl(builder.bitcast(rounded, lanes.integers()), code.integer(mantissa))
        scaled = builder.add(builder.bitcast(power, lanes.integers()), exponent)
        return builder.bitcast(scaled, lanes.floats())

    return _operation(write, Lanes, x)


@intrinsic
def log(_typing: Any, x: Any) -> Any:
    """log x for x ≥ 1, as k log 2 + 2 atanh((m − 1) / (m + 1)) with x = 2^k m and √½ ≤ m < √2."""

    def write(code: _Code, x: ir.Value) -> ir.Value:
        builder, lanes, one = code.builder, code.lanes, code.number(1)
        bits, mantissa = builder.bitcast(x, lanes.integers()), code.integer(_MANTISSA[lanes.bits])
        lowest = builder.bitcast(code.number(math.sqrt(0.5)), lanes.integers())
        k = builder.ashr(builder.sub(bits, lowest), mantissa)
        m = builder.bitcast(builder.sub(bits, builder.shl(k, mantissa)), lanes.floats())
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        terms = [2 / (2 * n + 1) for n in range(_LOG_TERMS[lanes.bits])]
        whole = builder.fmul(builder.sitofp(k, lanes.floats()), code.number(_LOG_2))
        return code.multiply_add(s, code.series(builder.fmul(s, s), terms), whole)

    return _operation(write, Lanes, x)


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        return _operation(
            lambda code, *both: getattr(code.builder, instruction)(*both), Lanes, a, b
        )

    def choose(a, b):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202 (Numba compares them)
        return (lambda a, b: apply(a, b)) if Lanes in (type(a), type(b)) else None

    for each in operators:
        overload(each)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
