"""Let one kernel call another through a pointer.

Numba's own way is to copy the callee into each caller and optimise it again there. That makes a deep call
tree slow to compile, and the copies sum in different orders, so that a seed's episode would depend on which
one a process loaded first. Here each kernel has one body of machine code, found on the first call to it.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

Choice = Callable[[tuple[Any, ...]], Any]  # from the arguments' types to the kernel that serves them


def link(entry: Callable[..., Any], choose: Choice, returns: Any = None) -> None:
    """Make `entry` callable in kernels. Given the type that it `returns`, it is compiled only once called."""

    def typer(*given: Any) -> Any:
        arguments = tuple(map(types.unliteral, given))
        return (returns or _compiled(choose(arguments), arguments).signature.return_type)(*arguments)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = signature.return_type
        arguments = signature.args
        kind = context.call_conv.get_function_type(result, arguments).as_pointer()
        find = functools.partial(_address, choose(arguments), arguments, result)
        callee = _found_once(context, builder, kind, find)
        status, value = context.call_conv.call_function(builder, callee, result, arguments, values)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return value

    vars(typer)["__signature__"] = inspect.signature(entry)
    type_callable(entry)(lambda context: typer)
    lower_builtin(entry, types.VarArg(types.Any))(lower)


def forwarder(entry: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that only calls `entry`. It names each argument, since Numba is slow with `*args`."""
    function = inspect.unwrap(entry)
    scope = {"entry": entry, "__name__": entry.__module__}
    names = ", ".join(inspect.signature(function).parameters)
    name = f"{function.__name__.strip('<>')}_from_python"
    exec(compile(f"def {name}({names}): return entry({names})", inspect.getfile(function), "exec"), scope)
    return scope[name]  # type: ignore[return-value]


def _compiled(kernel: Any, arguments: tuple[Any, ...]) -> Any:
    kernel.dispatcher.compile(arguments)
    return kernel.dispatcher.overloads[arguments]


def _address(kernel: Any, arguments: tuple[Any, ...], result: Any) -> int:
    code = _compiled(kernel, arguments)
    if code.signature.return_type != result:
        raise TypeError(f"{kernel.__name__} returns {code.signature.return_type}, and not {result}")
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


def _found_once(context: Any, builder: Any, kind: Any, find: Callable[[], int]) -> Any:
    """Emit `slot = slot or find()`, which takes the GIL for that one call, and return the pointer."""
    slot = cgutils.add_global_variable(builder.module, kind, builder.module.get_unique_name("callee"))
    slot.linkage = "internal"
    slot.initializer = kind(None)
    with builder.if_then(cgutils.is_null(builder, builder.load(slot)), likely=False):
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        address = python.call_function_objargs(python.unserialize(python.serialize_object(find)), [])
        with builder.if_then(cgutils.is_null(builder, address), likely=False):
            python.gil_release(gil)
            context.call_conv.return_exc(builder)
        builder.store(builder.bitcast(python.long_as_voidptr(address), kind), slot)
        python.gil_release(gil)
    return builder.load(slot)
