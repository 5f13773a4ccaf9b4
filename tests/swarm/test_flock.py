import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import make, paddock

from mfcbf_gym.swarm.interaction.drift import drift
from mfcbf_gym.swarm.particles import population
from mfcbf_gym.wrappers import to_pettingzoo

LONERS = dict.fromkeys(("flock_cohesion", "flock_sight", "flock_separation", "flock_spacing"))


@pytest.mark.parametrize("changes", [{}, {"boundary": "periodic"}, LONERS, LONERS | {"follower_speed": None}])
@given(
    seed=st.integers(0, 2**32), dogs=st.integers(1, 12), sheep=st.integers(1, 300), spread=st.floats(1, 200)
)
def test_the_drift_is_the_plain_sum_over_all_pairs(changes, seed, dogs, sheep, spread):
    rng, scenario = (
        np.random.default_rng(seed),
        paddock(n_leaders=dogs, flock_cohesion=0.7).replace(**changes),
    )
    middle = rng.uniform(0, scenario.size)
    leaders, followers = (rng.normal(middle, spread, (n, 2)) % scenario.size for n in (dogs, sheep))
    followers[-1], leaders[0] = followers[0], (200, 120)
    drift(
        scenario.flock_model,
        population(leaders.T.copy(), 0.0),
        followers.T.copy(),
        out := np.empty((2, sheep)),
    )
    assert pytest.approx(plain.flock_drift(leaders, followers, scenario), abs=1e-9) == out.T


def test_two_sheep_beside_a_dog_move_as_worked_out_by_hand():
    env = make("Shepherding", scenario=paddock(n_leaders=1, n_followers=2, diffusion=0, follower_speed=9))
    env.reset(options={"leaders": [(20, 50)], "followers": [(35, 50), (36, 50)]})
    env.step(np.zeros(2))
    speeds = (env.unwrapped.followers[:, 0] - (35, 36)) / env.unwrapped.dt
    assert speeds == pytest.approx([1 + 1 * 0.5 / 3 - 1, 14 / 15 - 14 / 15 * 0.5 / 3 + 1])


def test_a_dog_earns_more_behind_the_flock_than_before_it():
    env = to_pettingzoo(make("Shepherding", scenario=paddock(n_followers=1)))
    env.reset(options={"leaders": [(30, 100), (30, 10), (70, 100)], "followers": [(50, 100)]})
    behind, away, before = env.step({agent: np.zeros(2) for agent in env.agents})[1].values()
    assert [behind - away, before - away] == pytest.approx([1 / 12, -1 / 12], abs=0.005)
