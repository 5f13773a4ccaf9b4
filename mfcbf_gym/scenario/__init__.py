"""Frozen, validated settings. The classes' defaults are the paper's."""

from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.scenario.reader import load_scenario
from mfcbf_gym.scenario.tasks import CoverageScenario, Scenario, ShepherdingScenario

__all__ = ["CoverageScenario", "FilterSettings", "Scenario", "ShepherdingScenario", "load_scenario"]
