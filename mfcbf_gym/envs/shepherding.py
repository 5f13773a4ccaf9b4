"""The shepherding task."""

from typing import Any

from mfcbf_gym.envs import world
from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.scenario import ShepherdingScenario


class ShepherdingEnv(SwarmEnv):
    """Steer leaders so that their repulsion drives noisy followers into a goal.

    ## Action
    In [−1, 1], scaled by `max_speed`. `Shepherding-v0` takes one velocity a leader: x0, y0, x1, ….
    `ShepherdingField-v0` and `ShepherdingDensity-v0` take a flat (2, 8, 8) velocity field.

    ## Observation
    `Shepherding-v0`: a Dict of `leaders` and `followers`, each (N, 2), and `hazards`, rows of x, y and
    radius. The others: a flat (4, 16, 16) stack of leaders, followers, hazards and nearness to the goal.

    ## Reward and info
    The reward, in [0, 1], is the mean of `goal_fraction` and of 1 − d/d_max, where d is the followers'
    mean distance to the goal. `cost` is the fraction of all agents inside a hazard, and
    `leaders_inside` and `followers_inside` give each population's at the end of the step.
    `lost_fraction` is the fraction of all agents whose path has touched a hazard so far.

    ## Start and end
    100 leaders and 720 followers start anywhere clear of five random disks. `reset` takes the options
    `hazards`, `leaders` and `followers`. The episode is truncated at time 100.

    ## Arguments
    The fields of `ShepherdingScenario`, and those of `SwarmEnv`.
    """

    _scenario_type = ShepherdingScenario

    def _score(self, readings: Any) -> tuple[Any, dict[str, Any]]:
        reward = (readings[world.GOAL_FRACTION] + 1 - readings[world.GOAL_DISTANCE]) / 2
        return reward, {
            "cost": readings[world.COST],
            "leaders_inside": readings[world.AGENTS_INSIDE],
            "followers_inside": readings[world.FOLLOWERS_INSIDE],
            "goal_fraction": readings[world.GOAL_FRACTION],
        } | self._losses(readings)
