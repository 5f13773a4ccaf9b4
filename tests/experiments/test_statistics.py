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


@pytest.mark.parametrize(("seeds", "skewed", "rare"), [(6, 0.89, 0.26), (20, 0.92, 0.64), (50, 0.94, 0.92)])
def test_what_the_manual_says_of_skewed_data(seeds, skewed, rare, rng):
    cases = (
        (rng.exponential(size=(seeds, 20_000)), 1, skewed),
        (1.0 * (rng.random((seeds, 20_000)) < 0.05), 0.05, rare),
    )
    for samples, truth, share in cases:
        _, low, high = map(np.array, estimate(samples))
        assert np.mean((low <= truth) & (high >= truth)) == pytest.approx(share, abs=0.012)


def test_the_interval_is_scipys_and_a_fractions_stays_one(rng):
    samples = rng.random(3)
    assert estimate(samples)[1:] == pytest.approx(stats.ttest_1samp(samples, 0).confidence_interval())
    assert estimate(np.array([0, 0, 0.1]), "lost_fraction_final").low == 0


def test_every_share_that_an_env_reports_has_an_interval_within_one():
    infos = [make(name, {}).reset(seed=0)[1] for name in ("Coverage", "Shepherding", "Navigation")]
    shares = {key for info in infos for key in info if key.endswith(("_fraction", "_inside"))}
    assert len(shares) >= 5
    for key in shares:
        assert estimate(np.array([0, 1, 1]), f"{key}_final")[1:] == (0, 1), key


@pytest.mark.parametrize("seeds", [1, 5])
def test_seeds_that_show_no_spread_get_no_interval(seeds):
    assert text(LOST, estimate(np.zeros(seeds))) == "0.000"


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
