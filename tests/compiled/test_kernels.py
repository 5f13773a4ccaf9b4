"""What the package needs of Numba's extension API. If an upgrade changes it, these fail first."""

import copy
import gc
import pickle
import sys
import weakref
from typing import Any, NamedTuple

import numpy as np
import pytest

from mfcbf_gym import compiled
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(compiled, "_CACHE", None)


class Pair(NamedTuple):
    flag: bool
    cube: Any


class Inner(Record):
    small: Any
    flags: Any


class Outer(Record):
    scale: float
    pair: Pair
    inner: Any
    count: int


def outer():
    inner = Inner((np.float32(0.5), np.float32(8)), np.array([False, True]))
    return Outer(2, Pair(True, np.arange(24, dtype=np.int32).reshape(2, 3, 4)), inner, -7)


@pytest.mark.parametrize("through", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_kernel_reads_and_writes_a_record_as_python_does(through):
    def fields(record):
        record.pair.cube[0, 1, 2] += 100
        cube, inner = record.pair.cube, record.inner
        return (
            record.scale / 4,
            record.pair.flag,
            cube[1, 2, 1],
            cube[1].sum(),
            inner.small,
            inner.flags[1],
            record.count,
        )

    ours, theirs = through(outer()), outer()
    assert compiled.kernel(fields)(ours) == fields(theirs)
    assert ours.pair.cube.tolist() == theirs.pair.cube.tolist()


def test_a_caller_holds_no_copy_of_its_callee():
    """Copies would sum in orders of their own, and an episode would depend on which was loaded first."""
    callee = compiled.kernel(lambda x: x * 1234.5)
    caller = compiled.kernel(lambda x: callee(x) + 1)
    assert caller(2.0) == 2470
    assert [
        "1.2345" in each.dispatcher.inspect_llvm()[each.dispatcher.signatures[0]] for each in (callee, caller)
    ] == [True, False]


def test_a_kernel_on_demand_is_compiled_when_called_and_its_errors_pass_through():
    @compiled.on_demand
    def rare(x: float) -> float:
        if x > 5:
            raise ValueError("too large")
        return -x

    caller = compiled.kernel(lambda x: rare(x) if x > 0 else x)
    assert (caller(-1.0), rare.dispatcher.signatures) == (-1, [])
    assert caller(3.0) == -3
    with pytest.raises(ValueError, match="too large"):
        caller(6.0)


def test_a_kernel_on_demand_that_returns_another_type_is_refused():
    @compiled.on_demand
    def wrong(x: float) -> bool:
        return x

    with pytest.raises(TypeError, match="wrong returns float64"):
        compiled.kernel(lambda x: wrong(x))(1.0)


@compiled.stage
def size(thing): ...


def test_a_pipeline_is_one_text_for_compiled_and_python_stages():
    size.register(Inner, compiled.kernel(lambda thing: thing.flags.size))
    size.register(list, lambda thing: len(thing))
    run = compiled.pipeline(lambda job: job.count + size(job.inner))
    assert (run(outer().replace(inner=[1, 2, 3])), run.dispatcher.signatures) == (-4, [])
    assert (run(outer()), len(run.dispatcher.signatures)) == (-5, 1)


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    compiled._announce.cache_clear()
    assert [compiled.kernel(lambda x: x + 1)(k) for k in (1, 2)] == [2, 3]
    assert (capsys.readouterr().err.count("compiling"), gc.isenabled()) == (terminal, True)


def test_an_array_that_a_kernel_borrows_and_returns_keeps_its_record_alive():
    def parts(record) -> tuple[Array, Pair]:
        return record.pair.cube[1], record.pair

    record = outer()
    owner = weakref.ref(record.pair.cube.base)
    layer, pair = compiled.kernel(parts)(record)
    del record
    gc.collect()
    assert owner() is not None
    layer[0, 0] = -1
    assert pair.cube[1, 0, :2].tolist() == [-1, 13]
    del layer, pair
    gc.collect()
    assert owner() is None


def test_no_kernel_writes_to_a_read_only_array():
    def clear(record):
        record.flags[0] = 0

    locked = np.frombuffer(b"\x01", np.uint8)
    assert compiled.kernel(lambda record: record.flags[0])(Inner(0, locked)) == 1
    with pytest.raises(Exception, match=r"readonly|read-only"):
        compiled.kernel(clear)(Inner(0, locked))
    assert locked[0] == 1
