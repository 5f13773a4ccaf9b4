import numpy as np
import pytest
from running import make

from mfcbf_gym.safety import check_stability

X = np.tile((np.arange(64)[:, None] + 0.5) * np.pi / 32 - np.pi, 64)
UNIFORM = np.full((64, 64), 1 / (4 * np.pi**2))


@pytest.mark.parametrize("size", [0.04, 0.3])
def test_the_constants_of_a_sine_field(size):
    drift = np.stack([size * np.sin(X), 0 * X], axis=-1)
    check = check_stability(UNIFORM[None], drift[None], UNIFORM, diffusion=0.05)
    assert check.decay == pytest.approx(0.1 - size, rel=0.01)
    assert check.forcing == pytest.approx(size / (2 * np.pi), rel=0.01)
    assert check.holds == (size < 0.1)
    assert check.bound == pytest.approx(
        (size / (2 * np.pi) / (0.1 - size)) ** 2 if size < 0.1 else np.inf, rel=0.02
    )


def test_a_rollout_ends_below_the_bound():
    env = make("CoverageDensity", n_hazards=0, diffusion=0.2, horizon=40)
    env.reset(seed=0)
    action, densities, drifts = np.stack([0.1 * np.sin(X[4::8, 4::8]), np.zeros((8, 8))]), [], []
    for _ in range(40):
        env.step(action)
        densities.append(env.unwrapped.density[0])
        drifts.append(env.unwrapped.velocity_field[0])
    check = check_stability(densities, drifts, UNIFORM, diffusion=0.2)
    assert check.holds
    assert check.bound / 10 < check.errors[-1] < check.bound < check.errors[0]
