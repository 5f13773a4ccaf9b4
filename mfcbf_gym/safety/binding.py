"""What limited each agent in a step: a point of a hazard, of a wall or of another robot.

A filter that lists constraints notes the point of the one that did most. For other corrections, such as the
paper's filter's, it is the nearest thing that the correction leads away from.
"""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined
from mfcbf_gym.compiled.vectors import at, put
from mfcbf_gym.geometry import distances
from mfcbf_gym.geometry.domain import Domain, folded
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.swarm.particles import Population

POSITION, NOMINAL, CORRECTION, NOTED, ROWS = 0, 2, 4, 6, 8  # of an account's table; each takes two
_ROUNDING = 1e-9  # of the nominal speed: a smaller change is no correction


class Account(NamedTuple):
    """One step, as a filter saw it."""

    domain: Domain
    hazards: Hazards  # as they stand at time 0
    flow: Flow | None
    radius: float
    t: float
    table: Array  # a column an agent

    def vectors(self, row: int) -> Array:
        """Return the (N, 2) vectors that begin in a row of the table."""
        return self.table[row : row + 2].T

    def binding(self) -> Array:
        positions, nominal, corrections, noted = map(self.vectors, range(0, ROWS, 2))
        corrected = np.hypot(*corrections.T) > _ROUNDING * np.hypot(*nominal.T)
        points = np.where(corrected[:, None], noted, np.nan)
        if (rows := np.flatnonzero(corrected & np.isnan(noted[:, 0]))).size:
            points[rows] = self._nearest_behind(positions, rows, corrections[rows])
        return points

    def _nearest_behind(self, positions: Array, rows: Array, corrections: Array) -> Array:
        here = positions[rows]
        gaps, normals = distances.nearest(self.domain, self.hazards, here, self.t, walls=self.radius > 0)
        gaps[np.vecdot(normals, corrections) <= 0] = np.inf
        if self.radius and len(seen := positions[~np.isnan(positions[:, 0])]) > 1:
            apart, others = self.domain.tree(seen).query(here - self.domain.corners[0], [2])
            away = self.domain.offset(here - seen[others[:, 0]]) / (apart + 1e-300)
            nearer = (apart[:, 0] - self.radius < gaps) & (np.vecdot(away, corrections) > 0)
            gaps[nearer] = apart[nearer, 0] - self.radius
            normals[nearer] = away[nearer]
        points = here - np.where(np.isfinite(gaps), gaps, np.nan)[:, None] * normals
        return folded(self.domain.frame, points.T).T if self.domain.periodic else points


@inlined
def write_account(swarm: Population, table: Array) -> None:
    """Write the table of a step that has been filtered, and has not moved the swarm yet."""
    for i in range(table.shape[1]):
        put(table[POSITION:], i, at(swarm.positions, i))
        put(table[NOMINAL:], i, at(swarm.nominal, i))
        put(table[CORRECTION:], i, at(swarm.velocities, i) - at(swarm.nominal, i))
        put(table[NOTED:], i, at(swarm.binding, i))


def table_of(positions: Array, nominal: Array, velocities: Array, noted: Array | None = None) -> Array:
    """Return an account's table, from (2, N) arrays."""
    noted = np.full(positions.shape, np.nan) if noted is None or not noted.size else noted
    return np.vstack([positions, nominal, velocities - nominal, noted])
