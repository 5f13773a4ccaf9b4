import numpy as np
import pytest
from running import make
from scipy import stats

from mfcbf_gym.experiments.candidates import cross
from mfcbf_gym.experiments.statistics import Estimate, Outcome, estimate
from mfcbf_gym.experiments.tables import LOST, text
from mfcbf_gym.scenario import CoverageScenario


@pytest.mark.parametrize("seeds", [2, 4, 6, 20])
def test_intervals_hold_the_truth_on_normal_data(seeds, rng):
    _, low, high = map(np.array, estimate(rng.normal(3, 2, (seeds, 5000))))
    assert np.mean((low <= 3) & (high >= 3)) == pytest.approx(0.95, abs=0.01)


def coverage(samples, truth, name="", **options):
    _, low, high = map(np.array, estimate(samples, name, **options))
    return np.mean((low <= truth) & (high >= truth))


@pytest.mark.parametrize(("seeds", "skewed", "rare"), [(6, 0.89, 0.26), (20, 0.92, 0.64), (50, 0.94, 0.92)])
def test_what_the_manual_says_of_students_t_on_skewed_data(seeds, skewed, rare, rng):
    assert coverage(rng.exponential(size=(seeds, 20_000)), 1) == pytest.approx(skewed, abs=0.012)
    assert coverage(1.0 * (rng.random((seeds, 20_000)) < 0.05), 0.05) == pytest.approx(rare, abs=0.012)


@pytest.mark.parametrize(("seeds", "rare"), [(6, 0.997), (20, 0.984), (50, 0.988)])
def test_a_losss_interval_holds_the_truth_on_any_data(seeds, rare, rng):
    shape, name = (seeds, 20_000), "lost_fraction_final"
    assert coverage(rng.normal(0.5, 0.1, shape), 0.5, name) > 0.995
    assert coverage(rng.exponential(0.05, shape), 0.05, name) > 0.995
    assert coverage(1.0 * (rng.random(shape) < 0.05), 0.05, name) == pytest.approx(rare, abs=0.004)
    for a, b in ((0.02, 0.5), (0.1, 0.1), (3, 0.05)):
        one, other = rng.beta(a, b, shape), rng.beta(b, a, shape)
        assert coverage(one, a / (a + b), name) > 0.95
        assert coverage(one - other, (a - b) / (a + b), name, differences=True) > 0.95


@pytest.mark.parametrize("losses", [0, 1, 7, 20])
def test_episodes_that_lose_all_or_nothing_get_the_exact_binomial_interval(losses):
    found = estimate(1.0 * (np.arange(20) < losses), "collided_fraction_final")
    assert found[1:] == pytest.approx(stats.binomtest(losses, 20).proportion_ci(), abs=1e-9)


def test_the_interval_is_scipys_and_a_fractions_stays_one(rng):
    samples = rng.random(3)
    assert estimate(samples)[1:] == pytest.approx(stats.ttest_1samp(samples, 0).confidence_interval())
    assert estimate(np.array([0, 0, 0.1]), "goal_fraction_final").low == 0


def test_every_share_that_an_env_reports_has_an_interval_within_one():
    infos = [make(name, {}).reset(seed=0)[1] for name in ("Coverage", "Shepherding", "Navigation")]
    shares = {key for info in infos for key in info if key.endswith(("_fraction", "_inside"))}
    assert len(shares) >= 5
    for key in shares:
        _, low, high = estimate(np.array([0, 1, 1]), f"{key}_final")
        assert 0 <= low < 0.1 and 0.99 < high <= 1, key


@pytest.mark.parametrize("seeds", [1, 5])
def test_seeds_that_show_no_spread_get_no_interval(seeds):
    assert text(LOST, estimate(np.zeros(seeds))) == "0.000"


def test_no_loss_in_six_episodes_leaves_a_wide_interval():
    assert text(LOST, estimate(np.zeros(6), LOST.metric)) == "0.000\n[0.000, 45.926]"


def test_a_figure_that_rounds_to_zero_has_no_minus():
    assert text(LOST, Estimate(-1e-9, -1e-8, 0.01)) == "0.000\n[0.000, 1.000]"


def test_only_what_can_be_negative_has_an_interval_below_zero():
    results = [
        {
            "seed": seed,
            "metrics": dict.fromkeys(("correction_mean", "risk_bound_final", "return", "barrier_mean"), x),
        }
        for seed, x in enumerate([0.0, 0.1, 3.0])
    ]
    rows = cross(CoverageScenario(), "agents", ["nominal"], ["default", "default:correction_penalty=1"])
    free, penalised = (Outcome.of(row, results) for row in rows)
    assert [free.metric(name).low < 0 for name in results[0]["metrics"]] == [False, False, False, True]
    assert penalised.metric("return").low < 0
