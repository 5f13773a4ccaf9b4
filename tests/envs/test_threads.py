"""A vector env keeps to the faster of its two ways to step. The clock here is made up."""

import pytest

from mfcbf_gym.envs import threads


def run(monkeypatch, costs, has_threads=True):
    """Return each step's choice and time. `costs` gives a step's, without threads and with."""
    clock = [1.0]
    monkeypatch.setattr(threads.time, "perf_counter", lambda: clock[0])
    chooser, steps = threads.WhereFaster(has_threads), []
    for cost in costs:
        with chooser.choice() as threaded:
            clock[0] += cost[threaded]
            steps.append((threaded, cost[threaded]))
    return steps


@pytest.mark.parametrize("cost", [(1, 3), (3, 1), (40, 1)])
def test_the_time_is_near_that_of_the_faster_way(monkeypatch, cost):
    steps = run(monkeypatch, [cost] * 20_000)
    assert sum(time for _, time in steps) < 1.03 * 20_000 * min(cost)


def test_a_step_that_compiles_does_not_count_and_a_change_is_followed(monkeypatch):
    steps = run(monkeypatch, [(1e4, 1e4)] + [(2, 1)] * 500 + [(0.5, 1)] * 500)
    assert sum(threaded for threaded, _ in steps[100:500]) > 390
    assert sum(threaded for threaded, _ in steps[800:]) < 10


def test_one_thread_is_all_that_is_used_if_it_is_all_that_is_allowed(monkeypatch):
    assert not any(threaded for threaded, _ in run(monkeypatch, [(2, 1)] * 500, has_threads=False))
