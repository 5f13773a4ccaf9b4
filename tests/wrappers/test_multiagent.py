"""Arrays of (envs, agents, ...), against PettingZoo's dicts and against the simulation itself."""

import copy
import runpy
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from running import make, paddock, same, site

from mfcbf_gym import register_task
from mfcbf_gym.agents import PerAgent, make_agent
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.safety import Disk, Filter
from mfcbf_gym.swarm.interaction import leader_repulsion
from mfcbf_gym.tasks import Task
from mfcbf_gym.wrappers import (
    SafetyFilterWrapper,
    VectorSafetyFilterWrapper,
    to_multiagent,
    to_pettingzoo,
)

EXAMPLES = Path(__file__).parents[2] / "examples"
Car = runpy.run_path(str(EXAMPLES / "car.py"))["Car"]
ROOM = {"n_agents": 12, "size": (1.2, 1.2)}
AMONG_POSTS = {"n_agents": 12, "layout": "posts"}
SENSING = {"position_noise": 0.002, "delay": 0.06, "dropout": 0.1}


class Half(Filter):
    def apply(self, positions, velocities, t):
        return velocities / 2


class Buoy(Task):
    defaults: ClassVar = {"n_agents": 5, "n_followers": 3, "horizon": 1}

    def start(self, rng):
        self.buoy = rng.uniform(-2, 2, (2, 2))

    def observe(self, state):
        return {"buoy": self.buoy, "clock": state.time}

    def reward(self, state, measures):
        return state.positions[0, 0]


class OwnBuoy(Buoy):
    def own_rewards(self, state):
        return state.positions[:, 1]


register_task(Buoy)
register_task(OwnBuoy)
CASES = [
    ("mfcbf/Navigation-v0", ROOM, None, {}),
    ("mfcbf/Navigation-v0", ROOM, {"correction_penalty": 0.3}, {"lidar": 12}),
    ("mfcbf/Navigation-v0", ROOM | SENSING, {}, {"lidar": 7, "neighbours": 2}),
    ("mfcbf/Navigation-v0", ROOM | SENSING | {"dynamics": "unicycle"}, {"method": "local"}, {}),
    ("mfcbf/Navigation-v0", ROOM | {"dynamics": "single_integrator"}, {"method": "pairwise"}, {}),
    ("mfcbf/Navigation-v0", ROOM, {"method": Half}, {"neighbours": 0}),
    ("mfcbf/Navigation-v0", ROOM | {"dynamics": Car(), "n_agents": 4}, {}, {}),
    ("mfcbf/Coverage-v0", {"n_agents": 30, "hazard_speed": 1}, None, {"neighbours": 3}),
    ("mfcbf/Coverage-v0", {"scenario": site(start=None)}, {}, {"lidar": 5}),
    ("mfcbf/Shepherding-v0", {"n_leaders": 6, "n_followers": 40}, None, {}),
    ("mfcbf/Shepherding-v0", {"scenario": paddock()}, {"followers": "off"}, {}),
    ("mfcbf/Navigation-v0", AMONG_POSTS | SENSING | {"dynamics": "unicycle"}, None, {"route": True}),
    ("mfcbf/Navigation-v0", AMONG_POSTS | {"lifelong": True}, {}, {"route": True, "lidar": 4}),
    ("mfcbf/Shepherding-v0", {"scenario": paddock()}, None, {"route": True}),
    ("mfcbf/Coverage-v0", {"n_agents": 30, "target": Disk((0, 0), 2), "position_noise": 0.01}, None, {}),
    ("mfcbf/Coverage-v0", {"scenario": site(start=None), "target": np.eye(3) + 0.1}, None, {}),
    ("Buoy-v0", {}, None, {}),
    ("OwnBuoy-v0", {}, {"risk": 0.1, "followers": "off"}, {}),
]


def batched(name="mfcbf/Navigation-v0", settings=ROOM, filter=None, views=None, count=3, **more):
    envs = gym.make_vec(name, count, **settings | more)
    return to_multiagent(envs if filter is None else VectorSafetyFilterWrapper(envs, **filter), **views or {})


def actions_for(envs, count):
    """Each agent keeps to one way, so that some come near to something."""
    rng = np.random.default_rng(0)
    way = rng.uniform(-1, 1, envs.action_space.shape)
    return [(way + rng.uniform(-0.5, 0.5, way.shape)).clip(-1, 1).astype(np.float32) for _ in range(count)]


def rows(by_agent, key=None):
    return np.array([each[key] if key else each for each in by_agent.values()])


@pytest.mark.parametrize(("name", "settings", "filter", "views"), CASES)
def test_a_policy_for_each_agent_gets_the_same_views_to_the_bit(name, settings, filter, views):
    given = []
    policy = PerAgent(lambda seen: given.append(seen) or np.tanh(5 * seen[:, -2:] + 0.3), **views)
    envs = batched(name, settings, filter, views, count=2)
    plain = gym.make_vec(name, 2, **settings)
    plain = plain if filter is None else VectorSafetyFilterWrapper(plain, **filter)
    agent = make_agent(policy, plain)
    seen = envs.reset(seed=3)[0]
    observations = plain.reset(seed=3)[0]
    for _ in range(12):
        actions = agent.predict(observations)[0]
        assert np.array_equal(given[-2:], seen) and given[-1].dtype == np.float32
        seen = envs.step(actions.reshape(2, -1, 2))[0]
        observations = plain.step(actions)[0]


def test_the_neighbours_indices_name_the_agents_that_a_view_lists():
    envs = batched(settings=ROOM | {"horizon": 0.15}, count=2, autoreset_mode="SameStep")
    views, infos = envs.reset(seed=0)
    ends = 0
    for actions in actions_for(envs, 12):
        for k, env in enumerate(envs.unwrapped.envs):
            places = env.unwrapped.positions
            distances = np.linalg.norm(places - places[:, None], axis=2)
            nearest = distances.argsort(axis=1)[:, 1:7]
            sight = 8 * env.unwrapped.scenario.agent_radius
            expected = np.where(np.take_along_axis(distances, nearest, 1) < sight, nearest, -1)
            assert np.array_equal(infos["neighbours"][k], expected)
            assert np.array_equal(views[k, :, -30::5] == 1, expected >= 0)
        views, _, _, truncated, infos = envs.step(actions)
        if truncated.any():
            ends += 1
            assert np.array_equal(infos["final_obs"][..., -30::5] == 1, infos["final_neighbours"] >= 0)
    assert ends


@pytest.mark.parametrize(("name", "settings", "filter", "views"), CASES)
def test_the_arrays_equal_pettingzoos_dicts(name, settings, filter, views):
    envs, single = batched(name, settings, filter, views), gym.make(name, **settings)
    single = to_pettingzoo(single if filter is None else SafetyFilterWrapper(single, **filter), **views)
    assert np.array_equal(envs.reset(seed=3)[0][2], rows(single.reset(seed=5)[0]))
    for actions in actions_for(envs, 25):
        seen, rewards, _, _, infos = envs.step(actions)
        their_seen, their_rewards, _, _, theirs = single.step(
            dict(zip(single.agents, actions[2], strict=True))
        )
        assert seen in envs.observation_space and envs.state()[2] in envs.single_state_space
        assert np.array_equal(seen[2], rows(their_seen))
        assert np.array_equal(rewards[2], rows(their_rewards))
        assert np.array_equal(infos["cost"][2], rows(theirs, "cost"))
        if filter is not None:
            assert np.array_equal(infos["correction"][2], rows(theirs, "own_correction"))
            assert np.array_equal(infos["safe_action"][2], rows(theirs, "safe_action"))
            assert infos["swarm_correction"][2] == rows(theirs, "correction")[0]


@pytest.mark.parametrize(("name", "settings", "filter", "views"), [CASES[k] for k in (1, 2, 3, 4, 5, 6, 8)])
def test_the_safe_actions_repeat_the_episode_without_a_filter(name, settings, filter, views):
    envs, bare, corrected = batched(name, settings, filter), batched(name, settings), 0
    envs.reset(seed=0), bare.reset(seed=0)
    for actions in actions_for(envs, 60):
        infos = envs.step(actions)[4]
        assert infos["safe_action"] in envs.action_space
        assert np.array_equal(envs.env.safe_action.reshape(actions.shape), infos["safe_action"])
        assert not bare.step(infos["safe_action"])[4]["correction"].any()
        corrected += np.count_nonzero(infos["correction"])
    assert corrected and bare.state() == pytest.approx(envs.state(), abs=1e-4)


def test_the_safe_action_is_in_the_space_that_a_wrapper_has_rescaled():
    inner = VectorSafetyFilterWrapper(gym.make_vec("mfcbf/Coverage-v0", 2, n_agents=3), method=Half)
    envs = to_multiagent(gym.wrappers.vector.RescaleAction(inner, 0.0, 8.0))
    envs.reset(seed=0)
    assert envs.step(np.full((2, 3, 2), 8.0, np.float32))[4]["safe_action"] == pytest.approx(
        np.full((2, 3, 2), 6)
    )


def test_the_state_is_the_true_one_scaled_and_holds_no_map():
    envs = batched(settings=SENSING | {"n_agents": 32, "size": (4, 2), "origin": (10, 0)})
    envs.reset(seed=0)
    envs.step(actions_for(envs, 1)[0])
    task, state = envs.unwrapped.envs[1], envs.state()
    assert (state.shape, state.dtype) == ((3, 192), np.float32)
    expected = [
        (task.positions - (12, 1)) / (2, 1),
        task.states[:, 2:] / 0.5,
        (task.goals - (12, 1)) / (2, 1),
    ]
    assert state[1] == pytest.approx(np.ravel(expected), abs=1e-6)


def test_the_state_has_the_hazards_that_change_and_what_a_task_observes():
    envs = batched("Buoy-v0", {"hazard_speed": 1.0})
    envs.reset(seed=0)
    envs.step(actions_for(envs, 1)[0])
    task, state = envs.unwrapped.envs[0], envs.state()[0]
    assert state[16:31] * np.pi == pytest.approx(np.c_[task.hazard_centers, [0.5] * 5].ravel(), abs=1e-5)
    assert state[31:35] * np.pi == pytest.approx(task.core.episode.task.observe()["buoy"].ravel(), abs=1e-5)
    assert state[35:] == pytest.approx([task.time])
    assert batched("mfcbf/Coverage-v0", {"scenario": site()}).single_state_space.shape == (200,)


def test_each_mode_of_resetting_hands_over_the_last_observation():
    late, at_once = (
        batched(filter={}, horizon=0.09, autoreset_mode=mode) for mode in ("NextStep", "SameStep")
    )
    late.reset(seed=0), at_once.reset(seed=0)
    for actions in actions_for(late, 3):
        (last, rewards, _, truncated, infos), theirs = late.step(actions), at_once.step(actions)
    assert truncated.all() and theirs[3].all() and theirs[4]["_final_obs"].all()
    assert same((last, late.state(), rewards), (theirs[4]["final_obs"], theirs[4]["final_state"], theirs[1]))
    assert np.array_equal(infos["safe_action"], theirs[4]["safe_action"])
    first, rewards, *_ = late.step(actions)
    assert same((first, late.state()), (theirs[0], at_once.state()))
    assert not rewards.any() and not np.array_equal(first, last)


def test_a_reset_of_some_envs_leaves_the_others_and_earlier_arrays_alone():
    envs, twin = batched(filter={}), batched(filter={})
    envs.reset(seed=0), twin.reset(seed=0)
    first, second = actions_for(envs, 2)
    before, mask = envs.step(first)[0], np.array([False, True, False])
    kept, (after, infos) = before.copy(), envs.reset(seed=7, options={"reset_mask": mask})
    assert np.array_equal(before, kept) and np.array_equal(after[~mask], kept[~mask])
    assert np.array_equal(after[1], batched().reset(seed=7)[0][1]) and np.array_equal(infos["_cost"], mask)
    twin.step(first)
    assert np.array_equal(envs.step(second)[0][~mask], twin.step(second)[0][~mask])


def test_threads_and_copies_change_nothing():
    one, two = (batched(filter={}, count=5, num_threads=threads) for threads in (1, 2))
    one.reset(seed=0), two.reset(seed=0)
    for actions in actions_for(one, 4):
        two = copy.deepcopy(two)
        assert same(one.step(actions), two.step(actions))


def test_the_vector_env_is_itself_again_outside_the_adapter():
    envs, plain = batched(), gym.make_vec("mfcbf/Navigation-v0", 3, **ROOM)
    envs.reset(seed=0), plain.reset(seed=0)
    first, second = (each.reshape(3, -1) for each in actions_for(envs, 2))
    envs.step(first.reshape(3, -1, 2)), plain.step(first)
    assert same(envs.env.step(second), plain.step(second))


@pytest.mark.parametrize(
    ("make_one", "error", "message"),
    [
        (lambda: to_multiagent(make("Navigation")), TypeError, "gym.make_vec"),
        (lambda: batched("mfcbf/CoverageField-v0", {}), TypeError, "one action an agent"),
        (lambda: batched(views={"lidar": 0}), ValueError, "lidar"),
        (lambda: batched(views={"neighbours": -1}), ValueError, "neighbours"),
        (
            lambda: batched(views={"lidar": 4}, boundary="periodic", sensing_range=0.6),
            ValueError,
            "sensing_range",
        ),
        (lambda: to_multiagent(batched()), ValueError, "cannot lie over"),
        (lambda: VectorSafetyFilterWrapper(batched()), ValueError, "must lie under"),
        (lambda: batched().state(), gym.error.ResetNeeded, "reset"),
        (lambda: batched().step(np.zeros((3, 24))), ValueError, "actions must have shape"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make_one, error, message):
    with pytest.raises(error, match=message):
        make_one()


@pytest.mark.parametrize(("periodic", "mirrored"), [(True, False), (False, False), (False, True)])
def test_a_leaders_push_by_the_direct_sum_is_that_by_fourier_transform(periodic, mirrored):
    frame, vectors = (
        Domain(size=(6, 4), boundary="periodic" if periodic else "walls").frame,
        np.random.default_rng(0).normal(size=(2, 9, 8)).astype(np.float32),
    )
    table = leader_repulsion.response_table(frame, 1.5, (9, 8), mirrored)
    direct = [leader_repulsion.response_at(table, vectors, mirrored, *cell) for cell in np.ndindex(9, 8)]
    assert direct == pytest.approx(
        leader_repulsion.mesh_response(frame, 1.5, vectors, mirrored).ravel(), abs=1e-4
    )


@pytest.mark.expensive
def test_torchrl_accepts_the_env_and_collects_over_the_ends_of_episodes():
    """In a process of its own, since a filter's flags change type once TorchRL is imported."""
    code = f"""
import gymnasium as gym, numpy as np, pytest
from torchrl.envs.utils import check_env_specs
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper, to_multiagent, to_torchrl

def envs():
    return VectorSafetyFilterWrapper(gym.make_vec("mfcbf/Navigation-v0", 3, horizon=0.12, **{ROOM}))

with pytest.raises(ValueError, match="autoreset_mode"):
    to_torchrl(gym.make_vec("mfcbf/Navigation-v0", 1, autoreset_mode="SameStep"))
check_env_specs(to_torchrl(envs(), lidar=8))
env, twin = to_torchrl(envs(), lidar=8), to_multiagent(envs(), lidar=8)
env.set_seed(4)
data = env.rollout(10, break_when_any_done=False)
assert data["agents"].batch_size == (3, 10, 12) and data["next", "agents", "reward"].shape == (3, 10, 12, 1)
assert data["next", "truncated"][0, :, 0].nonzero().ravel().tolist() == [3, 7]
views = twin.reset(seed=4)[0]
for t in range(10):
    assert np.array_equal(data["agents", "observation"][:, t], views)
    assert np.array_equal(data["state"][:, t], twin.state())
    views, rewards, _, truncated, _ = twin.step(data["agents", "action"][:, t].numpy())
    assert np.array_equal(data["next", "agents", "observation"][:, t], views)
    assert np.allclose(data["next", "agents", "reward"][:, t, :, 0], rewards)
    views = twin.reset()[0] if truncated.any() else views
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    subprocess.run([sys.executable, EXAMPLES / "rollout_torchrl.py"], check=True)


@pytest.mark.expensive
def test_the_mappo_example_learns(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "mappo.py"))
    brief = example["Settings"](robots=8, horizon=6.0, updates=30, out=tmp_path / "policy.pt")
    (_, first), *_, (_, last) = example["train"](brief)
    assert first < 0.2 < 0.6 < last
    assert example["write_replay"](brief) > 0.6 and (tmp_path / "policy.html").exists()
