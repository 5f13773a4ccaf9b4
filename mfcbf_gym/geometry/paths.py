"""Where straight paths first touch a hazard. A path wraps round the torus, or reflects off the walls."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.geometry.domain import Frame, fold, heading
from mfcbf_gym.geometry.grids import cell_of
from mfcbf_gym.geometry.pieces import AX, AY, BX, BY, RADIUS, VX, VY, Outline, PieceGrid, moving_grid, outline
from mfcbf_gym.geometry.shapes import Hazard, top_speed

_MOST_LEGS = 10_000  # of one path; one that laps the domain for longer has seen all that it will
_HAIR = 1e-7  # of a step or a piece: no path slips through between two of either by rounding


@inlined
def _reaches_disk(x: float, y: float, dx: float, dy: float, radius: float) -> float:
    outside, closing = x * x + y * y - radius * radius, -(x * dx + y * dy)
    room = closing**2 - (dx * dx + dy * dy) * outside
    if outside <= 0:
        return 0.0
    return outside / (closing + np.sqrt(room)) if closing > 0 and room >= 0 else math.inf


@inlined
def _contact(pieces: Array, k: int, x: float, y: float, dx: float, dy: float, body: float) -> float:
    """Return the share of a step (dx, dy) at which it touches a piece; over 1 if it does not."""
    x, y, radius = x - pieces[k, AX], y - pieces[k, AY], pieces[k, RADIUS] + body
    if pieces[k, RADIUS] > 0:
        return _reaches_disk(x, y, dx, dy, radius)
    along_x, along_y = pieces[k, BX] - pieces[k, AX], pieces[k, BY] - pieces[k, AY]
    squared, height, cross = along_x**2 + along_y**2, y * along_x - x * along_y, dx * along_y - dy * along_x
    wide = body * np.sqrt(squared)  # heights are in units of the segment's length
    share = 0.0 if abs(height) < wide else (height - math.copysign(wide, height)) / cross
    place = ((x + share * dx) * along_x + (y + share * dy) * along_y) / squared
    side = share if share >= -_HAIR and -_HAIR <= place <= 1 + _HAIR else math.inf
    if not body:
        return side
    return min(side, _reaches_disk(x, y, dx, dy, body), _reaches_disk(x - along_x, y - along_y, dx, dy, body))


@inlined
def _to_wall(x: float, dx: float, length: float, periodic: bool, middle: float) -> float:
    """Return the share of dx that leads to a wall, and a hair beyond."""
    return math.inf if periodic or dx == 0 else (length * (0.5 + 1e-7) - (x - middle) * np.sign(dx)) / abs(dx)


@kernel
def _near(frame: Frame, grid: PieceGrid, drift: float, starts: Array, steps: Array) -> Array:
    """Return the paths that are long enough to reach a piece."""
    size, clearance, found = starts.shape[1], grid.clearance, np.uint64(0)
    cells, near, lengths = np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size)
    for i in range(size):
        cells[i] = cell_of(frame, grid.columns, grid.rows, starts[0, i], starts[1, i])
        lengths[i] = np.sqrt(steps[0, i] ** 2 + steps[1, i] ** 2) + drift
    for i in range(size):
        if lengths[i] >= clearance[cells[i]]:
            near[found] = i
            found += np.uint64(1)
    return near[:found]


@kernel
def _touches(
    rims: Outline,
    grid: PieceGrid,
    drift: float,
    starts: Array,
    steps: Array,
    dt: float,
    shares: Array,
) -> None:
    """Lower the shares. `drift` is the furthest that a piece moves in dt, the time that a step takes."""
    columns, rows, pieces, first, listed, _ = grid
    frame, reach = rims.frame, rims.reach - rims.body
    for i in _near(frame, grid, drift + rims.body, starts, steps):
        if shares[i] == 0:
            continue
        done, length = 0.0, np.sqrt(steps[0, i] ** 2 + steps[1, i] ** 2)
        for _ in range(_MOST_LEGS):  # in legs that stay within reach and between the walls
            x, y = starts[0, i] + done * steps[0, i], starts[1, i] + done * steps[1, i]
            dx = steps[0, i] * heading(x, frame.width, frame.periodic, frame.x)
            dy = steps[1, i] * heading(y, frame.height, frame.periodic, frame.y)
            x, y = (
                fold(x, frame.width, frame.periodic, frame.x),
                fold(y, frame.height, frame.periodic, frame.y),
            )
            leg = min(
                1 - done,
                (reach - drift) / (length + 1e-300),
                _to_wall(x, dx, frame.width, frame.periodic, frame.x),
                _to_wall(y, dy, frame.height, frame.periodic, frame.y),
            )
            cell = cell_of(frame, columns, rows, x, y)
            for entry in range(first[cell], first[cell + 1]):
                k = listed[entry]
                own_x, own_y = dt * pieces[k, VX], dt * pieces[k, VY]
                share = _contact(
                    pieces, k, x - done * own_x, y - done * own_y, dx - own_x, dy - own_y, rims.body
                )
                if share <= leg + _HAIR:
                    shares[i] = min(shares[i], max(done + share, _HAIR), 1.0)
            done += leg
            if done >= min(shares[i], 1 - 1e-12):
                break


@on_demand
def _touches_moving(rims: Outline, starts: Array, steps: Array, t: float, dt: float, shares: Array) -> None:
    fastest = 0.0
    for piece in rims.moving:
        fastest = max(fastest, np.sqrt(piece[VX] ** 2 + piece[VY] ** 2))
    _touches(rims, moving_grid(rims, t, dt), fastest * dt, starts, steps, dt, shares)


@kernel
def first_touches(rims: Outline, starts: Array, steps: Array, t: float, dt: float, shares: Array) -> None:
    """Lower each share to the part of its (2, n) step, from t to t + dt, that comes before a hazard's rim.

    Give more than 1 for a path to test, and 0 for one to skip. The outline needs no mirror images, and its
    reach must exceed the way that a hazard goes in dt.
    """
    if len(rims.still.pieces):
        _touches(rims, rims.still, 0.0, starts, steps, dt, shares)
    if len(rims.moving):
        _touches_moving(rims, starts, steps, t, dt, shares)


def are_clear(rims: Outline, starts: Array, steps: Array) -> Array:
    """Return whether each of the (2, n) steps keeps off the hazards, as they are at time 0."""
    shares = np.full(starts.shape[1], np.inf)
    first_touches(rims, np.ascontiguousarray(starts), np.ascontiguousarray(steps), 0.0, 0.0, shares)
    return shares > 1


def outline_for_paths(frame: Frame, hazards: tuple[Hazard, ...], dt: float, body: float = 0.0) -> Outline:
    """Return an outline for `first_touches`, with a reach that most steps stay within."""
    reach = math.sqrt(frame.width * frame.height) / 32 + dt * top_speed(hazards) + body
    return outline(frame, hazards, reach, False).replace(body=body)
