"""The shepherding task."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, on_demand
from mfcbf_gym.geometry import grids, obstacles, region
from mfcbf_gym.geometry.domain import period, wrap
from mfcbf_gym.geometry.shapes import Disk, Hazard, Point
from mfcbf_gym.scenario import defaults, flocks
from mfcbf_gym.scenario.settings import MOST_AGENTS, UNSET, Group, Scenario
from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.interaction import drift, leader_repulsion
from mfcbf_gym.swarm.interaction.flock import Flock, push_along
from mfcbf_gym.swarm.interaction.leader_repulsion import Repulsion
from mfcbf_gym.swarm.interaction.neighbours import shortest
from mfcbf_gym.swarm.world import World
from mfcbf_gym.tasks.built_in import BuiltInTask
from mfcbf_gym.tasks.task import Column, State, measure, write_own_rewards


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShepherdingScenario(Scenario):
    task: ClassVar[str] = "shepherding"
    paper: ClassVar[dict[str, Any]] = (
        defaults.PAPER_SWARM
        | {"horizon": 100.0, "diffusion": 0.005, "start_clearance": 0.25}
        | {"goal_center": (0.0, 0.0), "goal_radius": 1.0, "repulsion_length": math.pi}
        | {"repulsion_mirrored": False}
        | {"repulsion_strength": 10 * 100 / 820}  # κ of the authors' code, whatever the numbers of agents
    )
    paper_bandwidth: ClassVar[float] = 0.25
    crossings: ClassVar[float] = 15
    tables: ClassVar[dict[str, dict[str, str]]] = {
        "leaders": {"count": "n_leaders", "max_speed": "max_speed", "start": "leader_start"},
        "followers": {"count": "n_followers", "diffusion": "diffusion", "start": "follower_start"}
        | {"max_speed": "follower_speed"},
        "goal": {"center": "goal_center", "radius": "goal_radius"},
        "repulsion": {key: f"repulsion_{key}" for key in ("strength", "length", "mirrored", "range")},
        "flock": flocks.KEYS,
    }
    starts: ClassVar[tuple[str, ...]] = ("leader_start", "follower_start")
    needs_version_2: ClassVar[tuple[str, ...]] = (*flocks.SETTINGS, "goal")

    n_leaders: int = 100
    n_followers: int = 720
    leader_start: Hazard | None = None
    follower_start: Hazard | None = None
    goal: Hazard | None = None  # any shape, in place of the disk that the next two give
    goal_center: Point = UNSET
    goal_radius: float = UNSET
    repulsion_strength: float = UNSET  # κ
    repulsion_length: float = UNSET  # L_r; None with a range
    repulsion_mirrored: bool = UNSET  # whether the leaders' mirror images in the walls push too
    repulsion_range: float | None = None  # R. Beyond it a leader pushes nobody
    follower_speed: float | None = None  # caps the drift, where there is a range
    flock_cohesion: float | None = None  # any of these four makes the followers a flock
    flock_sight: float | None = None
    flock_separation: float | None = None
    flock_spacing: float | None = None

    @property
    def groups(self) -> tuple[Group, ...]:
        return (
            Group("leaders", "leaders", self.n_leaders, 0.0, self.leader_start, 0.013, self.agent_radius),
            Group("followers", "followers", self.n_followers, self.diffusion, self.follower_start, 0.01),
        )

    @property
    def goal_shape(self) -> Hazard:
        return self.goal or Disk(self.goal_center, self.goal_radius)

    @property
    def repulsion(self) -> Repulsion:
        length = self.repulsion_range or self.repulsion_length
        return Repulsion(self.repulsion_strength, length, self.repulsion_mirrored)

    @property
    def flock(self) -> Flock | None:
        return flocks.model_of(self) if self.repulsion_range else None

    @property
    def _has_images(self) -> bool:
        return self.domain.periodic or self.repulsion_mirrored is True

    def limits(self, max_speed: float) -> tuple[Limits, ...]:
        """The paper's followers have no limit of their own, so they get one well above any drift."""
        if self.repulsion_range:
            return *super().limits(max_speed), flocks.limits(self)
        theirs = max(max_speed, 2 * self.repulsion_strength)
        return *super().limits(max_speed), Limits(theirs, theirs, True)

    def site_defaults(self, length: float, speed: float) -> Iterator[tuple[str, Any]]:
        yield "goal_center", self.goal.center if self.goal else self.domain.center
        yield "goal_radius", self.goal.radius if self.goal else length
        yield "repulsion_strength", speed / (2 if self.repulsion_range else 4)
        yield "repulsion_mirrored", not (self.domain.periodic or self.repulsion_range)
        yield "repulsion_length", min(self.size) / (2 if self._has_images else 6)
        yield from flocks.defaults(self)

    def replace(self, **settings: Any) -> "ShepherdingScenario":
        anew = {} if settings.get("goal") is None else {"goal_center": UNSET, "goal_radius": UNSET}
        if "repulsion_range" in settings and bool(settings["repulsion_range"]) != bool(self.repulsion_range):
            anew["repulsion_length"] = UNSET
        return super().replace(**anew | settings)

    def check_form(self, form: str) -> None:
        super().check_form(form)
        if form == "density" and self.repulsion_range:
            raise ValueError("repulsion_range needs individuals, and a Density task has none")

    def check(self) -> None:
        super().check()
        self.settle("n_followers", checks.count("n_followers", self.n_followers, high=MOST_AGENTS))
        flocks.check(self)
        self.check_numbers("goal_radius", positive=True)
        self.check_numbers("repulsion_length", positive=True, optional=bool(self.repulsion_range))
        self.check_numbers("repulsion_strength")
        self.check_place("goal")
        if self.goal_center is not UNSET:
            self.settle("goal_center", checks.pair("goal_center", self.goal_center))
            if not self.domain.holds(self.goal_center):
                raise ValueError(
                    f"goal_center {self.goal_center} lies outside the domain, {self.domain.describe()}"
                )
        for name in ("center", "radius") if self.goal else ():
            if getattr(self, f"goal_{name}") not in (UNSET, getattr(self.goal, name)):
                raise ValueError(f"goal_{name} comes from the goal's shape; give one or the other")
        if self.repulsion_mirrored is not UNSET:
            self.settle("repulsion_mirrored", checks.switch("repulsion_mirrored", self.repulsion_mirrored))
            if self.repulsion_mirrored and (self.domain.periodic or self.repulsion_range):
                raise ValueError("repulsion_mirrored needs walls, and a length in place of a range")
        if self._has_images and self.repulsion_length not in (UNSET, None):  # it bounds the sum over images
            checks.positive("repulsion_length", self.repulsion_length, high=3 * min(self.size))

    def check_reach(self) -> None:
        super().check_reach()
        if UNSET not in (self.goal_center, self.goal_radius) and not self.floor.meets(self.goal_shape):
            raise ValueError("the goal cannot be reached from the start: hazards cover it, or cut it off")


class Shepherding(BuiltInTask):
    """Steer leaders so that their repulsion drives noisy followers into a goal. See `ShepherdingEnv`."""

    scenario_type = ShepherdingScenario
    compiled_measures = ("goal_fraction",)
    table_columns = (Column("goal_fraction_final", "in the goal at the end"),)
    report_curves: ClassVar[Mapping[str, tuple[str, float]]] = {"goal_fraction": ("followers in the goal", 1)}

    def build_stages(self, world: World, form: str) -> tuple[Any, Any]:
        scenario: ShepherdingScenario = self.scenario
        shape = scenario.goal_shape
        push: Any = scenario.flock
        if form == "density":
            push = drift.MeshRepulsion(world.frame, scenario.repulsion, (scenario.density_grid,) * 2)
        elif push is None:
            push = drift.repulsion(world.frame, scenario.repulsion, scenario.n_leaders, scenario.n_followers)
        edge = obstacles.still_obstacles([] if isinstance(shape, Disk) else [shape])
        packed = region.pack(world.frame, [shape])
        return push, _Goal(*shape.center, shape.radius, scenario.domain.farthest, edge, packed)

    def nominal(self, state: State) -> Array:
        raise ValueError('Shepherding.nominal is make_agent("nominal", env), which no task can call')

    @classmethod
    def fixed_channels(cls, scenario: Any, cells: int) -> Mapping[str, Array]:
        domain = scenario.domain
        offsets = domain.offset(grids.centers(domain.frame, (cells, cells)).T - scenario.focus)
        return {"goal": np.clip(1 - np.linalg.norm(offsets, axis=1) / domain.farthest, 0, 1)}

    def own_rewards_stage(self) -> Any:
        scenario = self.scenario
        frame = self.scenario.domain.frame
        length = self.scenario.units.length
        if scenario.flock:
            return _PushOnFlock(scenario.focus, 1e-12 * length, scenario.flock)
        shape = grids.shape_for(frame, defaults.PAPER_CELL * length)
        _, reach, mirrored = scenario.repulsion
        table = leader_repulsion.response_table(frame, reach, shape, mirrored)
        return _PushOnMesh(scenario.focus, 1e-12 * length, shape, table, mirrored)


class _Goal(Record):
    x: float
    y: float
    radius: float
    farthest: float  # the largest distance in the domain
    edge: Array  # its obstacles; none if it is a disk
    shape: region.Region


@on_demand
def _gaps_to_boundary(goal: _Goal, world: World, gaps: Array) -> None:
    frame = world.frame
    x = world.followers.positions[0]
    y = world.followers.positions[1]
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    within = region.inside(goal.shape, world.followers.positions, 0.0)
    for i in range(x.size):
        near_x, near_y = goal.x + wrap(x[i] - goal.x, width), goal.y + wrap(y[i] - goal.y, height)
        gaps[i] = 0.0 if within[i] else math.inf
        for k in range(0 if within[i] else len(goal.edge)):
            gaps[i] = min(gaps[i], obstacles.gap_to(goal.edge, k, near_x, near_y))


@measure.register(_Goal)
@kernel
def _measure(goal: _Goal, world: World, out: Array) -> None:
    frame = world.frame
    x = world.followers.positions[0]
    y = world.followers.positions[1]
    width, height = period(frame.width, frame.periodic), period(frame.height, frame.periodic)
    gaps = np.empty(x.size)
    weights = world.followers.weights
    fraction = 0.0
    distance = 0.0
    if len(goal.edge):
        _gaps_to_boundary(goal, world, gaps)
    else:
        for i in range(x.size):
            dx, dy = wrap(x[i] - goal.x, width), wrap(y[i] - goal.y, height)
            gaps[i] = math.sqrt(dx * dx + dy * dy) - goal.radius
    for i in range(x.size):
        fraction += weights[i] * (gaps[i] <= 0)
        distance += weights[i] * max(gaps[i], 0.0)
    out[1] = min(fraction, 1.0)
    out[0] = (out[1] + 1 - distance / goal.farthest) / 2


class _Push(Record):
    """A leader's own part of the reward is (1 + p)/2, with p its mean push toward the middle of the goal."""

    middle: Point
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
        dx, dy = shortest(world.frame, push.middle[0] - points[0, i], push.middle[1] - points[1, i])
        scale = points.shape[1] * max(math.sqrt(dx * dx + dy * dy), push.nearest)
        directions[0, i], directions[1, i] = dx / scale, dy / scale
    return directions


@write_own_rewards.register(_PushOnFlock)
@kernel
def _push_on_flock(push: _PushOnFlock, world: World, out: Array) -> None:
    work = push_along(push.flock, world.agents.positions, world.followers.positions, _goalward(push, world))
    for i in range(out.size):
        out[i] = min(max((1 + work[i] / (push.flock.strength or 1.0)) / 2, 0.0), 1.0)


@write_own_rewards.register(_PushOnMesh)
@kernel
def _push_on_mesh(push: _PushOnMesh, world: World, out: Array) -> None:
    """The push is worked out only in the cells round the leaders."""
    frame = world.frame
    leaders = world.agents.positions
    shape = push.shape
    goalward = _goalward(push, world)
    directions = np.empty((2, shape[0], shape[1]), np.float32)
    pushes = np.full(shape, np.nan)
    for axis in range(2):
        for (i, j), value in np.ndenumerate(
            grids.deposit(frame, world.followers.positions, goalward[axis], shape)
        ):
            directions[axis, i, j] = value
    for k in range(out.size):
        left, right, below, above, _, _ = grids.around(frame, shape, leaders[0, k], leaders[1, k])
        for i, j in ((left, below), (left, above), (right, below), (right, above)):
            if np.isnan(pushes[i, j]):
                pushes[i, j] = leader_repulsion.response_at(push.table, directions, push.mirrored, i, j)
    for k, value in enumerate(grids.read(frame, pushes, leaders)):
        out[k] = min(max((1 + value) / 2, 0.0), 1.0)
