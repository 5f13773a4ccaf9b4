"""A dog's inputs and its reward, both measured along the floor."""

import numpy as np

from mfcbf_gym.agents.learning.sheep import (
    FEATURES,
    OF_A_PUSH,
    OF_A_WAY,
    RAYS,
    SHEEP,
    describe,
    spread_out,
    way_to,
)
from mfcbf_gym.agents.learning.views import hold
from mfcbf_gym.agents.shepherding.clusters import Routes
from mfcbf_gym.agents.shepherding.sheepdog import Sheepdog
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.domain import transposed
from mfcbf_gym.planning.shortest_paths import next_nodes
from mfcbf_gym.swarm.world import World

_KEPT = 256  # searches from a dog's node
_GATHERING = 1.5  # the weight of the flock's radius, against the mean length of the ways
_DANGER = 4.0  # the weight of the sheep's mean square nearness to hazards. Their cost is capped at 1
_RAY = 1.5  # ranges: how far a sheep's rays look for a hazard
_APPROACH = 0.2  # what it earns to near the sheep outside the goal at full speed, from out of range
_SHIFT = 0.12  # ranges along each axis, at most. A wider limit gains nothing


class DogsPlanner(Sheepdog):
    size = SHEEP * FEATURES
    correction_weight = 0.5  # with none, dogs press on until the filter holds them off for good

    def __init__(self, env: SwarmEnv) -> None:
        super().__init__(env)
        self.hold = hold(env.core.setup)
        self._sheep_speed = min(self._flock.limits.speed, self._flock.strength) or self._form.max_speed
        self._searches: dict[int, Array] = {}

    def inputs(self, seen: Parts, row: int = 0) -> Array:
        dogs, sheep, chosen, shares, ways = self.survey(seen)
        features = describe(self._flock, dogs, sheep, self._sheep, chosen, shares, ways.reshape(2, -1))
        rays = self._rays(dogs, sheep[:, chosen], self._sheep.headings[:, chosen])
        return np.dstack([features, rays]).reshape(len(rays), -1)

    def survey(self, seen: Parts) -> tuple[Array, ...]:
        """Note what the reward needs. Return the dogs, the sheep, the chosen, their shares and the ways."""
        route = self._route
        dogs = self._places(seen)
        sheep = transposed(seen["followers"])
        nodes = route.nodes_at(sheep)
        routes = self._routes = self._routes_in(seen)
        self._sheep = Routes(*(np.ascontiguousarray(part[..., nodes]) for part in routes))
        chosen, shares = spread_out(self._flock, sheep, self._sheep.lengths)
        ways = self._ways(dogs, sheep[:, chosen], nodes[chosen])
        outside = ways[:, :, self._sheep.depths[chosen] == 0]
        self._to_nearest = (
            outside[:, np.arange(dogs.shape[1]), np.hypot(*outside).argmin(axis=1)]
            if outside.size
            else 0 * dogs
        )
        return dogs, sheep, chosen, shares, ways

    def commands(self, seen: Parts, actions: Array, row: int = 0) -> Array:
        return actions.flatten()

    def feedback(self, seen: Parts) -> Array:
        return self._act(seen).reshape(-1, 2)

    def rewards(self, before: tuple[Array, Array], world: World, time: float) -> Array:
        """Return how fast the flock gathers and its ways shorten, against the sheep's top speed.

        The progress is that of a potential, so no round trip earns any. Without the gathering, dogs learn to
        run through the flock, and leave part of it behind.
        """
        flock = self._flock
        kept = ~world.followers.lost
        earlier, now = (self._potential(each, kept) for each in (before[1], world.followers.positions))
        progress = (earlier - now) / (self._sheep_speed * time)
        gaps = np.hypot(*self._to_nearest)
        steps = self._domain.between(before[0], world.agents.positions)
        nearer = (steps * self._to_nearest).sum(axis=0) / (gaps + 1e-300) / (self._form.max_speed * time)
        shared = progress - min(_DANGER * np.mean(kept * self._sheep.danger**2), 1.0)
        return shared + _APPROACH * (gaps > flock.range) * nearer

    def _potential(self, sheep: Array, kept: Array) -> float:
        """Return a weighted sum of the ways' mean length and the flock's RMS radius, without lost sheep."""
        if not kept.any():
            return 0.0
        sheep = np.ascontiguousarray(sheep[:, kept])
        offsets = self._domain.offset(sheep.T - sheep[:, 0])
        return self._lengths(sheep).mean() + _GATHERING * np.sqrt(offsets.var(axis=0).sum())

    def _rays(self, dogs: Array, sheep: Array, headings: Array) -> Array:
        """Return, for each dog, sheep and ray, the share of the ray that lies beyond the first hazard."""
        pushes = np.angle(self._domain.offset(sheep.T - dogs.T[:, None]) @ (1, 1j))[..., None]
        ways = np.broadcast_to(np.angle((1, 1j) @ headings)[:, None], pushes.shape)
        angles = np.dstack([pushes + OF_A_PUSH, ways + OF_A_WAY])
        starts = np.tile(sheep.repeat(RAYS, axis=1), len(angles))
        steps = _RAY * self._flock.range * np.array([np.cos(angles.ravel()), np.sin(angles.ravel())])
        shares = paths.clear_shares(self._route.boundaries, starts, steps, 0.0)
        return (1 - shares).clip(0).astype(np.float32).reshape(angles.shape)

    def _lengths(self, sheep: Array) -> Array:
        """Return those of the ways from (2, n) points, between the nodes too."""
        nodes = self._route.nodes_at(sheep)
        routes = self._routes
        beyond = (self._domain.between(self._route.centers[:, nodes], sheep) * routes.headings[:, nodes]).sum(
            axis=0
        )
        return (routes.lengths[nodes] - beyond).clip(0)

    def _ways(self, dogs: Array, sheep: Array, nodes: Array) -> Array:
        """Return (2, dogs, sheep) vectors, each with a way's first direction and its whole length."""
        route = self._route
        starts = dogs.repeat(SHEEP, axis=1)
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
                starts,
                ways,
                pair,
            )
        return ways.reshape(2, -1, SHEEP)


class ResidualDogs(DogsPlanner):
    """An action shifts the place that `feedback` sends a dog to, so the dog keeps its way round obstacles.

    `feedback` reaches its place in one step, and so would undo any change to its velocity. The shift fades
    as the dog nears a hazard. Otherwise it could be sent on as if from beyond a fence.
    It also fades while a sheep is astray, since no stray catches up with a flock at its top speed.
    """

    def commands(self, seen: Parts, actions: Array, row: int = 0) -> Array:
        danger = self._routes_in(seen).danger[self._route.nodes_at(self._places(seen))]
        offsets = self._domain.offset(seen["followers"] - seen["followers"][0])
        astray = self._astray(np.hypot(*(offsets - offsets.mean(axis=0)).T)).max()
        limits = _SHIFT * self._flock.range * (1 - danger) * (1 - astray)
        seeming = seen["leaders"] - limits[:, None] * actions
        seeming = seeming if self._domain.periodic else seeming.clip(*self._corners)
        return self._act_in(row, seen | {"leaders": seeming})
