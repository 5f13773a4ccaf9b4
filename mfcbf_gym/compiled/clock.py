"""Python's performance counter, readable in a kernel that does not hold the GIL."""

import ctypes
import time
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

_SYMBOL = "mfcbf_gym_perf_counter"
_RETURNS_BY_POINTER = hasattr(ctypes.pythonapi, "PyTime_PerfCounterRaw")  # from Python 3.13
_COUNTER = ctypes.pythonapi["PyTime_PerfCounterRaw" if _RETURNS_BY_POINTER else "_PyTime_GetPerfCounter"]
binding.add_symbol(_SYMBOL, ctypes.cast(_COUNTER, ctypes.c_void_p).value)


def nanoseconds() -> int:
    return time.perf_counter_ns()


@type_callable(nanoseconds)
def _type(context: Any) -> Any:
    return lambda: types.int64


@lower_builtin(nanoseconds)
def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    word = ir.IntType(64)
    if not _RETURNS_BY_POINTER:
        counter = cgutils.get_or_insert_function(builder.module, ir.FunctionType(word, []), _SYMBOL)
        return builder.call(counter, [])
    kind = ir.FunctionType(ir.IntType(32), [word.as_pointer()])
    result = cgutils.alloca_once(builder, word)
    builder.call(cgutils.get_or_insert_function(builder.module, kind, _SYMBOL), [result])
    return builder.load(result)
