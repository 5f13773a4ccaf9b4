import numpy as np
import plain
import pytest
from running import episode, make

from mfcbf_gym.safety import KernelOverlapBarrier, SafetyFilter
from mfcbf_gym.safety.overlap.through_leaders import OUTER_RATE, IndirectFilter
from mfcbf_gym.swarm.interaction.drift import Drift, drift
from mfcbf_gym.swarm.interaction.leader_repulsion import Repulsion
from mfcbf_gym.swarm.particles import population

ROWS = [(2.0, 0.5, 0.5)]


def test_the_half_space_is_the_derivative_of_the_followers_slack(rng):
    def slack(leaders, followers):
        level, gradient, laplacian = plain.disks_potential(ROWS, 0.25, followers)
        growth = (gradient * plain.drift(leaders, followers, reach=4)).sum(axis=1) + 0.005 * laplacian
        return 0.1 * (0.002 - level.mean()) - growth.mean()

    class PlainDrift(Drift):
        in_python = True

    @drift.register
    def _push(law: PlainDrift, leaders, points, out):
        out[:] = plain.drift(leaders.positions.T, points.T, reach=4).T

    y = rng.normal((-1, 0), 0.5, (10, 2))
    u = rng.normal(size=(10, 2))
    x = rng.normal((1.2, 0.5), 0.2, (50, 2))
    barrier = KernelOverlapBarrier(ROWS, bandwidth=0.25, threshold=0.002)
    own, theirs = (SafetyFilter(barrier, diffusion=each, dt=1e-4) for each in (0, 0.005))
    leaders = population(y.T.copy(), 0.0)
    followers = population(x.T.copy(), 0.005)
    v = plain.drift(y, x, reach=4)
    followers.nominal[:] = v.T
    _, gradient, bound = IndirectFilter(
        own, theirs, PlainDrift(), Repulsion(1.0, np.pi, False), OUTER_RATE
    ).half_space(leaders, followers, 0.0)
    assert -(gradient.T * u).sum() / 10 == pytest.approx(
        (slack(y + 1e-5 * u, x) - slack(y, x)) / 1e-5, rel=0.03
    )
    own_motion = (slack(y, x + 1e-5 * v) - slack(y, x)) / 1e-5
    assert bound - OUTER_RATE * slack(y, x) == pytest.approx(own_motion, rel=0.01)


def test_the_followers_drift_is_untouched():
    env = make("Shepherding", {"followers": "leaders"}, diffusion=0, n_leaders=20, n_followers=60)
    env.reset(seed=3)
    task, start = env.unwrapped, env.unwrapped.positions
    for _ in range(10):
        before = task.followers
        expected = task.scenario.repulsion_strength * plain.drift(task.positions, task.followers)
        env.step(np.zeros(40))
        assert plain.TORUS.offset(task.followers - before) / task.dt == pytest.approx(expected, abs=1e-3)
    assert abs(task.positions - start).max() > 0.05


@pytest.mark.expensive
def test_leaders_alone_keep_followers_out_and_stay_out_themselves():
    through, off = (
        episode(make("Shepherding", {"followers": mode}, horizon=12), "feedback")
        for mode in ("leaders", "off")
    )
    assert through["followers_inside"].max() < off["followers_inside"].max() / 2
    assert through["leaders_inside"].mean() < 2e-4
