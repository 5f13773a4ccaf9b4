"""An agent with no other robot near it, whose nominal velocity is safe, gets that velocity."""

import copy

import numpy as np
import pytest
from running import make

from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.wrappers import SafetyFilterWrapper

CORNER = Polygon([(-1, -1), (0, -1), (0, -0.4), (-0.6, -0.4), (-0.6, 0.6), (-1, 0.6)])


@pytest.mark.parametrize("dynamics", ["single_integrator", "double_integrator", "unicycle"])
def test_deadlock_resolution_leaves_a_safe_command_of_a_lone_robot(dynamics, rng):
    """A copy of the task behind a filter with no deadlock resolution says whether a command is safe."""
    site = {"n_agents": 1, "size": (2.2, 2.2), "hazards": [Disk((0.4, 0.3), 0.5), CORNER]}
    env = make("Navigation", {}, dynamics=dynamics, **site)
    env.reset(seed=1)
    were_safe = []
    for action in rng.uniform(-1, 1, (40, 2)).astype(np.float32).repeat(20, axis=0):
        plain = SafetyFilterWrapper(copy.deepcopy(env.unwrapped), progress=False)
        were_safe.append(not plain.step(action)[4]["filter_active"])
        assert not (env.step(action)[4]["filter_active"] and were_safe[-1])
    assert 0.05 < np.mean(were_safe) < 0.95
