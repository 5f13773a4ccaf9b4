"""TorchRL's partial steps and BenchMARL's seeds, in processes of their own: a filter's flags change type once
TorchRL is imported.
"""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.expensive
PARTIAL_STEPS = """
import gymnasium as gym, numpy as np, pytest, torch
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper, to_torchrl

def envs():
    return VectorSafetyFilterWrapper(gym.make_vec("mfcbf/Navigation-v0", 3, n_agents=4, horizon=0.3))

def step(env, data, mask=None):
    data = data.clone().set(("agents", "action"), torch.ones(3, 4, 2))
    return env.step(data if mask is None else data.set("_step", torch.tensor(mask)))["next"]

env, twin = to_torchrl(envs()), to_torchrl(envs())
start, _ = (each.reset(seed=0) for each in (env, twin))
partial, whole = step(env, start, [True, False, True]), step(twin, start)
assert env.multiagent.unwrapped.get_attr("time") == (0.03, 0, 0.03)
assert (partial[[0, 2]] == whole[[0, 2]]).all()
assert torch.equal(partial["agents", "observation"][1], start["agents", "observation"][1])
assert not partial["agents", "reward"][1].any()
caught_up = step(env, start, [False, True, False])
assert torch.equal(caught_up["agents", "observation"], whole["agents", "observation"])

uneven = envs()
uneven.set_attr("scenario", [uneven.scenario.replace(horizon=0.03 * steps) for steps in (2, 5, 3)])
assert to_torchrl(uneven).rollout(9, break_when_all_done=True).shape == (3, 5)
assert uneven.get_attr("time") == pytest.approx((0.06, 0.15, 0.09))

counting = to_torchrl(gym.wrappers.vector.RecordEpisodeStatistics(envs()))
with pytest.raises(ValueError, match="RecordEpisodeStatistics"):
    step(counting, counting.reset(), [True, False, True])
"""
# `make test` does not install BenchMARL, so a bare class stands for the one that a task derives from.
SEEDS = """
import sys, types
from mfcbf_gym.envs.local import ViewSettings

class TaskClass:
    def __init__(self, name, config):
        self.config = config

sys.modules["benchmarl.environments.common"] = types.SimpleNamespace(TaskClass=TaskClass)
from mfcbf_gym.wrappers.benchmarl import SwarmTask

task = SwarmTask.of("mfcbf/Navigation-v0", False, ViewSettings(), {"n_agents": 2})

def starts(env):
    return {row.numpy().tobytes() for row in env.reset()["state"]}

def experiment(seed):
    evaluation, training = (task.get_env_fun(count, True, seed, "cpu")() for count in (4, 10))
    first = starts(evaluation)
    evaluation.set_seed(seed)  # as a static evaluation does
    assert starts(evaluation) == first
    return first, starts(training)

first, second = experiment(0), experiment(1)
assert len(set().union(*first, *second)) == 2 * (4 + 10)
assert experiment(0) == first
"""


@pytest.mark.parametrize("code", [PARTIAL_STEPS, SEEDS], ids=["partial steps", "seeds"])
def test_in_a_new_process(code):
    subprocess.run([sys.executable, "-c", code], check=True)
