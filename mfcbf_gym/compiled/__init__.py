"""The decorators that compile hot loops. With NUMBA_DISABLE_JIT=1 they leave them as Python, to debug.

No kernel starts threads, which keeps `fork` safe and other libraries' thread pools untouched.
"""

import functools
import gc
import inspect
import multiprocessing
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar, get_args, get_origin

import numba
import numpy as np

from mfcbf_gym.checks import Array

try:
    from numba.core import event
    from numba.extending import register_jitable

    from mfcbf_gym.compiled import cache
    from mfcbf_gym.compiled.linking import forwarder, link
    from mfcbf_gym.compiled.records import Constant, Record, with_owner

    cache.check_numba()
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"Numba {numba.__version__} lacks an internal that mfcbf-gym compiles with ({error}); "
        'install one that is tested: pip install "numba>=0.61,<0.69"'
    ) from error

__all__ = [
    "Constant",
    "Record",
    "Stage",
    "finite_kernel",
    "in_python",
    "inlined",
    "kernel",
    "on_demand",
    "pipeline",
    "stage",
]

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)

_FAST = {"afn", "arcp", "contract", "nsz", "reassoc"}  # all but the two that drop NaN and infinity
_OPTIONS = {"fastmath": _FAST, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}
_PLAIN_RESULTS = {None: numba.types.none, bool: numba.types.boolean, float: numba.types.float64}
_CACHE = cache.choose_folder()


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty() and multiprocessing.parent_process() is None:
        print("mfcbf-gym: compiling the kernels that this run needs; later runs reuse them", file=sys.stderr)


class _Compiling(event.Listener):
    """Say that our kernels are being compiled, and pause the collector, which would add a tenth to it."""

    outermost: Any = None

    def on_start(self, happening: Any) -> None:
        dispatcher = happening.data["dispatcher"]
        if dispatcher in _DISPATCHERS:
            _announce()
            if gc.isenabled():
                self.outermost = dispatcher
                gc.disable()

    def on_end(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self.outermost:
            self.outermost = None
            gc.enable()


_DISPATCHERS: set[Any] = set()
event.register("numba:compile", _Compiling())


def _dispatcher(function: Any, **options: Any) -> Any:
    dispatcher = numba.njit(nogil=True, **_OPTIONS | options)(function)
    if _CACHE is not None:
        dispatcher._cache = cache.KernelCache(_CACHE, function)
    _DISPATCHERS.add(dispatcher)
    return dispatcher


def _holds_arrays(annotation: Any) -> bool:
    """Return whether a type is an array, or a tuple with one among its parts."""
    parts = *get_args(annotation), *getattr(annotation, "__annotations__", {}).values()
    return get_origin(annotation) is np.ndarray or any(map(_holds_arrays, parts))


def _kernel(function: Any, *, lazy: bool = False, either: bool = False, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:  # machine code overflows and divides by zero without a word
        return np.errstate(all="ignore")(function)

    may_borrow = _holds_arrays(function.__annotations__.get("return", Array))

    @functools.wraps(function)
    def entry(*arguments: Any) -> Any:
        result = (function if either and not arguments[0].compiled else from_python)(*arguments)
        return with_owner(result, arguments) if may_borrow else result

    # Code that unpacks Python's arguments is slow to compile, so only the kernels that Python calls get it.
    from_python = _dispatcher(forwarder(entry))
    vars(entry).update(dispatcher=_dispatcher(function, no_cpython_wrapper=True, **options))
    link(entry, lambda _: entry, _PLAIN_RESULTS[function.__annotations__["return"]] if lazy else None)
    return entry


def kernel(function: Function) -> Function:
    """Compile a function that releases the GIL and may reorder sums."""
    return _kernel(function)


def finite_kernel(function: Function) -> Function:
    """Compile a kernel that never meets NaN or infinity, which allows the fast inverse square root."""
    return _kernel(function, fastmath=True)


def on_demand(function: Function) -> Function:
    """Compile a kernel that few runs need when it is first called. It returns None, a bool or a float."""
    return _kernel(function, lazy=True)


def in_python(function: Function) -> Function:
    """Return a kernel's own text, for a run that needs it only once and should not wait for the compiler."""
    return inspect.unwrap(function)


def pipeline(function: Function) -> Function:
    """Compile a sequence of stages, which a `Record` holds. If one is Python, Python runs this text."""
    return _kernel(function, either=True)


def inlined(function: Function) -> Function:
    """Compile a helper into each loop that calls it, so that the loop vectorises.

    Counting references to arrays is slow, so only a helper that returns an array does, and may make one.
    """
    counts = _holds_arrays(function.__annotations__["return"])
    return register_jitable(forceinline=True, **_OPTIONS | {"_nrt": counts})(function)


class Stage(Protocol[Arguments, Result]):
    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result: ...

    def register(self, function: Function) -> Function:
        """Let a function serve the class that its first argument is annotated with."""


def stage(function: Callable[Arguments, Result]) -> Stage[Arguments, Result]:
    """Make a function that runs the one registered for its first argument's class.

    Python chooses at each call. A kernel chooses as it is compiled, and so never compiles the others.
    If the decorated function is a kernel, it serves the classes that have registered none.
    """

    @functools.wraps(function)
    def refuse(owner: object, *arguments: object) -> None:
        raise NotImplementedError(f"{type(owner).__name__} has not registered the stage {function.__name__}")

    generic: Any = functools.singledispatch(function if hasattr(function, "__wrapped__") else refuse)
    link(generic, lambda arguments: generic.dispatch(arguments[0].instance_class))
    return generic
