"""The shepherd of Strömbom and others (2014), as a baseline. It knows nothing of hazards.

While all N followers are within r·N^(2/3) of their mean, it drives: it goes r·√N behind the mean, as seen
from the goal. Otherwise it collects: it goes r behind the furthest one, as seen from the mean. It halts
within 3·r of any follower. Here r is the flock's spacing. The paper has one shepherd. Ours take a stray each,
the furthest first, and those that drive fan out.
"""

import math

import numpy as np

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv

_HALT = 3.0  # spacings
_FAN = math.pi / 4  # to each side, at most


class Strombom(Agent):
    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env)
        if self._form.action_grid:
            raise ValueError('the agent strombom steers each leader, so form must be "agents"')
        flock = self._scenario.flock_model
        leaders = self._scenario.agents.count
        self._spacing = (flock and flock.spacing) or self._scenario.units.length / 20
        self._turns = np.exp(1j * _FAN * (np.linspace(-1, 1, leaders) if leaders > 1 else np.zeros(1)))

    def _velocities(self, seen: Parts) -> Array:
        from scipy.spatial import KDTree

        focus = self._scenario.focus
        spacing = self._spacing
        leaders, followers = (self._domain.offset(seen[name] - focus) for name in ("leaders", "followers"))
        halted = KDTree(followers).query(leaders)[0] < _HALT * spacing
        leaders = leaders @ (1, 1j)
        followers = followers @ (1, 1j)
        mean = followers.mean()
        size = followers.size
        targets = mean + spacing * math.sqrt(size) * _unit(mean) * self._turns
        strays = followers[np.argsort(-np.abs(followers - mean))[: leaders.size]]
        free = np.ones(leaders.size, bool)
        for stray in strays[np.abs(strays - mean) > spacing * size ** (2 / 3)]:
            nearest = np.where(free, np.abs(leaders - stray), np.inf).argmin()
            targets[nearest] = stray + spacing * _unit(stray - mean)
            free[nearest] = False
        velocities = (targets - leaders) / self._form.timing.dt * ~halted
        return np.array([velocities.real, velocities.imag])


def _unit(point: complex) -> complex:
    return point / abs(point) if point else 1
