"""A dog's inputs and its reward, both measured along the floor."""

import numpy as np

from mfcbf_gym.agents.learning.per_agent import hold
from mfcbf_gym.agents.learning.sheep import FEATURES, SHEEP, describe, spread_out, way_to
from mfcbf_gym.agents.shepherding.flock_route import Routes
from mfcbf_gym.agents.shepherding.sheepdog import Sheepdog
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.observations import observed_hazards
from mfcbf_gym.geometry import paths
from mfcbf_gym.planning.shortest_paths import next_nodes
from mfcbf_gym.swarm.interaction.flock import push_along
from mfcbf_gym.swarm.world import World

_KEPT = 256  # searches from a dog's node
_FEWEST = 0.15  # of the flock: progress is the mean over the sheep outside the goal, and over no fewer
_DANGER = 4.0  # what a sheep beside a hazard costs, where one in the goal earns 1

_OWN = 1.0  # the weight of its own push along their ways
_APPROACH = 0.2  # what it earns to near those sheep at full speed, from out of range


class DogsPlanner(Sheepdog):
    size = SHEEP * FEATURES

    def __init__(self, env: SwarmEnv) -> None:
        super().__init__(env)
        self.hold = hold(env.core.setup)
        self._searches: dict[int, Array] = {}

    def inputs(self, seen: dict[str, Array], actions: Array, row: int = 0) -> Array:
        route, dogs = self._route, self._places(seen)
        sheep = np.array(seen["followers"].T, float, order="C")
        nodes = route.nodes_at(sheep)
        routes = route.routes(observed_hazards(self._scenario, seen["hazards"], unknown_only=True))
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

    def feedback(self, seen: dict[str, Array]) -> Array:
        return self._act(seen).reshape(-1, 2)

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        """Return the sheep's speed along their ways, as a share of their top speed."""
        flock, routes, between = self._flock, self._sheep, self._domain.between
        sheep, dogs = world.followers.positions, world.agents.positions
        directions = routes.headings / max(np.count_nonzero(routes.lengths), _FEWEST * routes.lengths.size)
        together = (between(before[1], sheep) * directions).sum() / (flock.limits.speed * time)
        own = push_along(flock, dogs, sheep, directions) / flock.limits.speed
        gaps = np.hypot(*self._to_nearest)
        nearer = (between(before[0], dogs) * self._to_nearest).sum(axis=0) / (gaps + 1e-300)
        approach = _APPROACH * (gaps > flock.range) * nearer / (self._form.max_speed * time)
        return together + _OWN * own + approach + np.mean((routes.depths > 0) - _DANGER * routes.danger**4)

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
