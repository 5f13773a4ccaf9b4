"""Coverage by the density feedback u = K·∇ψ/ρ with Δψ = ρ − ρ̄, so that ∂ρ/∂t = −K·(ρ − ρ̄).

It is solved on a roadmap. No flux crosses its boundary, so the swarm flows round walls and through doors.
"""

import math
from typing import Any

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import masses
from mfcbf_gym.geometry import clearance, grids, mesh
from mfcbf_gym.geometry.flows import at_time

_GAIN = 4.0  # K of a field, in units of the speed over the spacing
_BANDWIDTH = 0.45  # of the spacing. Both densities are smoothed alike
_THINNEST = 0.1  # the least ρ to divide by, as a share of a uniform density
_FITTING_ROUNDS = 2  # more of them sharpen the field until it overshoots beside walls
_NODES_A_SPACING = 3
_FEWEST_NODES = 4000
_MOST_NODES = 20_000


class DensityFeedback(Agent):
    """It gives a field. The roadmap knows the scenario's still hazards, and others are cut out of the target.

    The *spacing* is that of evenly spread agents, or of the observation's cells.
    """

    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        scenario = self._scenario
        form = self._form
        shape = clearance.working_shape(scenario.floor)
        pixels = grids.centers(self._frame, shape)
        wanted = scenario.floor.holds(pixels).astype(float)
        if (weights := scenario.target_on(shape)) is not None:
            wanted *= weights.ravel()
        area = self._domain.area * wanted.mean() ** 2 / np.mean(wanted**2)  # that the target is spread on
        self._spacing = math.sqrt(
            scenario.floor.area / form.observation_grid**2
            if form.observation_grid
            else area / scenario.agents.count
        )
        margin = scenario.agent_radius if form.action_grid else None  # no field is as fine as a safety margin
        self._map = self._roadmap(self._spacing / _NODES_A_SPACING, _FEWEST_NODES, _MOST_NODES, margin)
        graph = self._map.graph
        # What lies within the margin goes to the nearest node.
        self._wanted = np.bincount(self._map.nodes_near(pixels), wanted, graph.shares.size)
        self._arms = np.array([self._domain.between(graph.centers[:, e], graph.openings) for e in graph.ends])
        bandwidth = max(_BANDWIDTH * self._spacing, self._map.spacing)
        self._smoothing = mesh.smoother(graph, self._map.usable.mean() * self._domain.area, bandwidth)
        self._solver: Any = None
        self._drifts = bool(getattr(scenario, "target_drifts", False))
        # A swarm that drifts keeps up with a target that does, and stays about as even as it is.
        self._allows_for_flow = weights is not None and not self._drifts and bool(form.action_grid)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None}

    def _velocities(self, seen: Parts) -> Array:
        graph = self._map.graph
        form = self._form
        cells = grids.cells_of(self._frame, seen["positions"].shape, graph.centers)
        mass = (
            masses(seen["positions"].astype(float)).ravel()[cells]
            * graph.shares
            / np.bincount(cells, graph.shares)[cells]
        )
        mass /= max(mass.sum(), 1e-300)
        gain = min(_GAIN * form.max_speed / self._spacing, 1 / (form.step_time + 2 * self._scenario.delay))
        t = self._time_of(seen)
        lag = 0.0 if self._drifts else 1 / gain  # by which the swarm trails a target that moves
        target = self._target(grids.read(self._frame, seen["hazards"].astype(float), graph.centers), t + lag)
        shifts, mass = self._shifts(mass, target)
        return gain * self._fitted_field(shifts, mass)

    def _target(self, covered: Array, t: float) -> Array:
        """Return each node's share of the target at time t, given its share that other hazards cover."""
        wanted: Array = self._wanted
        if (frames := self._scenario.moving_target) is not None:
            weights = at_time(frames, self._scenario.horizon, t).astype(float)
            wanted = self._map.graph.shares * (grids.read(self._frame, weights, self._map.centers) + 1e-12)
        free = wanted * (1.0001 - covered)
        return free / free.sum()

    def _shifts(self, mass: Array, target: Array) -> tuple[Array, Array]:
        """Return ∇ψ/ρ at the nodes, which would bring their masses to the target, and the smoothed masses."""
        graph = self._map.graph
        mass = mesh.smooth(self._smoothing, mass)
        potential = self._solve(mass - mesh.smooth(self._smoothing, target))
        flux = graph.conductances * (potential[graph.ends[0]] - potential[graph.ends[1]])
        moments = np.stack([flux, -flux])[:, None] * self._arms  # for each end of an edge, and each axis
        carried = [np.bincount(graph.ends.ravel(), moments[:, axis].ravel(), mass.size) for axis in range(2)]
        return carried / np.maximum(mass, _THINNEST * graph.shares), mass

    def _solve(self, surplus: Array) -> Array:
        """Return −ψ. The small multiple of the areas fixes its constant in each part of the graph."""
        if self._solver is None:
            from scipy import sparse

            graph = self._map.graph
            links = sparse.coo_array((graph.conductances, tuple(graph.ends)), shape=(surplus.size,) * 2)
            laplacian = sparse.csgraph.laplacian((links + links.T).tocsr())
            matrix = laplacian + sparse.diags_array(1e-4 * graph.shares)
            self._solver = sparse.linalg.splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A")
        return self._solver.solve(surplus)

    def _fitted_field(self, shifts: Array, mass: Array) -> Array:
        """Return the action's field whose interpolation is near the nodes' shifts, weighted by their mass.

        Local means blur, so each round adds those of what the field still misses.
        """
        side = self._form.action_grid
        centers = self._map.centers
        field = np.zeros((2, side**2))
        fitted = np.zeros_like(shifts)
        for _ in range(_FITTING_ROUNDS):
            field += grids.means(self._frame, centers, shifts - fitted, mass, side, _THINNEST / side**2)
            grids.sample(self._frame, field.reshape(2, side, side), centers, fitted)
        return field
