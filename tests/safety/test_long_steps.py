"""The paper's barrier with steps longer than its bandwidth."""

import numpy as np
import pytest
from running import episode, make

from mfcbf_gym.safety import KernelOverlapBarrier, Polygon, SafetyFilter

warns = lambda: pytest.warns(UserWarning, match="dt=.*max_speed.*risk=")  # noqa: E731
PATHS = pytest.mark.parametrize("options", [{}, {"alpha": lambda h: 0.1 * h}], ids=["compiled", "python"])


@pytest.mark.parametrize(
    ("name", "settings"), [("Coverage", {"dt": 0.2}), ("CoverageField", {"max_speed": 20})]
)
def test_an_adversary_with_long_steps_is_held_flagged_and_warned_of(name, settings):
    with warns():
        run = episode(make(name, {}, horizon=20, **settings), "adversary")
    assert run["cost"].mean() < 0.01
    assert not run["filter_feasible"].any()


@PATHS
def test_a_swarm_does_not_hop_a_thin_wall(options):
    wall = Polygon([(1.5, -3), (1.55, -3), (1.55, 3), (1.5, 3)])
    env = make("Coverage", options, dt=0.2, size=(6, 6), boundary="walls", hazards=[wall], horizon=6)
    with warns():
        run = episode(env, lambda _: np.tile([1.0, 0.0], 720))
    assert np.mean(env.unwrapped.positions[:, 0] > 1.5) < 0.02
    assert not run["filter_feasible"].any()


@PATHS
@pytest.mark.parametrize("dt", [0.2, 0.5])
def test_one_agent_is_neither_thrown_back_nor_sent_across(dt, options):
    barrier = KernelOverlapBarrier([(0, 0, 0.5)], bandwidth=0.2)
    with warns():
        result = SafetyFilter(barrier, diffusion=0, dt=dt, max_speed=5, **options).apply(
            [(-0.9, 0)], [(4, 0)]
        )
    assert -0.5 < result.velocities[0, 0] * dt < 0.4
    assert not result.feasible


def test_the_papers_qp_is_flagged_and_not_changed():
    barrier = KernelOverlapBarrier([(0, 0, 0.5)], bandwidth=0.2)
    with warns():
        result = SafetyFilter(barrier, diffusion=0, dt=1, method="continuous").apply([(-2.5, 0)], [(4, 0)])
    assert (result.velocities.tolist(), result.feasible) == ([[4, 0]], False)


@pytest.mark.filterwarnings("error")
def test_long_steps_that_touch_nothing_are_left_alone():
    barrier = KernelOverlapBarrier([(0, 0, 0.5)], bandwidth=0.2)
    result = SafetyFilter(barrier, diffusion=0, dt=0.5, max_speed=5).apply([(-1, 2)], [(4, 0)])
    assert (result.velocities.tolist(), result.feasible) == ([[4, 0]], True)
