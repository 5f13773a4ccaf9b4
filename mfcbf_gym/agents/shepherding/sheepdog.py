"""A few leaders that pen a flock.

1. The followers are taken in parcels, each with the group that it sees.
2. A parcel wishes to be pushed toward the largest group, or once it is there along the group's way to the
   goal, so that a group moves as a body. In the goal, only parcels near the rim wish for a push.
3. Parcels count for more in a large group, far from the goal and near a hazard. Those that are ahead count
   for little, so the last are brought up to them.
4. Each leader goes to the post from which it meets the wishes best.
"""

import math

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.shepherding.clusters import Parcels, parcels_of
from mfcbf_gym.agents.shepherding.flock_route import Drove, Routes
from mfcbf_gym.agents.shepherding.target_points import Field, Wishes, next_steps
from mfcbf_gym.checks import Array
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import paths
from mfcbf_gym.geometry.shapes import moves

_PACE = 0.52  # the push that is wished for, as a share of κ
_JOINING = 0.8  # of a group's heading, toward the largest
_APART = 0.25  # ranges from the largest, at which a group half wishes to join it
_RIM = 1.5  # blocks within the goal, from which parcels wish to go further in
_SIZE = 0.4  # the power of a group's size in its weight
_LEAST = 0.3  # of its weight, that a group keeps however near the goal it is
_SETTLED = 0.15  # the weight of a parcel that wishes for nothing
_WAITING = 0.33  # and that of one which is ahead
_LEAD = 3.3  # ranges, over which a lead brings the weight down to that
_STRAYS = 0.04  # of the flock: the others do not wait for fewer
_CARE = 1.7  # what full peril adds to a parcel's weight
_FAINT = 0.02  # wishes that add up to less than this are not worth a long way


class Sheepdog(Agent):
    _plans = True

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        scenario, dt, speed = self._scenario, self._form.timing.dt, self._form.max_speed
        if self._form.action_grid:
            raise ValueError('with a repulsion_range, feedback steers each leader, so form must be "agents"')
        assert scenario.flock is not None
        flock, drove = self._flock, self._drove = scenario.flock, Drove(scenario, dt, speed)
        links = drove.links.indptr.astype(np.int64), drove.links.indices.astype(np.int64), drove.links.data
        pace = drove.block, speed * dt, math.hypot(*scenario.size)
        self._field = Field(flock, drove.rims, drove.posts, drove.cornered, *links, *pace)
        self._pace = min(_PACE * flock.strength, flock.limits.speed) or speed
        self._unknown = [
            k for k in range(scenario.n_hazards) if not scenario.hazards or moves(scenario.hazards[k])
        ]

    def _velocities(self, seen: dict[str, Array]) -> Array:
        drove, leaders = self._drove, self._places(seen)
        followers = np.array(seen["followers"].T, float, order="C")
        parcels = parcels_of(self._flock, drove.centers, followers, drove.nodes_at(followers))
        wishes = self._wishes(parcels, drove.routes(seen["hazards"][self._unknown]))
        return next_steps(self._field, wishes, leaders, drove.nodes_at(leaders)) / self._form.timing.dt

    def _wishes(self, parcels: Parcels, routes: Routes) -> Wishes:
        drove, groups = self._drove, self._drove.nodes_at(parcels.middles)
        lengths, perils, own = (
            routes.lengths[groups],
            routes.perils[parcels.nodes],
            routes.headings[:, parcels.nodes],
        )
        toward = self._domain.offset(parcels.middles[:, parcels.sizes.argmax()] - parcels.middles.T).T
        apart = np.hypot(*toward)
        joins = (apart / (_APART * self._flock.range) - 0.5).clip(0, 1) * (1 - perils)
        joins *= (lengths > apart / 2) & paths.are_clear(drove.rims, parcels.middles, toward)
        headings = _blend(routes.headings[:, groups], toward / (apart + 1e-150), _JOINING * joins)
        headings = _blend(headings / (np.hypot(*headings) + 1e-9), own, perils / 2)
        urge = (lengths / (2 * drove.block) - 0.25).clip(0, 1)
        exposed = (1 - urge) * (_RIM - routes.depths[parcels.nodes] / drove.block).clip(0, 1)
        weights = self._weights(parcels, lengths, joins, perils, urge + exposed)
        # In a corner no leader can stand far enough behind for a gentle push.
        cornered = np.hypot(*drove.to_walls(parcels.places)) / self._flock.range
        pace = np.maximum(self._pace, urge * self._flock.strength * (1 - cornered).clip(0))
        pushes = np.ascontiguousarray(pace * (urge * headings + exposed * own))
        return Wishes(parcels.places, pushes, weights / pace**2)

    def _weights(self, parcels: Parcels, lengths: Array, joins: Array, perils: Array, keen: Array) -> Array:
        """Those of the group that counts most add up to about 1."""
        reach, order, total = self._flock.range, np.argsort(lengths), parcels.counts.sum()
        last = lengths[order[np.searchsorted(np.cumsum(parcels.counts[order]), (1 - _STRAYS) * total)]]
        shares = (parcels.sizes / total) ** _SIZE
        needs = shares * (np.minimum(lengths, last) + reach)
        weights = np.maximum(needs / (needs * keen).max(initial=needs.min()), _LEAST * shares)
        weights *= parcels.counts / parcels.sizes * (1 + _CARE * perils) * _blend(_SETTLED, 1, keen)
        gathered = 1.5 - parcels.counts @ joins / (_STRAYS * total)
        haste = np.minimum(1.3 - (last - lengths) / (_LEAD * reach), np.maximum(joins, gathered))
        haste = np.where(lengths > self._drove.block / 2, np.maximum(haste, perils).clip(_WAITING, 1), 1)
        return haste * weights / min(weights @ keen**2 + _FAINT, 1)


def _blend(one: Array | float, other: Array | float, share: Array) -> Array:
    return (1 - share) * one + share * other
