import dataclasses

import pytest
from running import make, paddock, site

from mfcbf_gym.agents.training import TrainSettings, budget, folder, train
from mfcbf_gym.scenario import FilterSettings, ShepherdingScenario


@pytest.mark.expensive
@pytest.mark.parametrize("form", ["field", "agents"])
def test_the_bounds_of_all_a_runs_episodes_add_up_to_one_risk(tmp_path, bounds, form):
    settings = TrainSettings(scenario="warehouse", form=form, steps=600, num_envs=2, eval_episodes=1)
    train(dataclasses.replace(settings, set=("horizon=20", "n_agents=30")), tmp_path, progress=False)
    assert len(bounds) > 10
    assert 0.007 < sum(bounds) <= 0.01
    assert folder.read_run(tmp_path)[1].filter.risk in (None, 0.01)


@pytest.mark.parametrize(
    ("name", "settings", "shared"),
    [
        ("Coverage", {"scenario": site()}, True),
        ("Shepherding", {"scenario": ShepherdingScenario(filter=FilterSettings(risk=0.5))}, True),
        ("Coverage", {}, False),
        ("Navigation", {}, False),
        ("Shepherding", {"scenario": paddock()}, False),
    ],
)
def test_only_a_risk_that_noise_can_spend_is_shared_out(name, settings, shared):
    setup = make(name, **settings).unwrapped.core.setup
    assert (budget.share_of_risk({"steps": 1000, "num_envs": 2}, setup) is not None) == shared
