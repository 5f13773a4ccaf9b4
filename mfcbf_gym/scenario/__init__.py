"""Frozen, validated settings. Their defaults are the paper's, or in version 2 follow from the site."""

from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.scenario.reader import load_scenario
from mfcbf_gym.scenario.tasks import CoverageScenario, Scenario, ShepherdingScenario

__all__ = ["CoverageScenario", "FilterSettings", "Scenario", "ShepherdingScenario", "load_scenario"]
