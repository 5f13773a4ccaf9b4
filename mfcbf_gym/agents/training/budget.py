"""A training run's risk budget. With thousands of episodes at 0.01 each, it would lose some agents."""

import math
from typing import Any

from mfcbf_gym.agents.training import models, shared
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.safety.risk.tuning import LEAST_RISK
from mfcbf_gym.scenario import FilterSettings
from mfcbf_gym.wrappers.defaults import resolve
from mfcbf_gym.wrappers.families import steered_groups


def share_of_risk(settings: dict[str, Any], setup: Setup) -> float | None:
    """Return an episode's part of `risk`. None if the filter has no risk, or steers nobody who has noise."""
    scenario, form = setup.scenario, setup.form
    chosen = resolve(FilterSettings(), scenario, form.name)[0]
    steered = scenario.groups[: steered_groups(scenario, chosen)]
    if chosen.risk is None or not any(group.diffusion for group in steered):
        return None
    decisions = math.ceil(form.decisions / (shared.hold(setup) if form.name == "agents" else 1))
    rounds = math.ceil((settings["steps"] / settings["num_envs"] + models.ROLLOUT) / decisions)
    return max(chosen.risk / (rounds * settings["num_envs"]), LEAST_RISK)
