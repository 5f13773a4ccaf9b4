"""A training run's risk budget. With thousands of episodes at 0.01 each, it would lose some agents."""

import math

from mfcbf_gym.agents.training import models
from mfcbf_gym.agents.training.learners import decisions
from mfcbf_gym.agents.training.settings import chosen_filter
from mfcbf_gym.checks import Settings
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.safety.risk.tuning import DEFAULT_RISK, LEAST_RISK
from mfcbf_gym.scenario.filter_defaults import resolve

_RESERVE = 0.05  # of what is left, kept for a run that is extended


def run_risk(settings: Settings, setup: Setup) -> float | None:
    """Return what a whole run may spend. None if the filter has no risk, or steers nobody who has noise."""
    chosen = resolve(chosen_filter(settings.get("method")), setup.scenario, setup.form.name)[0]
    steered = setup.scenario.groups[: None if chosen.followers == "direct" else 1]
    risk = dict(chosen.parameters).get("risk", DEFAULT_RISK) if chosen.method == "local" else chosen.risk
    return risk if any(group.diffusion for group in steered) else None


def round_length(settings: Settings, setup: Setup) -> int:
    """Return the steps that one episode in each env takes."""
    return decisions(setup) * settings["num_envs"]


def share_of_risk(settings: Settings, setup: Setup, left: float | None = None, done: int = 0) -> float | None:
    """Return an episode's part of the risk that is `left`, once so many steps are `done`."""
    if (risk := run_risk(settings, setup)) is None:
        return None
    share = (1 - _RESERVE) * (risk if left is None else left) / most_episodes(settings, setup, done)
    return max(share, LEAST_RISK)


def most_episodes(settings: Settings, setup: Setup, done: int) -> int:
    steps = max(settings["steps"] - done, 0) + models.rollout(settings) * settings["num_envs"]
    cut_short = bool(settings.get("planner") or settings.get("local")) and steps > round_length(
        settings, setup
    )
    return (math.ceil(steps / round_length(settings, setup)) + cut_short) * settings["num_envs"]
