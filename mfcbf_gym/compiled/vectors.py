"""Vectors of the plane, for kernels. Arithmetic acts on each component, and `@` is the dot product.

Each operator is lowered straight to its two scalar ones, so a vector costs nothing to run or to compile.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined


def _in_python(function: Callable[..., Any]) -> Callable[..., "Vector"]:
    return lambda *operands: Vector(*function(*operands))


class _Components(NamedTuple):
    x: float
    y: float


class Vector(_Components):
    def __matmul__(self, other: "Vector") -> float:
        return self.x * other.x + self.y * other.y

    __add__ = _in_python(np.add)
    __sub__ = _in_python(np.subtract)
    __mul__ = __rmul__ = _in_python(np.multiply)
    __truediv__ = _in_python(np.divide)
    __neg__ = _in_python(np.negative)
    __abs__ = _in_python(np.abs)
    __array_priority__ = -1  # NumPy's scalars leave a product with it to `__rmul__`


ZERO = Vector(0.0, 0.0)
X_AXIS = Vector(1.0, 0.0)
_VECTOR = types.NamedUniTuple(types.float64, 2, Vector)
_NUMBERS = types.number_domain | {types.boolean}


def at(vectors: Array, i: int) -> Vector:
    """Return the i-th of (2, n) vectors. Here and below, an index must not be negative."""
    return Vector(*vectors[:2, i])


def put(vectors: Array, i: int, vector: Vector) -> None:
    vectors[:2, i] = vector


def in_row(table: Array, row: int, column: int) -> Vector:
    """Return the vector that a table holds in a column and the next."""
    return Vector(*table[row, column : column + 2])


def put_in_row(table: Array, row: int, column: int, vector: Vector) -> None:
    table[row, column : column + 2] = vector


@inlined
def norm(vector: Vector) -> float:
    return np.sqrt(vector @ vector)


@inlined
def unit(vector: Vector) -> Vector:
    """Return the vector's direction, or zero if it is zero."""
    return vector / (norm(vector) + 1e-150)


@inlined
def cross(one: Vector, other: Vector) -> float:
    """Return the product of their lengths and of the sine of the angle from one to the other."""
    return one.x * other.y - one.y * other.x


@inlined
def left_of(vector: Vector) -> Vector:
    """Return the vector after a quarter turn to the left."""
    return Vector(-vector.y, vector.x)


@inlined
def heading_at(angle: float) -> Vector:
    return Vector(np.cos(angle), np.sin(angle))


@inlined
def rotated(vector: Vector, heading: Vector) -> Vector:
    """Return the vector after the turn that takes the x axis to a unit heading."""
    return vector.x * heading + vector.y * left_of(heading)


@inlined
def seen_along(vector: Vector, heading: Vector) -> Vector:
    """Return how far the vector leads ahead and to the left of a unit heading. It undoes `rotated`."""
    return Vector(heading @ vector, cross(heading, vector))


@inlined
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inlined
def clipped(vector: Vector, limit: float) -> Vector:
    """Return the vector with each component within ±limit."""
    return Vector(clip(vector.x, limit), clip(vector.y, limit))


def _lower_access(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    indices = [value for value, each in zip(values, signature.args, strict=True) if each == types.intp]
    components = []
    for axis in range(2):
        offset = context.get_constant(types.intp, axis)
        place = [offset, *indices] if len(indices) == 1 else [indices[0], builder.add(indices[1], offset)]
        pointer = cgutils.get_item_pointer(
            context, builder, kind, array, place, boundscheck=context.enable_boundscheck
        )
        if signature.return_type == types.none:
            component = builder.extract_value(values[-1], axis)
            builder.store(context.cast(builder, component, types.float64, kind.dtype), pointer)
        else:
            components.append(context.cast(builder, builder.load(pointer), kind.dtype, types.float64))
    return context.make_tuple(builder, _VECTOR, components) if components else context.get_dummy_value()


def _register(function: Callable[..., Any], typer: Callable[..., Any], lower: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: typer)
    lower_builtin(function, types.VarArg(types.Any))(lower)


_INDEX = types.intp
_register(at, lambda array, i: _VECTOR(array, _INDEX), _lower_access)
_register(put, lambda array, i, vector: types.none(array, _INDEX, _VECTOR), _lower_access)
_register(in_row, lambda array, row, column: _VECTOR(array, _INDEX, _INDEX), _lower_access)
_register(
    put_in_row, lambda array, row, column, vector: types.none(array, _INDEX, _INDEX, _VECTOR), _lower_access
)


def _lower_arithmetic(function: Any, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    scalar = context.get_function(function, types.float64(*[types.float64] * len(values)))
    operands = [
        cgutils.unpack_tuple(builder, value) if kind == _VECTOR else [value, value]
        for value, kind in zip(values, signature.args, strict=True)
    ]
    components = [scalar(builder, each) for each in zip(*operands, strict=True)]
    if signature.return_type == _VECTOR:
        return context.make_tuple(builder, _VECTOR, components)
    return builder.fadd(*components)


def _define(function: Any, on_components: Any, *operands: Any, result: Any = _VECTOR) -> None:
    """Let kernels apply a function to operands of these types. Any number will do for a float."""

    def typer(first: Any, second: Any = None) -> Any:
        given = tuple(types.float64 if each in _NUMBERS else each for each in (first, second) if each)
        return result(*operands) if given == operands else None

    type_callable(function)(lambda context: typer)
    lower_builtin(function, *operands)(functools.partial(_lower_arithmetic, on_components))


for _name in ("add", "sub", "mul", "truediv"):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        for _operands in ((_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)):
            _define(_function, getattr(operator, _name), *_operands)
for _function in (operator.neg, abs, np.floor):
    _define(_function, _function, _VECTOR)
_define(operator.matmul, operator.mul, _VECTOR, _VECTOR, result=types.float64)
