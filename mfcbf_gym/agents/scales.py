"""The length and the time that the analytic laws' constants are multiples of. Both are 1 in the paper."""

import math
import statistics

from mfcbf_gym.envs.action_modes import PAPER_DT_AND_SPEED, ActionMode
from mfcbf_gym.scenario import Scenario, defaults
from mfcbf_gym.scenario.settings import Units


def paper_units(scenario: Scenario, form: ActionMode) -> Units:
    """Three settings each suggest a time. Their median scales with all, and no single one upsets it."""
    paper, (dt, speed) = scenario.paper, PAPER_DT_AND_SPEED[form.name]
    length = math.sqrt(scenario.domain.area) / defaults.PAPER_SIDE
    times = [
        length * speed / form.max_speed,
        length**2 * paper["diffusion"] / scenario.diffusion if scenario.diffusion else math.inf,
        length * paper["repulsion_strength"] / scenario.repulsion.strength
        if scenario.repulsion and scenario.repulsion.strength
        else form.timing.dt / dt,
    ]
    return Units(length, statistics.median(times))
