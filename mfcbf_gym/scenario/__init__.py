"""Frozen, validated settings. Their defaults are the paper's, or in version 2 follow from the site."""

from mfcbf_gym.scenario import filter_defaults  # noqa: F401  it lets `Filter.from_scenario` read scenarios
from mfcbf_gym.scenario.coverage import CoverageScenario
from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.scenario.navigation import NavigationScenario
from mfcbf_gym.scenario.reader import load_scenario
from mfcbf_gym.scenario.settings import Scenario
from mfcbf_gym.scenario.shepherding import ShepherdingScenario

__all__ = [
    "CoverageScenario",
    "FilterSettings",
    "NavigationScenario",
    "Scenario",
    "ShepherdingScenario",
    "load_scenario",
]
