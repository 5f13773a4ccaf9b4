"""The standard centralised CBF-QP of Wang, Ames and Egerstedt (2017), as a baseline.

Each pair of robots, and each robot with each wall or convex part of a hazard, has a barrier h: their gap,
less a safety margin. With n the unit normal between them and v their relative velocity, one sparse QP solves

    minimise Σ |v_i − u_i|²      subject to      n·v ≥ −γ·h  for each barrier, and the speed limit.

It knows nothing of noise, so it bounds no risk, and it does not resolve deadlocks.
"""

import signal
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import distances
from mfcbf_gym.geometry.shapes import top_speed
from mfcbf_gym.safety.base import Filter, FilterResult
from mfcbf_gym.safety.binding import Account, table_of

_SOLVER = {"verbose": False, "eps_abs": 1e-5, "eps_rel": 1e-5, "adaptive_rho_interval": 50}
_ACTIVE = 1e-4  # the least multiplier of a barrier that counts as active
_SIDES = 16  # of the polygon that stands for a limit on the speed
_CLOSING = 0.15  # γ·dt by default: the share of a gap that may close in a step
_MARGIN = 0.05  # of a radius by default, or of a step at full speed if that is more


class Pairwise(Filter):
    """`method="pairwise"`. Where the QP has no solution, all agents stop.

    Where the solver runs out of iterations, they take its last iterate, and the step is not feasible.

    Attributes:
        rate: γ; by default 0.15/dt.
        margin: the safety margin round each body; by default 5 % of its radius.
    """

    rate: float | None = None
    margin: float | None = None

    def start(self) -> None:
        usual = _MARGIN * max(self.agent_radius, self.max_speed * self.dt)
        rate = _CLOSING / self.dt if self.rate is None else self.rate
        self._rate = checks.positive("rate", rate, high=1 / self.dt)
        margin = usual if self.margin is None else checks.number("margin", self.margin)
        self._room = self.agent_radius + self.offset + margin
        closing = self.plant.world.kinematics.fastest + self.flow.bounds.speed + top_speed(self.hazards)
        self._reach = self._room + closing / self._rate

    def apply(self, positions: Array, velocities: Array, t: float) -> FilterResult:
        import osqp
        from scipy import sparse

        near = distances.within_reach(self.domain, self.hazards, positions, t, self._reach)
        bodies = self.domain.tree(positions if self.agent_radius else positions[:0])  # points do not collide
        i, j = bodies.query_pairs(2 * self._reach, output_type="ndarray").T
        offsets = self.domain.offset(positions[i] - positions[j])
        apart = np.linalg.norm(offsets, axis=1)
        normals = offsets / (apart[:, None] + 1e-300)
        size = len(positions)
        pairs = _rows(i, normals, size) - _rows(j, normals, size)
        barriers = sparse.vstack([_rows(near.points, near.normals, size), pairs])
        least = -self._rate * np.r_[near.distances - self._room, apart - 2 * self._room]
        least[: len(near.points)] += (near.normals * near.velocities).sum(axis=1)
        least -= barriers @ self.flow(positions, t).ravel()
        if np.all(barriers @ velocities.ravel() >= least):
            return FilterResult(velocities)
        limits, most = self._speed_limits(size)
        bounds = np.array([np.r_[least, -most], np.r_[np.full(least.size, np.inf), most]]) / self.max_speed
        objective = sparse.identity(2 * size, format="csc"), -velocities.ravel() / self.max_speed
        solver = osqp.OSQP()
        constraints = sparse.csc_matrix(sparse.vstack([barriers, limits]))
        solver.setup(*objective, constraints, *bounds, **_SOLVER)
        result = solver.solve(raise_error=False)
        while result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:  # OSQP takes Ctrl-C for itself
            signal.raise_signal(signal.SIGINT)
            result = solver.solve(raise_error=False)
        solved = result.info.status.startswith("solved")
        if solved or result.info.status_val == osqp.SolverStatus.OSQP_MAX_ITER_REACHED:
            safe = self.max_speed * result.x.reshape(-1, 2)
            agents = np.r_[near.points, i, j]
            ways = np.vstack([-near.distances[:, None] * near.normals, -offsets, offsets])
            ways[len(near.points) :] += self.agent_radius * np.vstack([normals, -normals])
            multipliers = -np.r_[result.y[: least.size], result.y[len(near.points) : least.size]]
            noted = _of_the_largest(multipliers, agents, positions[agents] + ways, size)
            moved = np.where(np.isnan(noted), velocities, safe)  # the solver's rounding is no correction
            table = table_of(positions.T, velocities.T, moved.T, noted.T)
            account = Account(self.domain, self.hazards, self.flow, self.agent_radius, t, table)
            return FilterResult(safe, feasible=solved, account=account)
        return FilterResult(np.zeros_like(velocities), feasible=False)

    def _speed_limits(self, size: int) -> tuple[Any, Array]:
        """Return rows a and bounds b with |a·v| ≤ b: a polygon within the limit, turned with any heading."""
        kinematics = self.plant.world.kinematics
        swarm = self.plant.swarm
        count = _SIDES // 2 if kinematics.limits.round else 2
        angles = np.tile(np.pi * np.arange(count) / count, (size, 1))
        inscribed = np.cos(np.pi / _SIDES) if kinematics.limits.round else 1
        most = np.full((size, count), self.max_speed * inscribed)
        if kinematics.sideways:
            angles = angles + np.arctan2(swarm.state[1], swarm.state[0])[:, None]
            most = most * (1, kinematics.sideways)
        sides = np.c_[np.cos(angles.ravel()), np.sin(angles.ravel())]
        return _rows(np.arange(size).repeat(count), sides, size), most.ravel()


def _of_the_largest(multipliers: Array, agents: Array, points: Array, size: int) -> Array:
    """Return the point of each agent's barrier with the largest multiplier, or NaN if none is active."""
    found = np.full((size, 2), np.nan)
    rising = np.argsort(multipliers)
    rising = rising[multipliers[rising] > _ACTIVE]
    found[agents[rising]] = points[rising]
    return found


def _rows(agents: Array, normals: Array, size: int) -> Any:
    """Return the sparse rows that take each normal's product with its agent's velocity."""
    from scipy import sparse

    places = np.arange(len(agents)).repeat(2), (2 * agents[:, None] + (0, 1)).ravel()
    return sparse.coo_array((normals.ravel(), places), shape=(len(agents), 2 * size))
