"""The coverage task."""

from typing import Any

from mfcbf_gym.envs import world
from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.scenario import CoverageScenario


class CoverageEnv(SwarmEnv):
    """Spread a noisy swarm evenly over the area that is free of hazards.

    ## Action
    In [−1, 1], scaled by `max_speed`. `Coverage-v0` takes one velocity an agent: x0, y0, x1, ….
    `CoverageField-v0` and `CoverageDensity-v0` take a flat (2, 8, 8) velocity field.

    ## Observation
    `Coverage-v0`: a Dict of `positions`, (N, 2), and `hazards`, rows of x, y and radius.
    The others: a flat (2, 16, 16) stack of the density and the hazards, in [0, 1].

    ## Reward and info
    The reward is 1 − `coverage_error`, the total-variation distance to the uniform density on the free
    area, with both smoothed at bandwidth 0.5. `cost` is the fraction of the agents inside a hazard,
    and `lost_fraction` the fraction whose path has touched one so far.

    ## Start and end
    720 agents start in the unit disk, among five random disks. `reset` takes the options `hazards` and
    `positions`. The episode is truncated at time 50.

    ## Version 2
    On a site the observation adds `map`, and `coverage_error` is smoothed on the floor, at a bandwidth of
    its own. docs/site.md has the rest.

    ## Arguments
    The fields of `CoverageScenario`, and those of `SwarmEnv`.
    """

    _scenario_type = CoverageScenario

    def _score(self, readings: Any) -> tuple[Any, dict[str, Any]]:
        error = readings[world.COVERAGE_ERROR]
        return 1 - error, {"cost": readings[world.COST], "coverage_error": error} | self._losses(readings)
