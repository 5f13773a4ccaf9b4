"""A few leaders that pen a flock.

1. The followers are taken in clusters, each with the group that it sees.
2. Each cluster has a desired push: toward the largest group, or once it is there along that group's way to
   the goal, so that a group moves as a body. In the goal, only clusters near its boundary need a push.
   Strays are pushed toward their group: beside a flock that goes through a gate, they would meet the fence.
3. Clusters count for more in a large group, far from the goal, near a hazard and astray. Those that are ahead
   count for little, so the last are brought up to them.
4. Each leader goes to the point from which it gives the desired pushes best.
"""

import math

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.shepherding.clusters import Clusters, Routes, clusters_of
from mfcbf_gym.agents.shepherding.flock_route import FlockRoute
from mfcbf_gym.agents.shepherding.target_points import DesiredPushes, LeaderGraph, next_steps
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.domain import transposed
from mfcbf_gym.planning.roadmap import compressed_rows

_NODES_A_RANGE = 8
_FEWEST_NODES = 1500
_MOST_NODES = 30_000
_PUSH = 0.52  # the desired push, as a share of κ
_JOINING = 0.8  # of a group's heading, toward the largest; and of a stray's, toward its group
_HUDDLE = 1.3  # radii of the flock from a group's middle, at which a cluster begins to be a stray
_APART = 0.25  # ranges from the largest, at which a group is half turned toward it
_EDGE = 1.5  # blocks within the goal, from which clusters are pushed further in
_SIZE = 0.4  # the power of a group's size in its weight
_LEAST = 0.3  # of its weight, that a group keeps however near the goal it is
_SETTLED = 0.15  # the weight of a cluster that needs no push
_WAITING = 0.33  # and that of one which is ahead
_LEAD = 3.3  # ranges, over which a lead brings the weight down to that
_ASTRAY = 5.0  # what being a stray adds to a cluster's weight
_DANGER = 1.7  # what full danger adds to a cluster's weight
_LEAST_WEIGHT = 0.02  # desired pushes that add up to less than this are not worth a long way


class Sheepdog(Agent):
    _plans = True

    _allows_for_flow = True

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        scenario = self._scenario
        dt = self._form.timing.dt
        speed = self._form.max_speed
        if self._form.action_grid:
            raise ValueError('with a repulsion_range, feedback steers each leader, so form must be "agents"')
        assert scenario.flock_model is not None
        flock = self._flock = scenario.flock_model
        roadmap = self._roadmap(flock.range / _NODES_A_RANGE, _FEWEST_NODES, _MOST_NODES)
        route = self._route = FlockRoute(scenario, roadmap, dt)
        links = compressed_rows(route.links)
        lengths = route.block, speed * dt, math.hypot(*scenario.size)
        places = route.target_points, route.cornered
        self._graph = LeaderGraph(flock, route.boundaries, *places, links, *lengths)
        self._push = min(_PUSH * flock.strength, flock.limits.speed) or speed

    def _velocities(self, seen: Parts) -> Array:
        route = self._route
        leaders = self._places(seen)
        followers = transposed(seen["followers"])
        clusters = clusters_of(self._flock, route.centers, followers, route.nodes_at(followers))
        desired = self._desired_pushes(clusters, self._routes_in(seen))
        return next_steps(self._graph, desired, leaders, route.nodes_at(leaders)) / self._form.timing.dt

    def _routes_in(self, seen: Parts) -> Routes:
        return self._route.routes(observed_hazards(self._scenario, seen["hazards"], unknown_only=True))

    def _desired_pushes(self, clusters: Clusters, routes: Routes) -> DesiredPushes:
        route = self._route
        groups = self._route.nodes_at(clusters.middles)
        lengths = routes.lengths[groups]
        danger = routes.danger[clusters.nodes]
        own = routes.headings[:, clusters.nodes]
        toward = self._domain.offset(clusters.middles[:, clusters.sizes.argmax()] - clusters.middles.T).T
        apart = np.hypot(*toward)
        joins = (apart / (_APART * self._flock.range) - 0.5).clip(0, 1) * (1 - danger)
        joins *= (lengths > apart / 2) & paths.are_clear(route.boundaries, clusters.middles, toward)
        headings = _blend(routes.headings[:, groups], toward / (apart + 1e-150), _JOINING * joins)
        inward = self._domain.between(clusters.places, clusters.middles)
        distances = np.hypot(*inward)
        astray = self._astray(distances)
        headings = _blend(headings, inward / (distances + 1e-150), _JOINING * astray)
        headings = _blend(headings / (np.hypot(*headings) + 1e-9), own, danger / 2)
        under_way = (lengths / (2 * route.block) - 0.25).clip(0, 1)
        exposed = (1 - under_way) * (_EDGE - routes.depths[clusters.nodes] / route.block).clip(0, 1)
        weights = self._weights(clusters, lengths, joins, danger, under_way + exposed)
        weights *= 1 + _ASTRAY * astray * (1 - joins)
        # In a corner no leader can stand far enough behind for a gentle push.
        cornered = np.hypot(*self._domain.to_walls(clusters.places)) / self._flock.range
        size = np.maximum(self._push, under_way * self._flock.strength * (1 - cornered).clip(0))
        pushes = np.ascontiguousarray(size * (under_way * headings + exposed * own))
        return DesiredPushes(clusters.places, pushes, weights / size**2)

    def _astray(self, distances: Array) -> Array:
        """Return 0 within the flock and 1 well outside it, at these distances from its middle."""
        return (distances / (_HUDDLE * self._route.radius) - 1).clip(0, 1)

    def _weights(
        self, clusters: Clusters, lengths: Array, joins: Array, danger: Array, needed: Array
    ) -> Array:
        """Those of the group that counts most add up to about 1."""
        reach = self._flock.range
        shares = (clusters.sizes / clusters.counts.sum()) ** _SIZE
        needs = shares * (lengths + reach)
        weights = np.maximum(needs / (needs * needed).max(initial=needs.min()), _LEAST * shares)
        weights *= clusters.counts / clusters.sizes * (1 + _DANGER * danger) * _blend(_SETTLED, 1, needed)
        gathered = 1.5 - clusters.counts @ joins
        priority = np.minimum(1.3 - (lengths.max() - lengths) / (_LEAD * reach), np.maximum(joins, gathered))
        under_way = lengths > self._route.block / 2
        priority = np.where(under_way, np.maximum(priority, danger).clip(_WAITING, 1), 1)
        return priority * weights / min(weights @ needed**2 + _LEAST_WEIGHT, 1)


def _blend(one: Array | float, other: Array | float, share: Array) -> Array:
    return (1 - share) * one + share * other
