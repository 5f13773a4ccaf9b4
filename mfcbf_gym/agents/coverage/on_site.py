"""Coverage of a site: the density feedback u = K·∇ψ/ρ, Δψ = ρ − ρ̄, solved on a graph of the floor.

The graph holds only the floor that agents can use, a safety margin away from the hazards. No flux crosses its
boundary, so the swarm flows round obstacles and through doors. At a bandwidth below the agents' spacing the
law also keeps them apart, and they settle close to a lattice.
"""

import math
from typing import Any

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import masses, observed_hazards
from mfcbf_gym.geometry import clearance, grids, mesh, paths, region
from mfcbf_gym.geometry.shapes import Disk
from mfcbf_gym.safety.estimation import kalman
from mfcbf_gym.safety.risk import tuning

GAIN = 4.0  # K, in units of the speed over the spacing
BANDWIDTH = 0.45  # of the spacing
_BLOCK = 0.3  # of the spacing
_MOST_NODES = 30_000
_FEWEST_NODES = 1000
_THINNEST = 0.1  # the least ρ to divide by, as a share of a uniform density
_LARGEST_STEP = 0.7  # of K times the time that an action is held


class FloorCoverage(Agent):
    """The graph knows the still hazards. Others leave the target, and are the filter's job."""

    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        scenario = self._scenario
        form = self._form
        dt = form.timing.dt
        kinematics = form.kinematics
        weights = scenario.target_on(clearance.working_shape(scenario.floor))
        area = scenario.floor.area
        if weights is not None and not form.observation_grid:  # the area that the target's mass is spread on
            area = min(area, self._domain.area * weights.mean() ** 2 / np.mean(weights**2))
        spacing = math.sqrt(area / (form.observation_grid**2 or scenario.agents.count))
        motion = scenario.diffusion, dt, kinematics
        variance = kalman.usual_variance(scenario.sensing, *motion)
        margin = tuning.safety_margin(tuning.steepness(*motion), *motion, variance)
        margin = margin + kinematics.radius + kinematics.offset
        self._map = self._roadmap(_BLOCK * spacing, _FEWEST_NODES, _MOST_NODES, margin)
        graph = self._map.graph
        spacing = max(spacing, self._map.spacing / _BLOCK)
        self._arms = np.array([self._domain.between(graph.centers[:, e], graph.openings) for e in graph.ends])
        area = self._map.usable.mean() * self._domain.area
        self._smoothing = mesh.smoother(graph, area, BANDWIDTH * spacing)
        self._gain = min(
            GAIN * form.max_speed / spacing, _LARGEST_STEP / (form.step_time + 2 * scenario.delay)
        )
        self._boundaries = paths.outline_for_paths(self._frame, scenario.still_hazards, dt)
        self._wanted = graph.shares
        if weights is not None:  # what lies within the safety margin goes to the nearest node
            pixels = grids.centers(self._frame, weights.shape)
            on_floor = weights.ravel() * scenario.floor.holds(pixels)
            self._wanted = np.bincount(self._map.nodes_near(pixels), on_floor, graph.shares.size)
        self._solver: Any = None
        self._last_target: tuple[bytes | None, Array] = None, graph.shares

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None}

    def _velocities(self, seen: Parts) -> Array:
        graph = self._map.graph
        places = self._places(seen)
        if self._form.observation_grid:
            cells = grids.cells_of(self._frame, seen["positions"].shape, graph.centers)
            mass = masses(seen["positions"]).ravel()[cells] * graph.shares
            mass /= np.bincount(cells, graph.shares)[cells]
            drift, mass, _ = self._flow(mass / max(mass.sum(), 1e-300), seen)
            side = self._form.action_grid
            return grids.means(self._frame, graph.centers, drift, mass, side, _THINNEST / side**2)
        nodes = self._map.nodes_near(places)
        mass = np.bincount(nodes, minlength=graph.shares.size) / nodes.size
        drift, _, funnel = self._flow(mass, seen)
        off_centre = self._domain.between(graph.centers[:, nodes], places)
        return self._kept_clear(places, drift[:, nodes] - funnel[nodes] * off_centre)

    def _flow(self, mass: Array, seen: Parts) -> tuple[Array, Array, Array]:
        """Return each node's velocity, its smoothed mass, and how hard it funnels agents to its openings."""
        graph = self._map.graph
        arms = self._arms
        size = self._map.graph.shares.size
        mass = mesh.smooth(self._smoothing, mass)
        potential = self._solve(mass - self._target(seen))
        flux = graph.conductances * (potential[graph.ends[0]] - potential[graph.ends[1]])
        ends = graph.ends.ravel()
        outflow = np.stack([flux, -flux])
        carried = [np.bincount(ends, (outflow * arms[:, axis]).ravel(), size) for axis in range(2)]
        narrowness = 1 - graph.conductances * np.divide(graph.block, graph.block[::-1])[graph.axes]
        funnel = np.bincount(ends, (np.maximum(outflow, 0) * narrowness * (narrowness > 0.2)).ravel(), size)
        rate = self._gain / np.maximum(mass, _THINNEST * graph.shares)
        return rate * carried, mass, 2 * rate * funnel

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

    def _target(self, seen: Parts) -> Array:
        """Return ρ̄ on the nodes, less the hazards that are observed and are not in the graph."""
        graph = self._map.graph
        observed = seen["hazards"]
        if self._last_target[0] != observed.tobytes():
            if not self._form.observation_grid:
                others = observed_hazards(self._scenario, observed, unknown_only=True)
                disks = region.pack(self._frame, [Disk(each.center, each.radius) for each in others])
                taken = region.inside(disks, graph.centers, 0.0)
            else:
                taken = observed.ravel()[grids.cells_of(self._frame, observed.shape, graph.centers)] > 0.9
            free = self._wanted * (1.001 - taken)
            self._last_target = observed.tobytes(), mesh.smooth(self._smoothing, free / free.sum())
        return self._last_target[1]

    def _kept_clear(self, places: Array, velocities: Array) -> Array:
        """Slide each step along the boundary of the usable floor, and stop it well short of any hazard."""
        dt = self._form.timing.dt
        steps = dt * self._within_limit(velocities)
        astray = ~self._map.usable.ravel()[self._map.pixels_at(places + steps)]
        nearest = self._map.points_near((places + steps)[:, astray])
        steps[:, astray] = self._domain.between(places[:, astray], nearest)
        shares = np.full(places.shape[1], np.inf)
        paths.first_touches(self._boundaries, places, steps, 0.0, dt, shares)
        return steps / dt * np.where(shares <= 1, shares / 2, 1)
