"""List a step's terms: for each agent, the pieces near it and what its velocity would make of them."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.grids import cells_of
from mfcbf_gym.geometry.pieces import RADIUS, PieceGrid, fastest_toward, offset_from
from mfcbf_gym.swarm.exponential import exp
from mfcbf_gym.swarm.particles import Population

# A term's columns. log φ = AT_REST − GAIN·n·v; ASKED is φ at the nominal v.
COLUMNS = 5
NX, NY, GAIN, AT_REST, ASKED = range(COLUMNS)
# Before it is weighed: the offset from the piece's segment, the piece's radius and velocity, and the agent's.
_DX, _DY, _RADIUS, _WX, _WY, _VX, _VY = range(7)
_BLOCK = 512  # agents at a time, so that a large swarm works in the cache


class Scale(NamedTuple):
    """What turns gaps into terms."""

    still: float  # k
    moving: float
    dt: float
    reach: float  # no piece beyond it counts; each such term is charged at a bound
    rounding: float  # what rounding may take off an agent's gap in a step


class Listing(NamedTuple):
    terms: Array
    agents: Array  # those whose terms are kept
    starts: Array  # the j-th of them has the terms from starts[j] to starts[j + 1]
    asked: Array  # and this Σ φ
    exposure: float  # S
    rest: float  # Σ φ of all the others


@inlined
def at_rest(k: float, noise: float, approach: float, gap: float) -> float:
    """Return log φ for an agent that stands still. `noise` is D·dt, and the piece comes `approach` closer."""
    return k * (k * noise + approach - gap)


@inlined
def value(terms: Array, j: int, vx: float, vy: float) -> float:
    """Return a term's φ at a velocity."""
    return exp(terms[j, AT_REST] - terms[j, GAIN] * (terms[j, NX] * vx + terms[j, NY] * vy))


@kernel
def _pair_up(
    grid: PieceGrid, cells: Array, agents: Array, swarm: Population, reach: float, pairs: Array, owners: Array
) -> int:
    """Write a column for each of the agents and each piece in its reach, and return their number."""
    pieces, starts, listed, found = grid.pieces, grid.starts, grid.listed, np.uint64(0)
    points, velocities = swarm.positions, swarm.velocities
    for j in range(agents.size):
        i = agents[j]
        for entry in range(np.uint64(starts[cells[i]]), np.uint64(starts[cells[i] + np.uint32(1)])):
            k = np.uint32(listed[entry])
            dx, dy = offset_from(pieces, k, points[0, i], points[1, i])
            pairs[_DX, found], pairs[_DY, found], pairs[_RADIUS, found] = dx, dy, pieces[k, RADIUS]
            pairs[_WX, found], pairs[_WY, found] = fastest_toward(pieces, k, dx, dy)
            pairs[_VX, found], pairs[_VY, found], owners[found] = velocities[0, i], velocities[1, i], j
            found += np.uint64(dx * dx + dy * dy <= (reach + pieces[k, RADIUS]) ** 2)
    return int(np.int64(found))


@kernel
def _weigh(pairs: Array, size: int, k: float, dt: float, noise: float, rounding: float) -> None:
    """Turn the top of each column into the term's columns, and below them exp(−k·d)."""
    x, y, radius, wx, wy, vx, vy = (
        pairs[_DX],
        pairs[_DY],
        pairs[_RADIUS],
        pairs[_WX],
        pairs[_WY],
        pairs[_VX],
        pairs[_VY],
    )
    for j in range(size):
        distance = np.sqrt(x[j] * x[j] + y[j] * y[j])
        inverse, gap = 1 / (distance + 1e-150), distance - radius[j]
        nx, ny = x[j] * inverse + (distance == 0), y[j] * inverse
        still = at_rest(k, noise, dt * (nx * wx[j] + ny * wy[j]) + rounding, gap)
        asked = exp(still - k * dt * (nx * vx[j] + ny * vy[j]))
        x[j], y[j], radius[j], wx[j], wy[j], vx[j] = nx, ny, k * dt, still, asked, exp(min(-k * gap, 0.0))


@kernel
def list_terms(
    frame: Frame,
    grids: tuple[PieceGrid, PieceGrid],
    layers: int,
    scale: Scale,
    swarm: Population,
    counted: Array,
    faint: float,
) -> Listing:
    """Keep the terms of the agents whose Σ φ at the swarm's `velocities` is above `faint`.

    `grids` holds the still pieces and, if `layers` is 2, the moving ones. The sums are of `counted` agents.
    """
    size, steepness = swarm.weights.size, (scale.still, scale.moving)
    cells, entries = np.empty((layers, size), np.uint32), np.zeros(size, np.int64)
    for layer in range(layers):
        columns, rows, lists = grids[layer].columns, grids[layer].rows, grids[layer].starts
        cell = cells_of(frame, (columns, rows), swarm.positions)
        for i in range(size):
            cells[layer, i] = cell[i]
            entries[i] += lists[cell[i] + np.uint32(1)] - lists[cell[i]]
    near, found, room = np.empty(size + 1, np.uint32), 0, 0
    for i in range(size):
        near[found], found, room = i, found + (entries[i] > 0), room + entries[i]
    terms, starts, asked = np.empty((room, COLUMNS)), np.zeros(found + 1, np.int64), np.empty(found)
    kept, exposure, rest = 0, 0.0, 0.0
    for first in range(0, found, _BLOCK):
        agents, most = near[first : min(first + _BLOCK, found)].copy(), 1
        for j in range(agents.size):
            most += entries[agents[j]]
        pairs, owners = np.empty((layers, _VY + 1, most)), np.empty((layers, most), np.uint32)
        counts, sums, places = (
            np.zeros(layers, np.int64),
            np.zeros(agents.size),
            np.zeros(agents.size, np.int64),
        )
        for layer in range(layers):
            count = _pair_up(
                grids[layer], cells[layer], agents, swarm, scale.reach, pairs[layer], owners[layer]
            )
            _weigh(
                pairs[layer], count, steepness[layer], scale.dt, swarm.diffusion * scale.dt, scale.rounding
            )
            counts[layer] = count
            for j in range(count):
                exposure += counted[agents[owners[layer, j]]] * pairs[layer, COLUMNS, j]
                sums[owners[layer, j]] += pairs[layer, ASKED, j]
                places[owners[layer, j]] += 1
        for j in range(agents.size):  # from each agent's number of terms to the place of its first, or −1
            keep = sums[j] > faint
            near[kept], asked[kept], starts[kept + 1] = agents[j], sums[j], starts[kept] + places[j]
            places[j] = (starts[kept] + 1) * keep - 1
            kept, rest = kept + keep, rest + counted[agents[j]] * (1 - keep) * sums[j]
        for layer in range(layers):
            for j in range(counts[layer]):
                place = places[owners[layer, j]]
                if place >= 0:
                    places[owners[layer, j]] += 1
                    for column in range(COLUMNS):
                        terms[np.uint64(place), column] = pairs[layer, column, j]
    return Listing(terms, near[:kept], starts, asked[:kept], exposure, rest)
