"""Bad readings of the robots that run local filters of their own. They have no names to follow them by."""

import math

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.safety.base import WorldDescription
from mfcbf_gym.safety.estimation.estimator import patience_for
from mfcbf_gym.safety.local.step import LocalStep
from mfcbf_gym.safety.risk.bound import Budgeted

_SPARE = 1.5  # times the top speed, at which a neighbour is still recognised
_NOISE = 10.0  # standard deviations, between two readings of one place


class Neighbours:
    """Each row has x, y and the steps missed."""

    def __init__(self) -> None:
        self._last = np.empty((0, 3))
        self._seen_twice = np.empty(0, bool)

    def with_the_missed(self, world: WorldDescription, step: Budgeted, given: Array) -> Array:
        """Return the given rows, and those of neighbours that have vanished from well within the range.

        A reading that lands elsewhere leaves no trace of its robot, which counts as missed for a while. So
        does one that repeats a noisy reading to the bit, until its own filter must have stopped that robot.
        """
        last = self._last
        given = given.copy()
        patience = patience_for(world.sensing.dropout)
        distances = np.linalg.norm(world.domain.offset(given[:, None, :2] - last[:, :2]), axis=2)
        missed = last[:, 2] + 1
        if world.sensing.position_noise:
            stale_for = np.where(distances == 0, missed.clip(max=2 * patience), 0).max(axis=1, initial=0)
            given[:, 2] = np.maximum(given[:, 2], stale_for)
        speed = _SPARE * (world.kinematics.fastest + world.kinematics.disturbance)
        reach = missed * world.dt * speed + _NOISE * math.hypot(
            world.sensing.position_noise, math.sqrt(world.diffusion * world.dt)
        )
        follows = distances <= reach
        ours = step.neighbourhood.readings.T if isinstance(step, LocalStep) else np.empty((0, 2))
        to_ours = np.linalg.norm(world.domain.offset(ours[:, None] - last[:, :2]), axis=2)
        may_have_left = (to_ours + 2 * reach > (world.sensing.sensing_range or math.inf)).all(axis=0)
        vanished = self._seen_twice & ~follows.any(axis=0) & ~may_have_left & (missed <= patience)
        self._last = np.vstack([given, np.c_[last[:, :2], missed][vanished]])
        self._seen_twice = np.concatenate([follows.any(axis=1), self._seen_twice[vanished]])
        return self._last
