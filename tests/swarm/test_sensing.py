"""The readings of an env, against its true states."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from running import make, same, steps
from scipy import stats

from mfcbf_gym import cli, register_task
from mfcbf_gym.agents import make_agent
from mfcbf_gym.rendering import rollout
from mfcbf_gym.safety import Filter
from mfcbf_gym.scenario import documents, load_scenario
from mfcbf_gym.tasks import Task
from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper, to_pettingzoo

SENSING = {"position_noise": 0.005, "delay": 0.09, "dropout": 0.1}
FILE = """version = 2
task = "navigation"
[domain]
size = [3, 3]
[agents]
count = 12
radius = 0.05
max_speed = 0.5
[sensing]
position_noise = 0.005
delay = 0.09
dropout = 0.1
range = 0.8
"""


def readings_and_truth(count=60, **settings):
    env = make("Navigation", n_agents=100, **settings)
    seen, true, rng = [env.reset(seed=0)[0]], [env.unwrapped.states], np.random.default_rng(0)
    for _ in range(count):
        seen.append(env.step(rng.uniform(-0.1, 0.1, 200))[0])
        true.append(env.unwrapped.states)
    assert all(map(env.observation_space.contains, seen))
    return np.array(
        [np.c_[each["positions"], each.get("velocities", each.get("headings"))] for each in seen]
    ), np.array(true)


@pytest.mark.parametrize(("delay", "late"), [(0.09, 3), (0.091, 4), (0.001, 1)])
def test_a_reading_shows_the_state_of_whole_steps_ago(delay, late):
    seen, true = readings_and_truth(delay=delay)
    assert np.array_equal(seen, true[np.maximum(np.arange(61) - late, 0)])


def test_the_noise_is_normal_and_matches_in_velocities_and_headings():
    seen, true = readings_and_truth(position_noise=0.005)
    errors = (seen - true) / (0.005, 0.005, 0.05, 0.05)
    assert all(stats.kstest(column, "norm").pvalue > 1e-3 for column in errors.reshape(-1, 4).T)
    assert np.abs(np.corrcoef(errors[1:].ravel(), errors[:-1].ravel())[0, 1]) < 0.03
    seen, true = readings_and_truth(position_noise=0.005, dynamics="unicycle")
    angles = np.angle((seen[..., 2:] @ (1, 1j)) / (true[..., 2:] @ (1, 1j)))
    assert angles.std() == pytest.approx(0.1, rel=0.05)


def test_a_missed_reading_leaves_the_last_one():
    seen, _ = readings_and_truth(position_noise=0.005, dropout=0.3)
    unchanged = seen[1:] == seen[:-1]
    assert unchanged.mean() == pytest.approx(0.3, abs=0.02)
    assert np.array_equal(unchanged.all(axis=2), unchanged.any(axis=2))


@pytest.mark.parametrize("name", ["Coverage", "Shepherding", "Navigation"])
def test_sensing_changes_no_start_no_motion_and_no_reward(name):
    envs = make(name, diffusion=1e-4), make(name, diffusion=1e-4, **SENSING)
    results = [[env.reset(seed=1)[1], *(each[1:] for each in steps(env, 8))] for env in envs]
    assert same(*results) and np.array_equal(*(env.unwrapped.states for env in envs))
    assert np.array_equal(*(env.unwrapped.followers for env in envs))


def test_a_users_filter_task_and_views_get_the_readings():
    got = {}

    class Spy(Filter):
        def apply(self, positions, velocities, t):
            got["filter"], got["settings"] = positions, (self.position_noise, self.delay, self.dropout)
            return velocities

    class Watch(Task):
        def observe(self, state):
            return {"mine": state.positions}

        def nominal(self, state):
            got["nominal"] = state.positions
            return 0 * state.positions

        def reward(self, state, measures):
            got["reward"] = state.positions
            return 0

    register_task(Watch)
    env = SafetyFilterWrapper(gym.make("Watch-v0", n_agents=9, dt=0.04, **SENSING), method=Spy)
    seen, agent = env.reset(seed=0)[0], make_agent("nominal", env)
    env.step(agent.predict(seen)[0])
    for points in (got["filter"], got["nominal"], seen["mine"]):
        assert points == pytest.approx(seen["positions"], abs=1e-6)
    assert np.array_equal(got["reward"], env.unwrapped.positions)
    assert got["settings"] == (0.005, pytest.approx(0.12), 0.1)


def test_a_view_shows_the_readings_of_neighbours_within_range():
    def views(**settings):
        env = to_pettingzoo(make("Navigation", n_agents=2, dynamics="single_integrator", **settings))
        return env.reset(seed=0, options={"positions": [(0, 0), (0.3, 0)]})[0]["agent_0"][27:30]

    assert views(sensing_range=0.6) == pytest.approx([1, 0.5, 0])
    assert not views(sensing_range=0.25).any()
    assert 0 < abs(views(sensing_range=0.6, position_noise=0.005)[2]) < 0.05


def test_the_paper_s_followers_and_grids_are_sensed_too():
    late, prompt = (make("ShepherdingField", delay=delay) for delay in (1.0, 0.0))
    first = late.reset(seed=0)[0], prompt.reset(seed=0)[0]
    assert np.array_equal(steps(late, 1)[0][0], first[1]) and not np.array_equal(
        steps(prompt, 1)[0][0], first[1]
    )


@pytest.mark.parametrize("method", ["risk", "local"])
def test_copies_and_the_vector_env_repeat_an_episode(method):
    settings = SENSING | {"n_agents": 30, "size": (2, 2)}
    env = make("Navigation", {"method": method}, **settings)
    envs = VectorSafetyFilterWrapper(gym.make_vec("mfcbf/Navigation-v0", 2, **settings), method=method)
    env.reset(seed=0), envs.reset(seed=0)
    for _ in range(20):
        single, many = env.step(np.ones(60)), envs.step(np.ones((2, 60)))
    assert np.array_equal(single[0]["positions"], many[0]["positions"][0]) and single[4]["correction"] > 0
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = steps(env, 9)
    assert all(same(steps(each, 9), expected) for each in copies)


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("Navigation", {"position_noise": -1}),
        ("Navigation", {"delay": 1e9}),
        ("Navigation", {"dropout": 1}),
        ("Navigation", {"sensing_range": 0}),
        ("CoverageDensity", {"delay": 1}),
    ],
)
def test_bad_sensing_is_refused_by_name(name, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        make(name, **setting)


def test_a_file_is_checked_stored_and_drawn(tmp_path, capsys):
    (path := tmp_path / "a.toml").write_text(FILE + '[filter]\nmethod = "local"\n')
    scenario = load_scenario(path)
    assert scenario.sensing == (0.005, 0.09, 0.1, 0.8, 0)
    assert documents.decode(documents.encode(scenario)).sensing == scenario.sensing
    assert cli.main(["check", str(path), "--out", str(tmp_path / "a.png")]) == 0
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    parts = [float(part.split(" is for")[0].split()[-1]) for part in lines["sensing"].split(";")]
    assert len(parts) == 4 and sum(parts) == pytest.approx(float(lines["margin"].split()[4]), rel=0.05)
    assert "sensing_range must be at least" in lines["local"]
    saved = ["--set", "horizon=0.3", "--save", str(tmp_path / "a.npz"), "--out", str(tmp_path / "b.png")]
    assert cli.main(["render", "--scenario", str(path), *saved]) == 0
    crowd = rollout.load(tmp_path / "a.npz")[1][0][0].crowds[0]
    assert (crowd.readings - crowd.positions).std() == pytest.approx(0.005, rel=0.5)
