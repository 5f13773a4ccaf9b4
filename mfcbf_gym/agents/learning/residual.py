"""On late readings, a robot's policy is residual (Silver and others, 2018): it changes `feedback`'s velocity.

`feedback`'s own law turns the sum into a command in every step, so the policy need not learn to steer through
the delay. Beside the view it gets that velocity, its own and its neighbours' velocities since its last
decision, and the neighbours' ways. Vectors are complex numbers here, so that a product turns them.
"""

import numpy as np

from mfcbf_gym.agents.base import forget
from mfcbf_gym.agents.learning.robots import IN_A_VIEW, WAY, RobotsPlanner
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.envs.local import NEIGHBOURS
from mfcbf_gym.swarm.interaction.neighbours import nearest

WITH_MOTION = IN_A_VIEW + 4  # numbers a neighbour


class ResidualPlanner(RobotsPlanner):
    def __init__(self, env: SwarmEnv) -> None:
        super().__init__(env)
        self.size += 4 + NEIGHBOURS * (WITH_MOTION - IN_A_VIEW)
        # For each env of a batch: the places, `feedback`'s velocities and the headings at the last decision.
        self._decided: dict[int, tuple[Array, Array, Array]] = {}

    def reset(self, row: int | None = None) -> None:
        super().reset(row)
        forget(self._decided, row)

    def commands(self, seen: Parts, actions: Array, row: int = 0) -> Array:
        _, wanted, headings = self._decided[row]
        wanted = wanted + self._form.max_speed * headings * (actions @ (1, 1j))
        velocities = np.array([wanted.real, wanted.imag])
        return self._as_action(velocities, *self._robots(seen))

    def _velocities(self, seen: Parts) -> Array:
        self._wanted = super()._velocities(seen)
        return self._wanted

    def _extended(self, seen: Parts, own: Array, others: Array) -> tuple[Array, Array]:
        places = self._places(seen)
        speed = self._form.max_speed
        turns = self._form.kinematics.sideways
        before = self._decided.get(self._row, (places,))[0]
        velocities = (1, 1j) @ self._domain.between(before, places) / (self._interval * speed)
        wanted = (1, 1j) @ self._wanted
        headings = seen["headings"] @ (1, 1j) if turns else np.ones(len(own))
        self._decided[self._row] = places, wanted, headings
        if turns:  # like all else, the heading is then as the robot sees it
            own[:, -2:] = 1, 0
        ways = own[:, WAY] @ (1, 1j) * headings
        found = nearest(self._frame, places, self._range, NEIGHBOURS)
        mine = np.stack([wanted / speed, velocities], 1) / headings[:, None]
        theirs = np.stack([velocities[found], ways[found]], 2) / headings[:, None, None] * others[..., :1]
        mine, theirs = (each.astype(np.complex64).view(np.float32).clip(-1, 1) for each in (mine, theirs))
        return np.hstack([own, mine]), np.dstack([others, theirs])
