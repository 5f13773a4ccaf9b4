"""The shepherding task."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel, on_demand
from mfcbf_gym.compiled.vectors import Vector, at, norm, put
from mfcbf_gym.geometry import grids, obstacles, region
from mfcbf_gym.geometry.domain import periods, shortest, wrap
from mfcbf_gym.geometry.shapes import Disk
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.shepherding import ShepherdingScenario
from mfcbf_gym.swarm.interaction import drift, leader_repulsion
from mfcbf_gym.swarm.interaction.drift import Drift
from mfcbf_gym.swarm.interaction.flock import Flock, push_along
from mfcbf_gym.swarm.world import World
from mfcbf_gym.tasks.built_in import BuiltInTask
from mfcbf_gym.tasks.task import Column, Metric, State, measure, write_own_rewards


class Shepherding(BuiltInTask):
    """Steer leaders so that their repulsion drives noisy followers into a goal. See `ShepherdingEnv`."""

    scenario_type = ShepherdingScenario
    compiled_measures = ("goal_fraction",)
    table_columns = (Column("goal_fraction_final", "in the goal at the end"),)
    report_curves: ClassVar = {"goal_fraction": ("followers in the goal", 1)}

    def build_stages(self, world: World, form: str) -> tuple[Drift, Metric]:
        scenario: ShepherdingScenario = self.scenario
        shape = scenario.goal_shape
        push: Drift | None = scenario.flock_model
        if form == "density":
            push = drift.MeshRepulsion(world.frame, scenario.push, (scenario.grids.density,) * 2)
        elif push is None:
            push = drift.repulsion(world.frame, scenario.push, scenario.n_leaders, scenario.n_followers)
        edge = obstacles.still_obstacles([] if isinstance(shape, Disk) else [shape])
        packed = region.pack(world.frame, [shape])
        return push, _Goal(Vector(*shape.center), shape.radius, scenario.domain.farthest, edge, packed)

    def nominal(self, state: State) -> Array:
        raise ValueError('Shepherding.nominal is make_agent("nominal", env), which no task can call')

    @classmethod
    def fixed_channels(cls, scenario: Any, cells: int) -> Mapping[str, Array]:
        domain = scenario.domain
        offsets = domain.offset(grids.centers(domain.frame, (cells, cells)).T - scenario.focus)
        return {"goal": np.clip(1 - np.linalg.norm(offsets, axis=1) / domain.farthest, 0, 1)}

    def own_rewards_stage(self) -> Metric:
        scenario = self.scenario
        frame = self.scenario.domain.frame
        length = self.scenario.units.length
        if scenario.flock_model:
            return _PushOnFlock(Vector(*scenario.focus), 1e-12 * length, scenario.flock_model)
        shape = grids.shape_for(frame, defaults.PAPER_CELL * length)
        _, reach, mirrored = scenario.push
        table = leader_repulsion.response_table(frame, reach, shape, mirrored)
        return _PushOnMesh(Vector(*scenario.focus), 1e-12 * length, shape, table, mirrored)


class _Goal(Metric):
    center: Vector
    radius: float
    farthest: float  # the largest distance in the domain
    edge: Array  # its obstacles; none if it is a disk
    shape: region.Region


@on_demand
def _gaps_to_boundary(goal: _Goal, world: World, gaps: Array) -> None:
    points = world.followers.positions
    for i, within in enumerate(region.inside(goal.shape, points, 0.0)):
        nearest_image = goal.center + shortest(world.frame, at(points, i) - goal.center)
        gaps[i] = 0.0 if within else math.inf
        for k in range(0 if within else len(goal.edge)):
            gaps[i] = min(gaps[i], obstacles.gap_to(goal.edge, k, nearest_image))


@measure.register
@kernel
def _measure(goal: _Goal, world: World, out: Array) -> None:
    weights = world.followers.weights
    gaps = np.empty(weights.size)
    fraction = 0.0
    distance = 0.0
    if len(goal.edge):
        _gaps_to_boundary(goal, world, gaps)
    else:
        for i in range(gaps.size):
            gaps[i] = (
                norm(wrap(at(world.followers.positions, i) - goal.center, periods(world.frame))) - goal.radius
            )
    for i in range(gaps.size):
        fraction += weights[i] * (gaps[i] <= 0)
        distance += weights[i] * max(gaps[i], 0.0)
    out[1] = min(fraction, 1.0)
    out[0] = (out[1] + 1 - distance / goal.farthest) / 2


class _Push(Metric):
    """A leader's own part of the reward is (1 + p)/2, with p its mean push toward the middle of the goal."""

    middle: Vector
    nearest: float  # a follower that is nearer to the middle has no direction


class _PushOnFlock(_Push):
    flock: Flock


class _PushOnMesh(_Push):
    shape: grids.Shape
    table: Array
    mirrored: bool


@inlined
def _goalward(push: _Push, world: World) -> Array:
    """Return each follower's unit vector to the goal, over the number of followers."""
    points = world.followers.positions
    directions = np.empty(points.shape)
    for i in range(points.shape[1]):
        way = shortest(world.frame, push.middle - at(points, i))
        put(directions, i, way / (points.shape[1] * max(norm(way), push.nearest)))
    return directions


@write_own_rewards.register
@kernel
def _push_on_flock(push: _PushOnFlock, world: World, out: Array) -> None:
    work = push_along(push.flock, world.agents.positions, world.followers.positions, _goalward(push, world))
    for i in range(out.size):
        out[i] = min(max((1 + work[i] / (push.flock.strength or 1.0)) / 2, 0.0), 1.0)


@write_own_rewards.register
@kernel
def _push_on_mesh(push: _PushOnMesh, world: World, out: Array) -> None:
    """The push is worked out only in the cells round the leaders."""
    frame = world.frame
    leaders = world.agents.positions
    shape = push.shape
    goalward = _goalward(push, world)
    directions = np.empty((2, shape[0], shape[1]), np.float32)
    pushes = np.zeros(shape)
    for axis in range(2):
        for (i, j), value in np.ndenumerate(
            grids.deposit(frame, world.followers.positions, goalward[axis], shape)
        ):
            directions[axis, i, j] = value
    for (i, j), mass in np.ndenumerate(grids.deposit(frame, leaders, world.agents.weights, shape)):
        if mass:
            pushes[i, j] = leader_repulsion.response_at(push.table, directions, push.mirrored, i, j)
    for k, value in enumerate(grids.read(frame, pushes, leaders)):
        out[k] = min(max((1 + value) / 2, 0.0), 1.0)
