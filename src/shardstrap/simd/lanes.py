"""Eight doubles as one value, for loops whose registers LLVM would not block by itself.

The operations are LLVM's portable vector instructions: one register with AVX-512, two with AVX2,
four with NEON. Arrays are addressed as flat C-ordered memory, without bounds checks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)
_ALIGNMENT = _INT32(8)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="shardstrap_lanes")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_LanesType)(_LanesModel)
_lanes = _LanesType()


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _repeat(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(None)
    first = builder.insert_element(vector, value, _INT32(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(_INT32, LANES)(None))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _first(builder: Any, count: Any) -> Any:
    positions = ir.VectorType(count.type, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", positions, _repeat(builder, count))


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _splat(typing: Any, value: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, arguments[0])

    return _lanes(types.float64), generate


def _spread(typing: Any, array: Any, offset: Any) -> Any:
    """The number at `offset` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, builder.load(_address(context, builder, array, *arguments)))

    return (_lanes(array, types.int64), generate) if _is_flat(array) else None


def _load(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """Up to `count` numbers from `offset` on, then zeros."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        address = builder.bitcast(address, _VECTOR.as_pointer())
        result = cgutils.alloca_once(builder, _VECTOR)
        whole = builder.icmp_signed(">=", arguments[2], arguments[2].type(LANES))
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(builder.load(address, align=8), result)
            with masked:
                rest = (_ALIGNMENT, _first(builder, arguments[2]), _VECTOR(None))
                name = f"llvm.masked.load.v{LANES}f64.p0"
                builder.store(_call(builder, name, _VECTOR, address, *rest), result)
        return builder.load(result)

    return (_lanes(array, types.int64, types.int64), generate) if _is_flat(array) else None


def _store(typing: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Write up to `count` lanes from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        address = builder.bitcast(address, _VECTOR.as_pointer())
        whole = builder.icmp_signed(">=", arguments[2], arguments[2].type(LANES))
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(arguments[3], address, align=8)
            with masked:
                rest = (address, _ALIGNMENT, _first(builder, arguments[2]))
                name = f"llvm.masked.store.v{LANES}f64.p0"
                _call(builder, name, ir.VoidType(), arguments[3], *rest)
        return context.get_dummy_value()

    signature = types.none(array, types.int64, types.int64, _lanes)
    return (signature, generate) if _is_flat(array) and array.mutable else None


def _multiply_add(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """first * second + third, fused where the processor can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, *arguments)

    return _lanes(_lanes, _lanes, _lanes), generate


def _pairwise(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """The intrinsic that applies `operation(builder, first, second)` to two values."""

    def define(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(builder, *arguments)

        return _lanes(_lanes, _lanes), generate

    return intrinsic(define)


def _pick(relation: str, builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(relation, first, second), first, second)


def _total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], LANES // 2
        while half:
            order = ir.VectorType(_INT32, LANES)([lane ^ half for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
            half //= 2
        return builder.extract_element(vector, _INT32(0))

    return types.float64(_lanes), generate


splat: Any = intrinsic(_splat)
spread: Any = intrinsic(_spread)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
multiply_add: Any = intrinsic(_multiply_add)
multiply: Any = _pairwise(ir.IRBuilder.fmul)
divide: Any = _pairwise(ir.IRBuilder.fdiv)
add: Any = _pairwise(ir.IRBuilder.fadd)
subtract: Any = _pairwise(ir.IRBuilder.fsub)
minimum: Any = _pairwise(partial(_pick, "<"))
maximum: Any = _pairwise(partial(_pick, ">"))
total: Any = intrinsic(_total)
