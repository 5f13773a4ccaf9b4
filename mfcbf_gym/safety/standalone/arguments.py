"""Check the arguments that describe a fleet."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.safety.standalone.setup import Setup
from mfcbf_gym.swarm.dynamics.own import OwnModel


def radii(given: Any) -> Array:
    """Return one radius, or one for each robot."""
    if not isinstance(given, (list, tuple, np.ndarray)):
        return np.array(checks.number("agent_radius", given))
    array = checks.real_array("agent_radius", given).astype(float)
    if array.ndim > 1 or not np.all((array >= 0) & (array <= checks.LARGEST)):
        raise ValueError("agent_radius must be a number that is at least 0, or one for each robot")
    return array


def one_each(radii: Array, size: int, known: Array | None, *, bodies: bool) -> Array:
    """`known` holds the radii that robots had at the last call, with NaN for those that are new."""
    if known is not None and not (new := np.isnan(known)).all():
        if radii.ndim and new.any():
            raise ValueError("agent_radius must be passed to apply when robots of several sizes join")
        return np.where(new, radii if new.any() else 0.0, known)
    if radii.ndim and radii.size != size:
        raise ValueError(f"agent_radius has {radii.size} entries for {size} robots; pass theirs to apply")
    if not bodies and radii.any():
        raise ValueError("agent_radius is 0 in this filter, which is for points; make one with a radius")
    return np.full(size, radii)


def readings(given: Any, setup: Setup) -> tuple[Array, float]:
    """Return rows in which a missed reading is all NaN, and how far their precision can move them."""
    array = given if isinstance(given, np.ndarray) else np.array(given, object)
    try:
        rows = np.array(array, float, order="C") if array.dtype.kind in "fiuO" else np.empty(0)
    except (TypeError, ValueError):
        rows = np.empty(0)
    columns, own = 4 if setup.kinematics.sideways else 2, isinstance(setup.model, OwnModel)
    if rows.ndim != 2 or rows.shape[1] < 2 or not (own or rows.shape[1] == columns):
        what = "x, y and a unit heading" if columns == 4 else "x and y"
        raise ValueError(f"positions must be numbers of shape (N, {columns}), with {what}; got {array.shape}")
    if not np.abs(rows).max(initial=0) <= checks.LARGEST:
        missed = np.isnan(rows).any(axis=1)
        if missed.any() and not setup.sensing.imperfect:
            raise ValueError("positions must be finite, unless a dropout says that readings can be missed")
        checks.number("positions", np.abs(rows[~missed]).max(initial=0))
        rows[missed] = np.nan
    if columns == 4:
        lengths = np.hypot(rows[:, 2], rows[:, 3])[:, None]
        if np.any(np.abs(lengths - 1) > 0.5):
            raise ValueError("positions must end in unit headings, (cos θ, sin θ)")
        rows[:, 2:] /= lengths
    coarse = array.dtype.kind == "f" and array.dtype.itemsize < 8
    return rows, tuning.rounding_in(setup.domain, array.dtype) if coarse else 0.0


def velocities(given: Any, optional: Array) -> Array:
    """The `optional` rows may be NaN, as a planner's are if it was given a missed reading."""
    if not (optional.any() and np.shape(given) == (optional.size, 2) and np.asarray(given).dtype.kind == "f"):
        return checks.points("velocities", given, optional.size, least=0).T.copy()
    absent = (optional & np.isnan(given).any(axis=1))[:, None]
    return np.where(absent, np.nan, checks.points("velocities", np.where(absent, 0, given)).T).copy()


def mask(given: Any, size: int) -> Array:
    array = np.ones(size, bool) if given is None else np.array(given, order="C")
    if array.shape != (size,) or (size and array.dtype != bool):
        raise ValueError(f"controlled must hold true or false for each of the {size} rows")
    return array.astype(bool, copy=False)


def ids(given: Any, size: int) -> list[Hashable]:
    names = (
        given.tolist()
        if isinstance(given, np.ndarray)
        else list(given)
        if isinstance(given, Iterable)
        else given
    )
    try:
        valid = len(names) == size == len(set(names))
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(f"ids must hold a different number or text for each of the {size} rows")
    return names


class Unnamed:
    """The ids of rows that have none. When their number changes, all are new."""

    def __init__(self) -> None:
        self._ids: list[Hashable] = []

    def ids(self, size: int) -> list[Hashable]:
        if size != len(self._ids):
            self._ids = [_Row(row) for row in range(size)]
        return self._ids


class _Row:
    def __init__(self, row: int) -> None:
        self._row = row

    def __repr__(self) -> str:
        return str(self._row)


def neighbours(given: Any) -> Array:
    array = checks.real_array("neighbours", given)
    rows = np.zeros((len(array) if array.size else 0, 3))
    if array.size:
        if array.ndim != 2 or array.shape[1] not in (2, 3) or np.any(array[:, 2:] < 0):
            raise ValueError(f"neighbours must have rows of x, y and any steps missed, got {array.shape}")
        checks.number("neighbours", np.abs(array).max())
        rows[:, : array.shape[1]] = array
    return rows
