"""The envs of our own tasks. Each class's docstring is its manual."""

from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.tasks.coverage import Coverage
from mfcbf_gym.tasks.navigation import Navigation
from mfcbf_gym.tasks.shepherding import Shepherding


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

    ## A target
    With `target`, the error is the distance to that density, which the observation adds as `target`.

    ## Version 2
    On a site the observation adds `map`, and `coverage_error` is smoothed on the floor, at a bandwidth of
    its own. docs/site.md has the rest.

    ## Arguments
    The fields of `CoverageScenario`, and those of `SwarmEnv`.
    """

    _task = Coverage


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

    ## Flocks
    With a `repulsion_range`, a few leaders herd followers that flock. docs/flocks.md has the model.

    ## Arguments
    The fields of `ShepherdingScenario`, and those of `SwarmEnv`.
    """

    _task = Shepherding


class NavigationEnv(SwarmEnv):
    """Bring each robot to a goal of its own, without touching another, a wall or a hazard.

    ## Action
    Each robot's own command, in [−1, 1] and flat: by default an acceleration, scaled by `max_acceleration`.

    ## Observation
    A Dict of `positions`, `goals` and `velocities`, each (N, 2), with `hazards` and `map` as on any site.
    Unicycles have `headings` in place of `velocities`.

    ## Reward and info
    The reward, in [0, 1], is the mean of `goal_fraction`, the share within two radii of their goals, and of
    1 − d/d_max, where d is the mean distance to them. `cost` is the share that touched anything in the step.
    `collided_fraction` is the share that has touched another so far, and `lost_fraction` a hazard or a wall.

    ## Start and end
    256 double integrators of radius 0.05 start at rest in a walled 4 × 4 room. Starts and goals are each four
    radii apart. `reset` takes the options `hazards`, `positions` and `goals`. It is truncated at time 60.

    ## Lifelong
    With `lifelong`, a robot that arrives gets a new goal. The reward is the share of the robots that arrive
    in the step, and `info["goals_reached"]` counts all arrivals so far.

    ## Arguments
    The fields of `NavigationScenario`, and those of `SwarmEnv`.
    """

    _task = Navigation
