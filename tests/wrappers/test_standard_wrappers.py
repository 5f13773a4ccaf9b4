"""Each of Gymnasium's own wrappers, under the filter, the adapters and `make_agent`."""

import contextlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from running import make, same
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

from mfcbf_gym.agents import make_agent
from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper, to_pettingzoo, to_sb3

pytestmark = pytest.mark.filterwarnings("ignore")
HALF = np.float32(0.5)
# A wrapper's arguments, and what it changes for an agent: observations, actions, or neither.
SINGLE = {
    "AddRenderObservation": ((), "observations"),
    "Autoreset": ((), None),
    "ClipAction": ((), None),
    "ClipReward": ((0, 0.1), None),
    "DelayObservation": ((0,), None),
    "DtypeObservation": ((np.float64,), None),
    "FilterObservation": ((["positions"],), "observations"),
    "FlattenObservation": ((), None),
    "FrameStackObservation": ((2,), "observations"),
    "HumanRendering": ((), None),
    "MaxAndSkipObservation": ((2,), "observations"),
    "NormalizeObservation": ((), "observations"),
    "NormalizeReward": ((), None),
    "NumpyToTorch": ((), "NumPy"),
    "OrderEnforcing": ((), None),
    "PassiveEnvChecker": ((), None),
    "RecordEpisodeStatistics": ((), None),
    "RecordVideo": (("videos", lambda _: False), None),
    "RenderCollection": ((), None),
    "RepeatAction": ((2,), None),
    "RescaleAction": ((-HALF, HALF), "actions"),
    "RescaleObservation": ((-HALF, HALF), "observations"),
    "ReshapeObservation": (((2, 16, 16),), "observations"),
    "StickyAction": ((0.5,), None),
    "TimeAwareObservation": ((), "observations"),
    "TimeLimit": ((2,), None),
    "TransformAction": ((np.negative, None), "actions"),
    "TransformObservation": ((lambda seen: seen, None), "observations"),
    "TransformReward": ((np.negative,), None),
}
VECTOR = {
    name: SINGLE[name] for name in SINGLE if name in wrappers.vector.__all__ and name != "HumanRendering"
} | {
    "DictInfoToList": ((), None),
    "RecordVideo": (("videos", (1, 1), False, lambda _: False), None),
    "TransformAction": ((np.negative,), "actions"),
    "TransformObservation": ((np.negative,), "observations"),
    "VectorizeTransformAction": ((wrappers.RescaleAction,), "actions"),
    "VectorizeTransformObservation": ((wrappers.FlattenObservation,), "observations"),
    "VectorizeTransformReward": ((wrappers.ClipReward,), None),
}
KEYWORDS = {
    "VectorizeTransformAction": {"min_action": -HALF, "max_action": HALF},
    "VectorizeTransformReward": {"max_reward": 1},
}
# These need pictures, JAX, a few dimensions, or the arguments of NumpyToTorch, which is one of them.
OTHERS = "AtariPreprocessing GrayscaleObservation ResizeObservation AddWhiteNoise ObstructView JaxToNumpy"
OTHERS += " JaxToTorch DiscretizeObservation DiscretizeAction ArrayConversion vector"
BOX_ONLY = ("Dtype", "MaxAndSkip", "NormalizeO", "RescaleO", "Reshape")
SETTINGS = {"n_agents": 20, "hazards": [(1.4, 0, 0.3)], "render_mode": "rgb_array"}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def each(table, module):
    return pytest.mark.parametrize("name", [name for name in table if name in module.__all__])


def single(name, filter=None, form=None):
    form = form or ("Coverage" if name.startswith(("Filter", "Flatten")) else "CoverageField")
    return getattr(wrappers, name)(make(form, filter, **SETTINGS), *SINGLE[name][0])


def vector(name, filtered=False):
    form = "Coverage" if name.startswith(("Filter", "Flatten")) else "CoverageField"
    envs = gym.make_vec(f"mfcbf/{form}-v0", 2, horizon=0.02 if form == "Coverage" else 2, **SETTINGS)
    envs = VectorSafetyFilterWrapper(envs) if filtered else envs
    if name == "RecordVideo":
        return wrappers.vector.RecordVideo(envs, "videos", episode_trigger=lambda _: False)
    return getattr(wrappers.vector, name)(envs, *VECTOR[name][0], **KEYWORDS.get(name, {}))


def push(env, count=4):
    env.reset(seed=0)
    action = np.full(env.action_space.shape, 0.4, np.float32)
    if "Torch" in str(env):
        action = pytest.importorskip("torch").tensor(action)
    return [env.step(action) for _ in range(count)][-1][-1]


def test_no_wrapper_is_left_out():
    assert set(wrappers.__all__) <= {*SINGLE, *OTHERS.split()}
    assert set(wrappers.vector.__all__) <= {*VECTOR, *OTHERS.split(), "HumanRendering"}


@each(SINGLE, wrappers)
def test_the_filter_acts_the_same_above_a_wrapper_as_below_it(name):
    above, below, bare = SafetyFilterWrapper(single(name)), single(name, {}), single(name)
    infos = [push(env) for env in (above, below, bare)]
    assert np.array_equal(above.unwrapped.positions, below.unwrapped.positions)
    assert not np.array_equal(above.unwrapped.positions, bare.unwrapped.positions)
    assert infos[0].keys() == infos[1].keys()
    for env in (above, below, bare):
        env.close()


@each(VECTOR, wrappers.vector)
def test_so_does_the_vector_filter_and_sb3_gets_whole_episodes(name):
    above, below = VectorSafetyFilterWrapper(vector(name)), vector(name, filtered=True)
    assert "filter_feasible" in str(push(above))
    push(below)
    assert same(above.unwrapped.get_attr("positions"), below.unwrapped.get_attr("positions"))
    with pytest.raises(ValueError, match="NumPy") if name == "NumpyToTorch" else contextlib.nullcontext():
        envs = to_sb3(below)
        assert envs.observation_space == below.single_observation_space
        envs.reset()
        ends = [envs.step(np.zeros(below.action_space.shape, np.float32))[2:] for _ in range(4)]
        assert [done.all() for done, _ in ends] == [False, True] * 2
        assert {"terminal_observation", "filter_feasible"} <= ends[-1][1][0].keys()


@each({name: None for name in SINGLE if not name.startswith(BOX_ONLY)}, wrappers)
def test_pettingzoo_steps_as_the_wrapped_env_does(name):
    sees_otherwise = SINGLE[name][1] == "observations" or name == "FlattenObservation"
    refusal = "NumPy" if name == "NumpyToTorch" else name * sees_otherwise
    with pytest.raises(ValueError, match=refusal) if refusal else contextlib.nullcontext():
        env, twin = to_pettingzoo(single(name, {}, "Coverage")), single(name, {}, "Coverage")
        env.reset(seed=0)
        for _ in range(2):
            env.step(dict.fromkeys(env.agents, np.full(2, 0.4, np.float32)))
        push(twin, 2)
        assert np.array_equal(env.state()[3:], twin.unwrapped.positions.astype(np.float32).ravel())
        assert env.action_space("agent_0").high[0] == twin.action_space.high[0]
        env.close(), twin.close()


@pytest.mark.parametrize(
    ("build", "name", "change"),
    [(single, name, change) for name, (_, change) in SINGLE.items() if name in wrappers.__all__]
    + [(vector, name, change) for name, (_, change) in VECTOR.items() if name in wrappers.vector.__all__],
)
def test_an_agent_is_right_or_refuses(build, name, change):
    env = build(name)
    if change:
        with pytest.raises(ValueError, match=f"{change}.*{name}"):
            make_agent("feedback", env)
    else:
        action, task = make_agent("feedback", env).predict(env.reset(seed=0)[0])[0], env.unwrapped
        assert np.array_equal(action, make_agent("feedback", task).predict(task.reset(seed=0)[0])[0])
    env.close()


def test_sb3s_wrappers_and_agents_that_do_not_look():
    def envs():
        return DummyVecEnv([lambda: make("CoverageField")])

    for changed in (
        VecNormalize(envs()),
        VecFrameStack(envs(), 2),
        DummyVecEnv([lambda: single("NormalizeObservation")]),
    ):
        with pytest.raises(ValueError, match="observations"):
            make_agent("ppo-filtered", changed)
    for name, env in (
        ("feedback", VecMonitor(VecNormalize(envs(), norm_obs=False))),
        ("random", VecNormalize(envs())),
    ):
        assert make_agent(name, env).predict(env.reset())[0].shape == (1, 128)
    with pytest.raises(ValueError, match="observation must be"):
        make_agent("feedback", envs()).predict(np.zeros(1024))
