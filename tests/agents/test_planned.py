"""Policies that a planner tells the way: their inputs, rewards and networks."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import shapely
import torch
from gymnasium import spaces
from running import episode, make, paddock

from mfcbf_gym import cli
from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.catalogue import SHIPPED
from mfcbf_gym.agents.learning.planned import PlannedAgent, planner_for
from mfcbf_gym.agents.learning.sets import AttentionPolicy, DeepSetsPolicy
from mfcbf_gym.agents.learning.sheep import FEATURES, SHEEP
from mfcbf_gym.agents.learning.views import COMMAND
from mfcbf_gym.agents.training import TrainSettings, budget, folder
from mfcbf_gym.agents.training.learners import SharedLearners
from mfcbf_gym.envs.per_agent import safe_action
from mfcbf_gym.safety import Polygon
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper

PLANNED = {"planner": True, "local": False, "residual": False}
WALL = [Polygon([(-0.05, -2), (0.05, -2), (0.05, 1.2), (-0.05, 1.2)])]


def begun(env, **options):
    """Return the first observation, the planner and its first inputs."""
    seen, scenario = env.reset(seed=0, options=options or None)[0], env.unwrapped.scenario
    planner = planner_for(env.unwrapped, PLANNED, scenario)
    return seen, planner, planner.inputs(seen)


def rewards_of(env, planner, actions):
    world = env.unwrapped.core.episode.world
    before = world.agents.positions.copy(), world.followers.positions.copy()
    env.step(np.ravel(actions))
    return planner.rewards(before, world, env.unwrapped.scenario.dt)


def network(kind, size, **options):
    torch.manual_seed(0)
    policy = kind(spaces.Box(-1, 1, (size,)), COMMAND, lambda _: 0.0, **options)
    for weights in policy.parameters():
        torch.nn.init.normal_(weights, std=0.2)
    return lambda rows: policy.mlp_extractor(torch.tensor(rows, dtype=torch.float32))[0].detach().numpy()


def test_a_robot_is_shown_the_way_round_a_wall_and_earns_its_speed_along_it():
    env = make("Navigation", n_agents=1, hazards=WALL, dynamics="single_integrator")
    scene = {"positions": [(-0.4, -1)], "goals": [(0.4, -1)]}
    way = begun(env, **scene)[2][0, 25:27]
    assert way[1] > 2 * abs(way[0])  # up, where the goal lies to the right
    way /= np.hypot(*way)
    earned = [rewards_of(env, begun(env, **scene)[1], share * way)[0] for share in (1, 0.5, -1)]
    assert earned == pytest.approx(np.array([1, 0.5, -1]) * earned[0], abs=0.02)
    assert earned[0] == pytest.approx(1, abs=0.05)


def test_a_robot_at_its_goal_earns_most_at_rest():
    env, scene = make("Navigation", n_agents=1, dynamics="single_integrator"), {"positions": [(0, 0)]}
    still, moving = (rewards_of(env, begun(env, goals=[(0, 0)], **scene)[1], (u, 0))[0] for u in (0, 0.1))
    assert moving < still == pytest.approx(1)


@pytest.mark.parametrize("sensing_range", [None, 0.3, 1.0])
def test_on_late_readings_a_robot_gets_velocities_in_its_own_frame_whatever_the_range(sensing_range):
    env = make("Navigation", n_agents=2, dynamics="unicycle", delay=0.06, sensing_range=sensing_range)
    seen, planner, _ = begun(env, positions=[(0, 0), (0.2, 0)], goals=[(0, 1.5), (-1.5, 0)])
    seen = seen | {"headings": np.array([(0.0, 1.0), (1.0, 0.0)])}
    step = 0.5 * planner.hold * 0.03
    later = seen | {"positions": seen["positions"] + [(0, 0.8 * step), (0, -0.5 * step)]}
    row = planner.inputs(later)[0]
    assert row[29:33] == pytest.approx([1, 0, 0.8, 0], abs=0.01)
    assert row[33:36] == pytest.approx([1, -1.3 * step / 0.4, -0.5], abs=1e-5)  # behind it, on its right
    assert row[38:40] == pytest.approx([-0.5, 0], abs=1e-5)
    assert row[41] > 0.8  # the neighbour wants to go to its left
    assert not row[42:].any()


@pytest.mark.parametrize("holonomic", [False, True])
def test_the_robots_network_is_indifferent_to_the_order_of_neighbours(holonomic, rng):
    act, rows = network(DeepSetsPolicy, 59, holonomic=holonomic), rng.uniform(-1, 1, (5, 59))
    rows[:, 29::5] = 1, 1, 1, 1, 0, 0
    shuffled, moved = rows.copy(), rows.copy()
    shuffled[:, 29:] = rows[:, 29:].reshape(5, 6, 5)[:, [5, 2, 0, 4, 1, 3]].reshape(5, 30)
    moved[:, 30] += 0.3
    assert act(shuffled) == pytest.approx(act(rows), abs=1e-4)
    assert abs(act(moved) - act(rows)).max() > 1e-2


def test_a_holonomic_robots_action_turns_with_the_scene(rng):
    env, turn = make("Navigation", n_agents=40, size=(1.6, 1.6)), np.array([[0, 1], [-1, 0]])
    seen, planner, _ = begun(env)
    seen["velocities"] = rng.uniform(-0.3, 0.3, (40, 2))
    turned = seen | {name: seen[name] @ turn for name in ("positions", "velocities", "goals")}
    act = network(DeepSetsPolicy, 59, holonomic=True)
    first, second = (act(planner.inputs(each)) for each in (seen, turned))
    assert second == pytest.approx(first @ turn, abs=1e-3)
    assert abs(first).max() > 0.1


def test_a_dogs_network_is_indifferent_to_the_order_of_sheep_and_turns_with_their_ways(rng):
    act, rows = network(AttentionPolicy, SHEEP * FEATURES), rng.uniform(-1, 1, (4, SHEEP, FEATURES))
    turn, turned = np.array([[0.6, 0.8], [-0.8, 0.6]]), rng.permutation(rows, axis=1)
    turned[..., :2] = turned[..., :2] @ turn
    assert act(turned.reshape(4, -1)) == pytest.approx(act(rows.reshape(4, -1)) @ turn, abs=1e-4)


def test_a_dogs_way_to_the_sheep_and_theirs_to_the_pen_go_through_the_gate():
    env = make("Shepherding", scenario=paddock(n_leaders=2, n_followers=1))
    rows = begun(env, leaders=[(115, 10), (60, 10)], followers=[(85, 10)])[2].reshape(2, SHEEP, -1)[:, 0]
    heading, ways = complex(*rows[0, :2]), (rows[:, 2] + 1j * rows[:, 3]) * complex(*rows[0, :2])
    assert heading.imag > abs(heading.real)
    assert ways[0].imag > 2 * abs(ways[0].real)  # not toward the sheep, which is due west
    assert np.angle(ways[1]) == pytest.approx(0, abs=1e-5)
    distances = 30 * rows[:, 12] / (1 - rows[:, 12])
    assert distances == pytest.approx([np.hypot(14, 50) + 1 + np.hypot(15, 50), 25], rel=0.15)


def test_a_residual_dog_comes_to_rest_at_feedbacks_place_plus_its_shift():
    env = make("Shepherding", scenario=paddock(n_leaders=1, n_followers=1))
    seen = env.reset(seed=0, options={"leaders": [(30, 60)], "followers": [(60, 60)]})[0]
    scenario, rests = env.unwrapped.scenario, []
    planner = planner_for(env.unwrapped, PLANNED | {"residual": True}, scenario)
    for action in np.array([[(0, 0)], [(1, -0.5)]]):
        dog = seen["leaders"].astype(float)
        for _ in range(100):
            dog += scenario.dt * scenario.max_speed * planner.commands(seen | {"leaders": dog}, action)
        rests.append(dog[0])
    assert not abs(make_agent("feedback", env).predict(seen | {"leaders": rests[0][None]})[0]).max() > 0.01
    shift = 0.12 * scenario.repulsion_range * action[0]
    assert rests[1] - rests[0] == pytest.approx(shift, rel=0.15)  # `feedback` stops where it is near enough


@pytest.mark.parametrize(("dog", "other"), [((102, 10), (61, 60)), ((45, 55), (60, 100))])
def test_a_residual_dog_is_feedback_at_a_fence_and_while_a_sheep_is_astray(dog, other):
    env = make("Shepherding", scenario=paddock(n_leaders=1, n_followers=2))
    seen = env.reset(seed=0, options={"leaders": [dog], "followers": [(60, 60), other]})[0]
    planner = planner_for(env.unwrapped, PLANNED | {"residual": True}, env.unwrapped.scenario)
    shifted = planner.commands(seen, np.array([(1.0, 1.0)]))
    assert shifted == pytest.approx(make_agent("feedback", env).predict(seen)[0], abs=1e-5)


@pytest.mark.parametrize(
    ("given", "residual"),
    [({}, True), ({"residual": False}, False), ({"imitation_steps": 9}, False), ({"planner": False}, False)],
)
def test_dogs_are_residual_unless_they_are_to_give_commands_of_their_own(given, residual):
    assert TrainSettings(**given).tuned(paddock())["residual"] is residual


def test_a_dog_earns_by_driving_along_the_floor_and_a_round_trip_earns_nothing():
    env = make("Shepherding", scenario=paddock(n_leaders=1, n_followers=1, diffusion=0))
    earned = {}
    for name, dog in {"to the gate": (70, 5), "to the fence": (55, 20), "back": (70, 35)}.items():
        earned[name] = rewards_of(env, begun(env, leaders=[dog], followers=[(70, 20)])[1], (0, 0))[0]
    assert earned["to the gate"] > max(earned["to the fence"], 0.3)
    assert earned["back"] < -0.3
    planner, world = begun(env, leaders=[(60, 40)], followers=[(50, 40)])[1], env.unwrapped.core.episode.world
    path, total = np.array([[50, 70, 70, 30, 50], [40, 40, 80, 70, 40]], float), []
    for k in range(4):
        world.followers.positions[:] = path[:, k + 1 : k + 2]
        total.append(planner.rewards((world.agents.positions, path[:, k : k + 1].copy()), world, 1.0)[0])
    assert sum(total) == pytest.approx(0, abs=1e-9) and max(total) > 1


def test_a_dog_earns_by_driving_sheep_that_have_no_top_speed():
    alone = dict.fromkeys(
        ["follower_speed", "flock_cohesion", "flock_separation", "flock_sight", "flock_spacing"]
    )
    env = make("Shepherding", scenario=paddock(n_leaders=5, n_followers=1, diffusion=0, **alone))
    planner = begun(env, leaders=[(70, 5), *[(10, 100)] * 4], followers=[(70, 20)])[1]
    assert rewards_of(env, planner, np.zeros(10))[0] > 0.3


def test_a_dog_earns_more_for_the_last_sheep_than_for_the_first():
    env, places = make("Shepherding", scenario=paddock(n_leaders=1, n_followers=2)), [(20.0, 80), (60.0, 80)]
    planner, world = begun(env, leaders=[(10, 10)], followers=places)[1], env.unwrapped.core.episode.world
    earned = []
    for moved in np.eye(2):
        world.followers.positions[:] = np.transpose(places) + np.outer((1.5, 0), moved)
        earned.append(planner.rewards((world.agents.positions, np.transpose(places).copy()), world, 1.0)[0])
    assert earned[0] > 1 and earned[1] < 0


def test_a_sheeps_rays_end_where_shapely_meets_a_hazard(rng):
    env = make("Shepherding", scenario=(scenario := paddock(n_leaders=2, n_followers=1)))
    outlines = (
        shapely.Polygon(each.vertices)
        if isinstance(each, Polygon)
        else shapely.Point(each.center).buffer(each.radius, 256)
        for each in scenario.hazards
    )
    hazards, found, wanted = shapely.union_all(list(outlines)), [], []
    for sheep in rng.uniform((55, 46), (150, 74), (20, 2)):
        dogs = sheep + rng.uniform(-20, 20, (2, 2))
        if not hazards.intersects(shapely.MultiPoint([sheep, *dogs])):
            rows = begun(env, leaders=dogs, followers=[sheep])[2].reshape(2, SHEEP, -1)[:, 0]
            for dog, row in zip(dogs, rows, strict=True):
                push, way = np.angle([complex(*(sheep - dog)), complex(*row[:2])], deg=True)
                for angle in np.radians([push, push - 30, push + 30, way - 45, way + 45, way - 90, way + 90]):
                    ray = shapely.LineString([sheep, sheep + 45 * np.array([np.cos(angle), np.sin(angle)])])
                    met = hazards.intersection(ray)
                    wanted.append(0 if met.is_empty else 1 - met.distance(shapely.Point(sheep)) / 45)
                found += list(row[-7:])
    assert found == pytest.approx(wanted, abs=2e-3) and np.count_nonzero(wanted) > 20


def test_a_decision_is_held_as_in_training_until_a_reset():
    class Counting:
        calls = 0

        def predict(self, inputs, deterministic):
            self.calls += 1
            return np.full((len(inputs), 2), self.calls / 10, np.float32), None

    env = make("Navigation", n_agents=8, dynamics="unicycle", delay=0.06)
    seen, agent = (
        env.reset(seed=0)[0],
        PlannedAgent(env.unwrapped, PLANNED, env.unwrapped.scenario, Counting()),
    )
    starts = False, False, False, False, True
    calls = [agent.predict(seen, episode_start=[start]) and agent.policy.calls for start in starts]
    assert calls == [1, 1, 1, 2, 3]


@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator", "unicycle"])
def test_a_residual_of_0_is_feedback(dynamics):
    env = make("Navigation", n_agents=20, dynamics=dynamics, delay=0.06, sensing_range=0.6, hazards=WALL)
    seen, planner, inputs = begun(env)
    theirs = make_agent("feedback", env).predict(seen)[0]
    assert inputs.shape == (20, planner.size)
    assert planner.commands(seen, np.zeros((20, 2))) == pytest.approx(theirs, abs=1e-6)
    assert abs(planner.commands(seen, np.full((20, 2), 0.5)) - theirs).max() > 0.1


@pytest.mark.parametrize("task", ["Coverage", "Shepherding"])
def test_where_no_way_is_planned_a_residual_of_0_is_feedback_in_every_step(task):
    env = make(task, **{"n_agents" if task == "Coverage" else "n_leaders": 20})
    seen, planner, inputs = begun(env)
    feedback = make_agent("feedback", env)
    assert inputs.shape == (20, planner.size) and planner.hold > 1
    for step in range(3 * planner.hold):
        if step and not step % planner.hold:
            planner.inputs(seen)
        action = planner.commands(seen, np.zeros((20, 2)))
        assert action == pytest.approx(feedback.predict(seen)[0], abs=1e-6)
        seen = env.step(action)[0]
    assert abs(planner.commands(seen, np.full((20, 2), 0.5)) - action).max() > 0.3


def test_a_robot_answers_for_a_neighbour_that_it_blocks():
    env = make("Navigation", n_agents=2, dynamics="single_integrator")
    scenes = ({"positions": [(0, 0), (0.12, 0)], "goals": [(0, 1.5), (x, 0)]} for x in (-1.5, 1.5))
    in_front, behind = (rewards_of(env, begun(env, **scene)[1], np.zeros(4))[0] for scene in scenes)
    assert (in_front, behind) == pytest.approx((-0.3, 0))


def planned_learners(**options):
    changes = ("n_agents=6", "size=[1,1]", "horizon=0.6")
    settings = TrainSettings(task="navigation", set=changes, num_envs=4, steps=800, **options)
    envs = gym.make_vec("mfcbf/Navigation-v0", 4, scenario=(scenario := settings.chosen_scenario()))
    learners = SharedLearners(VectorSafetyFilterWrapper(envs), tuned := settings.tuned(scenario))
    learners.seed(0)
    learners.reset()
    return learners, tuned


def test_the_episodes_come_to_end_at_different_times_and_the_budget_counts_them_all():
    learners, settings = planned_learners()
    log = learners.log
    ends = np.array([learners.step(np.zeros((24, 2), np.float32))[2][::6] for _ in range(200)])
    assert (np.flatnonzero(ends[-20:].any(axis=1)) % 5 == 4).tolist() == [True] * 4
    assert log.episodes == 4 + ends.sum() <= budget.most_episodes(settings, learners.cores[0].setup, 0)
    assert min(row["return"] for row in log.rows) > 0.8 * max(row["return"] for row in log.rows)


def test_the_lessons_lead_to_the_safe_action_and_to_feedbacks():
    learners, _ = planned_learners(correction_limit=0.01, imitation_steps=10_000)
    teacher = learners.teacher
    actions = np.full((24, 2), 0.7, np.float32)
    for _ in range(15):
        twin = copy.deepcopy(learners._envs)
        seen = learners._seen(0)
        learners.step(actions)
    changes, wanted = np.hsplit(teacher.lessons[-1], 2)
    twin.step(actions.reshape(4, -1))
    safe = np.vstack([safe_action(each.unwrapped.core.episode) for each in twin.unwrapped.envs])
    corrected = changes.any(axis=1)
    assert corrected.any()
    assert (0.7 + changes)[corrected] == pytest.approx(safe[corrected], abs=1e-5)
    assert wanted[:6].ravel() == pytest.approx(make_agent("feedback", learners._envs).predict(seen)[0])
    mean = torch.zeros(24, 2)
    lessons = torch.tensor(teacher.lessons[-1])
    imitating = teacher.gradient(mean, lessons)
    learners.log.multipliers["teaching"].value = 2.0
    assert (np.sign(imitating.numpy()) == -np.sign(wanted)).all()
    assert (teacher.gradient(mean, lessons) - imitating).numpy() == pytest.approx(-2 * changes, abs=1e-5)


@pytest.mark.expensive
def test_the_taught_policy_needs_no_filter_in_a_larger_crowd():
    run = episode(make("Navigation", n_agents=256, size=(6, 6), horizon=20), "ppo-taught")
    assert run["goal_fraction"][-1] >= 0.95
    assert run["collided_fraction"][-1] + run["lost_fraction"][-1] <= 0.02


@pytest.mark.expensive
def test_the_shipped_dogs_pen_the_flock_through_a_gate_that_they_never_saw():
    runs = [episode(make("Shepherding", {}, scenario="paddock"), "ppo-filtered", seed) for seed in range(2)]
    assert min(run["goal_fraction"][-1] for run in runs) >= 0.9


def test_the_shipped_dogs_act_the_same_in_other_units():
    envs = [make("Shepherding", scenario=paddock(*units)) for units in ((1, 1), (3.28, 1 / 60))]
    first, second = (
        make_agent("ppo-filtered", e).predict(e.reset(seed=0)[0], deterministic=True)[0] for e in envs
    )
    assert first == pytest.approx(second, abs=1e-3) and abs(first).max() > 0.1


@pytest.mark.expensive
def test_a_shipped_policy_goes_round_a_wall_that_is_given_to_reset():
    scene = {"positions": [(-0.5, -1)], "goals": [(0.5, -1)], "hazards": WALL}
    env = make("Navigation", {}, n_agents=1, n_hazards=1, hazard_distance=0, horizon=20)
    assert episode(env, "ppo-taught", options=scene)["goal_fraction"][-1] == 1


@pytest.mark.parametrize("run", sorted(SHIPPED.iterdir()), ids=lambda run: run.name)
def test_a_shipped_run_is_finished_and_is_what_its_command_trains(run):
    stored, scenario = folder.read_run(run)
    command = cli._parse("train", (run / "command.txt").read_text().split()[2:])
    assert folder.read_checkpoint(run)[1]["steps"] >= stored["steps"]
    assert command.chosen_scenario() == scenario
    given = {name: getattr(command, name) for name in command.given - {"out"}}
    wanted = TrainSettings(**given).tuned(scenario)
    names = "steps", "seed", "filter", "discount", "learning_rate", "planner", "imitation_steps", "network"
    names += "local", "method", "residual"
    assert [wanted[name] for name in names] == [stored[name] for name in names]


def test_a_subclass_learns_from_its_own_reward_by_default():
    scenario = TrainSettings(task="navigation").chosen_scenario()
    assert [TrainSettings(task=name).tuned(scenario)["planner"] for name in ("navigation", "a:B")] == [
        True,
        False,
    ]


@pytest.mark.expensive
def test_the_shipped_fleet_acts_in_a_batch_of_layouts_as_in_each_alone():
    envs = gym.make_vec("mfcbf/Navigation-v0", 2, scenario="v2/lifelong")
    batch = make_agent("ppo-filtered", envs).predict(envs.reset(seed=0)[0], deterministic=True)[0]
    env = make("Navigation", scenario="v2/lifelong")
    alone = make_agent("ppo-filtered", env).predict(env.reset(seed=1)[0], deterministic=True)[0]
    assert batch[1] == pytest.approx(alone, abs=1e-5)
    drawn = make_agent("ppo-filtered", envs, seed=0).predict(envs.reset(seed=0)[0])[0]
    assert abs(drawn - batch).max() > 0.01
