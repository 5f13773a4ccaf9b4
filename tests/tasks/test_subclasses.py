"""A subclass of one of our tasks may override any of its methods."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from running import make, same, steps

import mfcbf_gym
from mfcbf_gym.agents import make_agent
from mfcbf_gym.cli import main
from mfcbf_gym.envs.catalogue import env_spec
from mfcbf_gym.rendering.scene import capture
from mfcbf_gym.tasks.catalogue import BUILT_IN
from mfcbf_gym.tasks.coverage import Coverage
from mfcbf_gym.tasks.shepherding import Shepherding
from mfcbf_gym.wrappers import SafetyFilterWrapper, to_pettingzoo

each_task = pytest.mark.parametrize("base", BUILT_IN.values())
MINE = """
from mfcbf_gym.tasks.coverage import Coverage

class Paid(Coverage):
    wage: float = 2.0

    def reward(self, state, measures):
        return self.wage
"""


def variant(base, form="agents", **methods):
    return gym.make(env_spec(type("Variant", (base,), methods), form))


@pytest.mark.parametrize(
    ("base", "form"), [(base, form) for base in BUILT_IN.values() for form in base.scenario_type.forms]
)
def test_methods_that_call_ours_give_our_episode(base, form):
    names = ["measure", "reward", *["drift"] * (base is Shepherding)]
    env = variant(base, form, **{n: lambda *given, n=n: getattr(base, n)(*given) for n in names})
    ours = gym.make(env_spec(base, form))
    assert same(env.reset(seed=0), ours.reset(seed=0))
    for mine, usual in zip(steps(env), steps(ours), strict=True):
        assert (mine[1], mine[4]) == (pytest.approx(usual[1]), pytest.approx(usual[4]))


@each_task
def test_each_method_takes_effect(base):
    env = variant(
        base,
        reward=lambda self, state, measures: 7 + measures["late"],
        measure=lambda self, state: {"late": state.time},
        observe=lambda self, state: {"beacon": [(0.5, 0.25)]},
        draw=lambda self, state: [np.ones((3, 2))],
        nominal=lambda self, state: np.full(state.positions.shape, 0.1),
        own_rewards=lambda self, state: np.ones(len(state.positions)),
    )
    seen, task = env.reset(seed=0)[0], env.unwrapped
    action = make_agent("nominal", env).predict(seen)[0]
    seen, reward, _, _, info = env.step(action)
    assert (reward, info["late"], seen["beacon"].tolist()) == (7 + task.dt, task.dt, [[0.5, 0.25]])
    assert 0 <= info[base.compiled_measures[0]] <= 1
    assert action.min() == action.max() > 0
    assert capture(task.core.episode).points.shape == (3, 2)
    each = to_pettingzoo(env)
    each.reset(seed=0)
    rewards = each.step(dict.fromkeys(each.agents, (0, 0)))[1]
    assert rewards == pytest.approx(dict.fromkeys(each.agents, (8 + task.dt) / 2))


def test_our_reward_follows_an_overridden_measure():
    env = variant(Coverage, measure=lambda self, state: {"coverage_error": 0.25})
    env.reset(seed=0)
    assert steps(env)[0][1] == pytest.approx(0.75)


def test_a_drift_moves_the_followers_and_is_refused_where_there_are_none():
    env = variant(Shepherding, drift=lambda self, state: np.full(state.followers.shape, 30.0))
    before = env.reset(seed=0)[0]["followers"]
    moved = env.unwrapped.scenario.domain.offset(steps(env, 1)[0][0]["followers"] - before)
    assert moved.mean() == pytest.approx(0.3, abs=0.01)
    with pytest.raises(ValueError, match="a drift of its own"):
        SafetyFilterWrapper(env, followers="leaders").reset()
    with pytest.raises(ValueError, match=r"Variant\.drift has no effect"):
        variant(Coverage, drift=lambda self, state: state.followers)


def test_registering_a_subclass_leaves_our_ids_alone(monkeypatch):
    ours = dict(gym.registry)
    try:
        mfcbf_gym.register_task(type("Coverage", (Coverage,), {"reward": lambda *_: 5}))
        mfcbf_gym.register_task("coverage")
        assert all(gym.registry[name] is spec for name, spec in ours.items())
        for env, reward in ((gym.make("Coverage-v0"), 5), (make("Coverage"), pytest.approx(0.3, abs=0.2))):
            env.reset(seed=0)
            assert steps(env)[0][1] == reward
    finally:
        for name in gym.registry.keys() - ours.keys():
            del gym.registry[name]


@pytest.mark.expensive
def test_the_commands_take_a_subclass_and_its_parameters(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("paid.py").write_text(MINE)
    task = "--task paid.py:Paid --set wage=3 horizon=2 --form field"
    assert main(f"benchmark {task} --seeds 1 --workers 1 --out a".split()) == 0
    arm = json.loads(Path("a/results.json").read_text())["arms"][0]
    assert (arm["metrics"]["return"]["mean"], arm["settings"]["env"]) == (6, "PaidField-v0")
    assert main(f"train {task} --steps 100 --num-envs 2 --eval-episodes 1 --out b".split()) == 0
    assert main(["train", "--resume", "--out", "b"]) == 2
    assert "pass --task paid:Paid" in capsys.readouterr().err
    assert main(["train", "--resume", "--task", "paid.py:Paid", "--steps", "200", "--out", "b"]) == 0
    assert Path("b/evaluations.csv").read_text().splitlines()[-1].startswith("200,6.0")
