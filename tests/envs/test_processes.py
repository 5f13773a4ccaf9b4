import multiprocessing
import os
import subprocess
import sys

import gymnasium as gym
import pytest
from running import make, same, steps

from mfcbf_gym.wrappers import SafetyFilterWrapper

pytestmark = pytest.mark.expensive
STEP = """
import gymnasium as gym, mfcbf_gym
from mfcbf_gym.agents import make_agent
from mfcbf_gym.wrappers import SafetyFilterWrapper
env = SafetyFilterWrapper(gym.make("mfcbf/Shepherding-v0"))
env.step(make_agent("nominal", env).predict(env.reset(seed=0)[0])[0])
"""


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_stepping_loads_no_heavy_library():
    assert (
        python(STEP + "import sys; print({'torch', 'cvxpy', 'pygame', 'matplotlib'} & set(sys.modules))")
        == "set()"
    )


def test_torchs_thread_count_is_left_alone():
    assert python("import torch; torch.set_num_threads(3)" + STEP + "print(torch.get_num_threads())") == "3"


@pytest.mark.parametrize("context", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_workers_run_after_the_parent_has_stepped(context):
    local = gym.vector.SyncVectorEnv([lambda: make("ShepherdingField", {})] * 2)
    expected = [local.reset(seed=0), *steps(local, 2)]
    workers = gym.make_vec(
        "mfcbf/ShepherdingField-v0", 2, "async", {"context": context}, [SafetyFilterWrapper]
    )
    assert same([workers.reset(seed=0), *steps(workers, 2)], expected)
    workers.close()


def test_the_envs_run_as_plain_python_with_the_compiler_off():
    code = """
import gymnasium as gym, numpy as np, mfcbf_gym
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper
few = {"n_leaders": 3, "n_followers": 5, "n_hazards": 1}
moving = {"hazard_speed": 1, "boundary": "walls", "start_clearance": None}  # starts then need no table
for name, options, settings in [
    ("Coverage", {}, {"n_agents": 5, "n_hazards": 1}),
    ("Shepherding", {"risk": 0.1, "look_ahead": False}, few | moving),
    ("Navigation", {}, {"n_agents": 12, "size": (1, 1), "diffusion": 1e-5}),
]:
    envs = VectorSafetyFilterWrapper(gym.make_vec(f"mfcbf/{name}-v0", 2, **settings), **options)
    envs.reset(seed=0)
    for _ in range(10):
        _, rewards, _, _, infos = envs.step(np.ones(envs.action_space.shape))
    print(*rewards, *infos["correction"])
from mfcbf_gym.safety import RiskFilter
shield, point = RiskFilter([(0, 0, 1)], diffusion=0, dt=0.1, max_speed=1, horizon=9), np.array([[1.5, 0]])
for _ in range(10):
    point = point + 0.1 * shield.apply(point, -point).velocities
print(np.linalg.norm(point))
"""
    plain, compiled = (python(code, NUMBA_DISABLE_JIT=switch).split() for switch in "10")
    assert len(plain) == 13 and float(plain[-1]) > 1
    assert list(map(float, plain)) == pytest.approx(list(map(float, compiled)), abs=1e-4)


def test_a_numba_that_has_changed_is_named():
    code = "import numba.core.compiler as c; del c.CompileResult._rebuild\n"
    assert "pip install" in python(code + "try: import mfcbf_gym\nexcept ImportError as e: print(e)")
