"""Four numbers that one instruction works on, for kernels whose sums have a fixed order.

A compiler uses vector instructions for a sum only if it may reorder it, and then the last digits
depend on the processor. Lanes spell the order out. In Python they are arrays, with the same bits.
They have the operators +, - and *.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from aqr._support.arrays import Floats

Lanes = Floats


def padded(size: int) -> int:
    """Round up to a whole number of lanes."""
    return size + -size % 4


def lanes(a: float, b: float, c: float, d: float) -> Lanes:
    return np.array((a, b, c, d))


def repeated(value: float) -> Lanes:
    return np.array((value,) * 4)


def load(array: Floats, start: int) -> Lanes:
    return array[start : start + 4].copy()


def store(array: Floats, start: int, values: Lanes) -> None:
    array[start : start + 4] = values


def total(values: Lanes) -> float:
    a, b, c, d = values.tolist()
    return np.float64((a + c) + (b + d))


# The rest tells numba what each of those is in machine code.

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="aqr.Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(function: Any, result: Any, parameters: list[Any], emit: Callable[..., Any]) -> None:
    def result_for(*given: Any) -> Any:
        """Accept only the parameters' types, and only contiguous arrays of doubles."""
        arrays = [kind for kind in given if isinstance(kind, types.Array)]
        fits = all(map(isinstance, given, parameters)) and types.float32 not in given
        is_flat = all((a.dtype, a.ndim, a.layout) == (types.float64, 1, "C") for a in arrays)
        return result if fits and is_flat else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        emitted = emit(builder, *values)
        return context.get_dummy_value() if result is types.none else emitted

    type_callable(function)(lambda context: wraps(function)(lambda *given: result_for(*given)))
    lower_builtin(function, *parameters)(lower)


def _emit_lanes(builder: Any, *values: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for place, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(place))
    return vector


def _address(builder: Any, data: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start], inbounds=True), _VECTOR.as_pointer())


def _emit_load(builder: Any, data: Any, start: Any) -> Any:
    return builder.load(_address(builder, data, start), align=8)


def _emit_store(builder: Any, data: Any, start: Any, values: Any) -> None:
    builder.store(values, _address(builder, data, start), align=8)


def _emit_total(builder: Any, values: Any) -> Any:
    a, b, c, d = (builder.extract_element(values, _INDEX(place)) for place in range(4))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


_define(lanes, _LANES, [types.Float] * 4, _emit_lanes)
_define(repeated, _LANES, [types.Float], lambda builder, x: _emit_lanes(builder, x, x, x, x))
_define(load, _LANES, [types.Array, types.Integer], _emit_load)
_define(store, types.none, [types.Array, types.Integer, _LanesType], _emit_store)
_define(total, types.float64, [_LanesType], _emit_total)
_define(operator.add, _LANES, [_LanesType] * 2, ir.IRBuilder.fadd)
_define(operator.sub, _LANES, [_LanesType] * 2, ir.IRBuilder.fsub)
_define(operator.mul, _LANES, [_LanesType] * 2, ir.IRBuilder.fmul)
