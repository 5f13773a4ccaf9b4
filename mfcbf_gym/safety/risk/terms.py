"""List a step's terms: for each agent, the pieces near it and what its velocity would make of them."""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.grids import cells_of
from mfcbf_gym.geometry.pieces import RADIUS, VX, VY, PieceGrid, offset_from
from mfcbf_gym.swarm.particles import Population

# A term's columns. log φ = AT_REST − GAIN·n·v; ASKED is φ at the nominal v, and LEAST in full flight.
NX, NY, GAIN, AT_REST, ASKED, LEAST = range(6)
_LARGEST_EXPONENT = 300.0


class Scale(NamedTuple):
    """What turns gaps into terms."""

    still: float  # k
    moving: float
    dt: float
    speed: float
    reach: float  # no piece beyond it counts
    cutoff: float  # the log of a φ that is left out; each such term is charged at this


class Listing(NamedTuple):
    terms: Array
    agents: Array  # those whose terms are kept
    starts: Array  # the j-th of them has the terms from starts[j] to starts[j + 1]
    exposures: Array  # and this part of S
    exposure: float  # S
    rest: float  # Σ φ of all the others


@inlined
def value(terms: Array, j: int, vx: float, vy: float, cutoff: float) -> float:
    """Return a term's φ at a velocity."""
    exponent = terms[j, AT_REST] - terms[j, GAIN] * (terms[j, NX] * vx + terms[j, NY] * vy)
    return math.exp(min(exponent, _LARGEST_EXPONENT)) if exponent > cutoff else 0.0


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
    (x, y), (vx, vy) = (swarm.positions[0], swarm.positions[1]), (swarm.velocities[0], swarm.velocities[1])
    still, moving = grids
    still_cells = cells_of(frame, (still.columns, still.rows), swarm.positions)
    moving_cells = (
        cells_of(frame, (moving.columns, moving.rows), swarm.positions) if layers > 1 else still_cells
    )
    still_starts, moving_starts, still_listed, moving_listed = (
        still.starts,
        moving.starts,
        still.listed,
        moving.listed,
    )
    still_pieces, moving_pieces = still.pieces, moving.pieces
    near, found, room = np.empty(x.size + 1, np.uint32), 0, 0
    for i in range(x.size):
        entries = still_starts[still_cells[i] + 1] - still_starts[still_cells[i]]
        if layers > 1:
            entries += moving_starts[moving_cells[i] + 1] - moving_starts[moving_cells[i]]
        near[found], found, room = i, found + (entries > 0), room + entries
    terms, starts, exposures = np.empty((room, 6)), np.zeros(found + 1, np.int64), np.empty(found)
    noise, dt, kept, exposure, rest = swarm.diffusion * scale.dt, scale.dt, 0, 0.0, 0.0
    still_flight = math.exp(scale.still * (scale.still * noise - dt * scale.speed))

    for index in range(found):
        i, end, own, asked = near[index], starts[kept], 0.0, 0.0
        for layer in range(layers):
            if layer == 0:
                k, first, last = scale.still, still_starts[still_cells[i]], still_starts[still_cells[i] + 1]
            else:
                k, first, last = (
                    scale.moving,
                    moving_starts[moving_cells[i]],
                    moving_starts[moving_cells[i] + 1],
                )
            for entry in range(first, last):
                if layer == 0:
                    piece = still_listed[entry]
                    dx, dy = offset_from(still_pieces, piece, x[i], y[i])
                    radius, closing = still_pieces[piece, RADIUS], 0.0
                else:
                    piece = moving_listed[entry]
                    dx, dy = offset_from(moving_pieces, piece, x[i], y[i])
                    radius = moving_pieces[piece, RADIUS]
                    closing = dx * moving_pieces[piece, VX] + dy * moving_pieces[piece, VY]
                squared = dx * dx + dy * dy
                if squared > (scale.reach + radius) ** 2:
                    continue
                distance = np.sqrt(squared)
                inverse, gap = 1 / (distance + 1e-150), distance - radius
                terms[end, NX], terms[end, NY] = dx * inverse + (distance == 0), dy * inverse
                terms[end, GAIN], terms[end, AT_REST] = k * dt, k * (k * noise + dt * closing * inverse - gap)
                now = math.exp(min(-k * gap, 0.0)) if -k * gap > scale.cutoff else 0.0
                terms[end, ASKED] = phi = value(terms, end, vx[i], vy[i], scale.cutoff)
                if layer == 0:
                    terms[end, LEAST] = min(now * still_flight, phi)
                else:
                    terms[end, LEAST] = min(math.exp(terms[end, AT_REST] - k * dt * scale.speed), phi)
                end, own, asked = end + 1, own + now, asked + phi
        exposure += own * counted[i]
        if asked > faint:
            near[kept], exposures[kept], starts[kept + 1] = i, own, end
            kept += 1
        else:
            rest += asked * counted[i]
    return Listing(terms, near[:kept], starts, exposures, exposure, rest)
