"""A dog's inputs and its reward, both measured along the floor."""

import numpy as np

from mfcbf_gym.agents.learning.per_agent import hold
from mfcbf_gym.agents.learning.sheep import FEATURES, SHEEP, describe, spread_out, way_to
from mfcbf_gym.agents.shepherding.clusters import Routes
from mfcbf_gym.agents.shepherding.sheepdog import Sheepdog
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.geometry import paths
from mfcbf_gym.planning.shortest_paths import next_nodes
from mfcbf_gym.swarm.world import World

_KEPT = 256  # searches from a dog's node
_USUAL_WAY = 4.0  # ranges: with ways of this mean length, driving all sheep at their top speed earns 1
_SHORTEST = 0.05  # of that, added under the root
_DANGER = 4.0  # what a sheep beside a hazard costs, where one at its top speed along its way earns 1

_APPROACH = 0.2  # what it earns to near the sheep outside the goal at full speed, from out of range


class DogsPlanner(Sheepdog):
    size = SHEEP * FEATURES

    def __init__(self, env: SwarmEnv) -> None:
        super().__init__(env)
        self.hold = hold(env.core.setup)
        self._searches: dict[int, Array] = {}

    def inputs(self, seen: dict[str, Array], row: int = 0) -> Array:
        route, dogs = self._route, self._places(seen)
        sheep = np.array(seen["followers"].T, float, order="C")
        nodes = route.nodes_at(sheep)
        routes = self._routes = route.routes(
            observed_hazards(self._scenario, seen["hazards"], unknown_only=True)
        )
        self._sheep = Routes(*(np.ascontiguousarray(part[..., nodes]) for part in routes))
        chosen, shares = spread_out(self._flock, sheep, self._sheep.lengths)
        ways = self._ways(dogs, sheep[:, chosen], nodes[chosen])
        outside = ways[:, :, self._sheep.depths[chosen] == 0]
        self._to_nearest = (
            outside[:, np.arange(dogs.shape[1]), np.hypot(*outside).argmin(axis=1)]
            if outside.size
            else 0 * dogs
        )
        return describe(self._flock, dogs, sheep, self._sheep, chosen, shares, ways)

    def commands(self, seen: dict[str, Array], actions: Array, row: int = 0) -> Array:
        return actions.flatten()

    def feedback(self, seen: dict[str, Array]) -> Array:
        return self._act(seen).reshape(-1, 2)

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        """Return how fast the sheep's ways shorten, against their top speed, and the share in the goal.

        The progress is that of a potential, so no round trip earns any. It is the root of the ways' mean
        length, so that the last sheep still count. One that is lost counts for nothing.
        """
        flock, routes, kept = self._flock, self._sheep, ~world.followers.lost
        unit = _USUAL_WAY * flock.range
        earlier, now = (
            np.sqrt(np.mean(kept * self._lengths(each)) / unit + _SHORTEST)
            for each in (before[1], world.followers.positions)
        )
        progress = 2 * unit * (earlier - now) / (flock.limits.speed * time)
        gaps, steps = np.hypot(*self._to_nearest), self._domain.between(before[0], world.agents.positions)
        nearer = (steps * self._to_nearest).sum(axis=0) / (gaps + 1e-300) / (self._form.max_speed * time)
        shared = progress + np.mean(kept * (routes.depths > 0) - _DANGER * routes.danger**4)
        return shared + _APPROACH * (gaps > flock.range) * nearer

    def _lengths(self, sheep: Array) -> Array:
        """Return those of the ways from (2, n) points, between the nodes too."""
        nodes, routes = self._route.nodes_at(sheep), self._routes
        beyond = (self._domain.between(self._route.centers[:, nodes], sheep) * routes.headings[:, nodes]).sum(
            axis=0
        )
        return (routes.lengths[nodes] - beyond).clip(0)

    def _ways(self, dogs: Array, sheep: Array, nodes: Array) -> Array:
        """Return (2, dogs, sheep) vectors, each with a way's first direction and its whole length."""
        route, starts = self._route, dogs.repeat(SHEEP, axis=1)
        ways = np.ascontiguousarray(self._domain.between(starts, np.tile(sheep, dogs.shape[1])))
        blocked = np.flatnonzero(~paths.are_clear(route.boundaries, starts, ways)).tolist()
        for pair, home in zip(blocked, route.nodes_at(np.ascontiguousarray(starts[:, blocked])), strict=True):
            if home not in self._searches:
                self._searches = dict(list(self._searches.items())[-_KEPT:])
                self._searches[home] = next_nodes(route.links, home)
            way_to(
                self._flock,
                route.centers,
                self._searches[home],
                nodes[pair % SHEEP],
                starts[:, pair].copy(),
                ways,
                pair,
            )
        return ways.reshape(2, -1, SHEEP)
