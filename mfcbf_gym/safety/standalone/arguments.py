"""The arguments of a filter in a user's loop, and their checks."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Hazards, as_hazards, likely_mistake
from mfcbf_gym.safety.base import WorldDescription
from mfcbf_gym.safety.risk import tuning
from mfcbf_gym.swarm.dynamics.own import OwnModel
from mfcbf_gym.swarm.dynamics.robots import Kinematics, Model
from mfcbf_gym.swarm.sensing import AtRest

# The fields of a `FilterStatus`, which is slower to return to Python.
Status = tuple[float, bool, float, bool]


class Roster(NamedTuple):
    """Who the N robots of a call are, and how they are read."""

    ids: list[Hashable]
    named: bool  # whether the user gave the ids
    controlled: Array  # (N,)
    radii: Array  # (N,)
    others: Array  # (M, 3): x, y and the steps missed, of robots that run filters of their own
    columns: int  # of a reading
    rounding: float  # how far the readings' precision can move them
    plain: bool  # whether the call had only positions with no state, and velocities


class Call(NamedTuple):
    """The checked arguments of `apply`."""

    readings: Array  # (N, 2 + K); a row of NaN is missed
    nominal: Array  # (N, 2): velocities, or commands
    has_commands: bool
    roster: Roster

    def only(self, rows: Array) -> "Call":
        """Return the call without the robots whose entry in a mask is false."""
        roster = self.roster._replace(
            ids=[name for name, kept in zip(self.roster.ids, rows, strict=True) if kept],
            controlled=self.roster.controlled[rows],
            radii=self.roster.radii[rows],
            plain=False,
        )
        return Call(self.readings[rows], self.nominal[rows], self.has_commands, roster)


class Clock(NamedTuple):
    now: float
    elapsed: float  # since the last call
    is_guess: bool  # whether `elapsed` is, as with `max_dt` and no `t`


def hazards(given: Any, domain: Domain) -> Hazards:
    shapes = as_hazards(given, domain)
    for index, hazard in enumerate(shapes):
        if mistake := likely_mistake(f"hazards[{index}]", hazard, domain):
            raise ValueError(mistake)
    return shapes


def fits_a_kernel(given: Any, rows: int) -> bool:
    """Return whether it is an array of so many rows and two columns, which a kernel can take as it is."""
    return (
        type(given) is np.ndarray
        and given.shape == (rows, 2)
        and given.dtype.char == "d"
        and given.flags.carray
    )


def at_rest(given: Any, world: WorldDescription) -> AtRest | None:
    if given is None:
        return None
    array = checks.real_array("at_rest", given)
    if array.ndim != 3 or not array.size:
        raise ValueError(
            f"at_rest must have shape (M, N, K), with M readings of each robot, got {array.shape}"
        )
    mean = array[0] + (array - array[0]).mean(axis=0)  # which keeps its digits on a site far from 0
    return AtRest(readings(mean, world, "at_rest")[0].T, len(array))


def radii(given: Any) -> Array:
    """Return one radius, or one for each robot."""
    if not isinstance(given, (list, tuple, np.ndarray)):
        return np.array(checks.number("agent_radius", given))
    array = checks.real_array("agent_radius", given).astype(float)
    if array.ndim > 1 or not np.all((array >= 0) & (array <= checks.LARGEST)):
        raise ValueError("agent_radius must be a number that is at least 0, or one for each robot")
    return array


def one_each(radii: Array, size: int, known: Array | None, world: WorldDescription) -> Array:
    """`known` holds the radii that robots had at the last call, with NaN for those that are new."""
    if known is not None and not (new := np.isnan(known)).all():
        if radii.ndim and new.any():
            raise ValueError("agent_radius must be passed to apply when robots of several sizes join")
        return np.where(new, radii if new.any() else 0.0, known)
    if radii.ndim and radii.size != size:
        raise ValueError(f"agent_radius has {radii.size} entries for {size} robots; pass theirs to apply")
    if not world.kinematics.radius and radii.any():
        raise ValueError("agent_radius is 0 in this filter, which is for points; make one with a radius")
    return np.full(size, radii)


def check_columns(name: str, shape: tuple[int, ...], model: Model | None, kinematics: Kinematics) -> None:
    """Refuse readings whose shape is not that of a dynamics."""
    columns = shape[1] if len(shape) == 2 else 0
    if kinematics.sideways:
        fits = columns == 4
        wanted = "(N, 4), with x, y and a unit heading"
    elif kinematics.lag:
        fits = columns in (2, 4)
        wanted = "(N, 2), with x and y, or (N, 4), with the velocity too"
    else:
        fits = columns == 2 or (columns > 2 and isinstance(model, OwnModel))
        wanted = "(N, 2), with x and y"
    if not fits:
        raise ValueError(f"{name} must be numbers of shape {wanted}; got {shape}")


def readings(given: Any, world: WorldDescription, name: str = "positions") -> tuple[Array, float]:
    """Return rows in which a missed reading is all NaN, and how far their precision can move them."""
    array = given if isinstance(given, np.ndarray) else np.array(given, object)
    check_columns(name, array.shape, world.model, world.kinematics)
    try:
        rows = np.array(array, float, order="C") if array.dtype.kind in "fiuO" else None
    except (TypeError, ValueError):
        rows = None
    if rows is None:
        raise ValueError(f"{name} must be numbers")
    if not np.abs(rows).max(initial=0) <= checks.LARGEST:
        missed = np.isnan(rows).any(axis=1)
        if missed.any() and not world.sensing.imperfect:
            raise ValueError(f"{name} must be finite, unless a dropout says that readings can be missed")
        checks.number(name, np.abs(rows[~missed]).max(initial=0))
        rows[missed] = np.nan
    if world.kinematics.sideways:
        lengths = np.hypot(rows[:, 2], rows[:, 3])[:, None]
        if np.any(np.abs(lengths - 1) > 0.5):
            raise ValueError(f"{name} must end in unit headings, (cos θ, sin θ)")
        rows[:, 2:] /= np.where(np.abs(lengths - 1) > 1e-12, lengths, 1.0)  # a unit heading stays, to the bit
    coarse = array.dtype.kind == "f" and array.dtype.itemsize < 8
    return rows, tuning.rounding_in(world.domain, array.dtype) if coarse else 0.0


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
    try:
        names = given.tolist() if isinstance(given, np.ndarray) else list(given)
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
