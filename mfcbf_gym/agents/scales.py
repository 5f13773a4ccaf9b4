"""The length and the time that the analytic laws' constants are multiples of. Both are 1 in the paper."""

import math
import statistics

from mfcbf_gym.envs.action_modes import ActionMode
from mfcbf_gym.scenario import Scenario, defaults
from mfcbf_gym.scenario.defaults import PAPER_DT_AND_SPEED
from mfcbf_gym.scenario.settings import Units


def paper_units(scenario: Scenario, form: ActionMode) -> Units:
    """Three settings each suggest a time. Their median scales with all, and no single one upsets it."""
    paper = scenario.presets[1]
    dt, speed = PAPER_DT_AND_SPEED[form.name]
    length = math.sqrt(scenario.domain.area) / defaults.PAPER_SIDE
    by_speed = length * speed / form.max_speed
    strength = scenario.push and scenario.push.strength
    by_noise = length**2 * paper["diffusion"] / scenario.diffusion if scenario.diffusion else math.inf
    by_push = length * paper["repulsion_strength"] / strength if strength else form.timing.dt / dt
    return Units(length, statistics.median([by_speed, by_noise, by_push]))
