"""Frozen dataclasses that kernels read through one pointer.

Numba unpacks a NamedTuple's arrays one by one at each call, which is slow to run and slower to compile.
A record writes its fields once into a table of 64-bit words: a number's value, an array's address and shape,
or the address of another record's table. Kernels borrow the arrays, and do not count references to them.
"""

import array
import copy
import ctypes
import dataclasses
import functools
import hashlib
import itertools
import struct
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, ClassVar, Self, dataclass_transform

import numba
import numpy as np
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from mfcbf_gym.checks import Array

_NUMBERS: dict[type, Any] = {  # each one's Numba type, and what packs it into a word
    bool: (types.boolean, struct.Struct("?xxxxxxx").pack),
    int: (types.int64, struct.Struct("q").pack),
    float: (types.float64, struct.Struct("d").pack),
    np.float32: (types.float32, struct.Struct("fxxxx").pack),
}
_NUMBERS |= {np.bool_: _NUMBERS[bool], np.int64: _NUMBERS[int], np.float64: _NUMBERS[float]}
_NO_BYTES = ctypes.c_char * 0


@dataclass_transform(frozen_default=True, eq_default=False)
class Record:
    """Its fields are numbers, contiguous arrays, records and tuples of these.

    Kernels also read a class attribute that is true or false, as a constant that the compiler folds.
    One that holds any other object is not `compiled`, and only Python can read it. Nor is one whose class
    sets `in_python`, as it must if it registers a stage that is no kernel.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    in_python: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def __post_init__(self) -> None:
        values = vars(self)
        fields = self.__dataclass_fields__
        words: list[bytes] = []
        kinds = [
            _write(float(value) if fields[name].type is float else value, words)
            for name, value in values.items()
        ]
        if all(kinds) and not (self.in_python or numba.config.DISABLE_JIT):
            values["_numba_type_"] = _compound_type(type(self), tuple(kinds), tuple(values))
            self._keep(b"".join(words))

    def _keep(self, words: Any) -> Any:
        table = array.array("q", words)
        vars(self).update(_table=table, _address=table.buffer_info()[0])
        return table

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Write anew only the addresses that change. Snapshots spend most of their time here."""
        if not self.compiled:
            return type(self)(
                *(copy.deepcopy(getattr(self, name), memo) for name in self.__dataclass_fields__)
            )
        other = object.__new__(type(self))
        values = vars(other)
        values.update(vars(self))
        table = other._keep(values["_table"])
        for name, start in values["_numba_type_"].changing.items():
            if (value := copy.deepcopy(values[name], memo)) is not values[name]:
                values[name] = value
                _redirect(table, start, value, values["_numba_type_"].fields[name])
        return other

    @property
    def compiled(self) -> bool:
        return "_table" in vars(self)

    def replace(self, **changes: Any) -> Self:
        return type(self)(**{name: getattr(self, name) for name in self.__dataclass_fields__} | changes)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, name) for name in self.__dataclass_fields__)


class Constant(Record):
    """A record whose arrays never change, so that copies of an env can share it."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


def _address_of(value: Array | Record) -> int:
    if isinstance(value, Record):
        return vars(value)["_address"]
    # The first way takes a third of the time, but refuses an array that is read-only.
    if value.flags.writeable:
        return ctypes.addressof(_NO_BYTES.from_buffer(value))  # type: ignore[arg-type]
    return value.ctypes.data


def _redirect(table: Any, start: int, value: Any, kind: Any) -> None:
    """Put the addresses of a field's arrays and records in the place of those that they were copied from."""
    if isinstance(value, tuple):
        for each, part, offset in zip(value, kind, _offsets(kind), strict=False):
            _redirect(table, start + offset, each, part)
    elif isinstance(value, (np.ndarray, Record)):
        table[start] = _address_of(value)


def _write(value: Any, words: list[bytes]) -> Any:
    """Append a value's words, and return its Numba type; None if it has none."""
    if number := _NUMBERS.get(type(value)):
        words.append(number[1](value))
        return number[0]
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.flags.aligned):
            raise TypeError("a record's arrays must be contiguous and aligned")
        words.append(struct.pack(f"{1 + value.ndim}q", _address_of(value), *value.shape))
        return _array_type(value.dtype, value.ndim, not value.flags.writeable)
    if isinstance(value, tuple):
        kinds = tuple([_write(each, words) for each in value])
        return _compound_type(type(value), kinds) if all(kinds) else None
    if isinstance(value, Record) and value.compiled:
        words.append(struct.pack("q", _address_of(value)))
        return vars(value)["_numba_type_"]
    return None


class RecordType(types.Type):
    def __init__(self, instance_class: type, fields: tuple[tuple[str, Any], ...]) -> None:
        self.instance_class = instance_class
        self.fields = dict(fields)
        self.starts = dict(zip(self.fields, _offsets(self.fields.values()), strict=False))  # among the words
        self.changing = {name: self.starts[name] for name, kind in fields if _can_change(kind)}
        layout = hashlib.sha256(repr((instance_class, fields)).encode()).hexdigest()[:12]
        super().__init__(f"{instance_class.__name__}_{layout}")


def _can_change(kind: Any) -> bool:
    if isinstance(kind, RecordType):
        return bool(kind.changing) and not issubclass(kind.instance_class, Constant)
    return any(map(_can_change, kind)) if isinstance(kind, types.BaseTuple) else isinstance(kind, types.Array)


_TYPES: dict[tuple[object, ...], Any] = {}


def _compound_type(python_class: type, kinds: tuple[Any, ...], names: tuple[str, ...] | None = None) -> Any:
    """Return the Numba type of a tuple, or with `names` of a record, from those of its parts.

    Types are slow to hash. Each is made once and kept, so its identity serves as its key.
    """
    key = python_class, names, *map(id, kinds)
    if key not in _TYPES:
        if names is None:
            made = types.BaseTuple.from_types(kinds, python_class)
        else:
            made = RecordType(python_class, tuple(zip(names, kinds, strict=True)))
        _TYPES.setdefault(key, made)
    return _TYPES[key]


extending.register_model(RecordType)(extending.models.OpaqueModel)


@functools.cache
def _array_type(dtype: np.dtype[Any], ndim: int, readonly: bool) -> Any:
    """Numba refuses to compile a kernel that writes to a read-only array."""
    return types.Array(numba.from_dtype(dtype), ndim, "C", readonly=readonly)


def with_owner(result: Any, owner: object) -> Any:
    """Return a kernel's result, in which each array that it borrowed from a record keeps `owner` alive."""
    if isinstance(result, tuple):
        return tuple.__new__(type(result), (with_owner(each, owner) for each in result))  # named or not
    if isinstance(result, np.ndarray) and result.base is None and not result.flags.owndata:
        return np.asarray(SimpleNamespace(__array_interface__=result.__array_interface__, owner=owner))
    return result


@extending.unbox(RecordType)
def _unbox(kind: RecordType, record: Any, c: Any) -> extending.NativeValue:
    address = c.pyapi.object_getattr_string(record, "_address")
    table = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return extending.NativeValue(table)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        constant = isinstance(getattr(kind.instance_class, name, None), bool)
        return kind.fields.get(name, types.boolean if constant else None)


@extending.lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, kind: RecordType, table: Any, name: str) -> Any:
    if name not in kind.fields:
        return context.get_constant(types.boolean, getattr(kind.instance_class, name))
    return _read(context, builder, kind.fields[name], table, itertools.count(kind.starts[name]))


def _offsets(kinds: Any) -> Iterator[int]:
    return itertools.accumulate(map(_size, kinds), initial=0)


def _size(kind: Any) -> int:
    return sum(map(_size, kind)) if isinstance(kind, types.BaseTuple) else 1 + getattr(kind, "ndim", 0)


def _read(context: Any, builder: Any, kind: Any, table: Any, words: Iterator[int]) -> Any:
    """Emit the loads that undo `_write`. They are marked as constant, so that they leave any loop."""

    def load(as_type: Any) -> Any:
        pointer = context.get_value_type(as_type).as_pointer()
        value = builder.load(cgutils.pointer_add(builder, table, 8 * next(words), pointer))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, types.BaseTuple):
        parts = [_read(context, builder, each, table, words) for each in kind]
        return context.make_tuple(builder, kind, parts)
    if kind == types.boolean:
        return cgutils.is_not_null(builder, load(types.int64))
    if not isinstance(kind, types.Array):
        return load(kind)
    data = load(types.CPointer(kind.dtype))
    shape = [load(types.int64) for _ in range(kind.ndim)]
    strides = [context.get_constant(types.int64, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    made = context.make_array(kind)(context, builder)
    context.populate_array(made, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return made._getvalue()


def address_like(like: Record, record: Record) -> int:
    """Return a record's address for `record_at`, or 0 if it is not compiled, or not of the other's type."""
    alike = record.compiled and vars(record)["_numba_type_"] is vars(like).get("_numba_type_")
    return vars(record)["_address"] if alike else 0


@extending.intrinsic
def record_at(typing: Any, like: RecordType, address: Any) -> Any:
    """In a kernel, return the record at an address. Its owner must keep it alive."""
    return like(like, address), lambda context, builder, _, given: builder.inttoptr(given[1], given[0].type)


class RecordTable:
    """A record for each of many envs. A kernel can go through those of `like`'s type, by their addresses."""

    def __init__(self, size: int) -> None:
        self.like: Any = None  # the first that is compiled
        self.records: list[Any] = [None] * size
        self.addresses = np.zeros(size, np.int64)  # 0 for the others

    def put(self, k: int, record: Record) -> None:
        self.like = self.like or (record if record.compiled else None)
        self.records[k] = record
        self.addresses[k] = address_like(self.like, record) if self.like else 0

    def split(self, chosen: Array) -> tuple[Array, list[int]]:
        """Return those of the chosen that a kernel can take, and the others."""
        if np.count_nonzero(self.addresses) == self.addresses.size:
            return chosen, []
        alike = self.addresses[chosen] != 0
        return chosen[alike], chosen[~alike].tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is empty, since its records would lie elsewhere."""
        return RecordTable, (len(self.records),)
