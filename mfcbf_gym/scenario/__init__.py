"""Frozen, validated settings. Their defaults are the paper's, or in version 2 follow from the site."""

from typing import TYPE_CHECKING, Any

from mfcbf_gym.scenario import filter_defaults  # noqa: F401  it lets `Filter.from_scenario` read scenarios
from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.scenario.reader import load_scenario
from mfcbf_gym.scenario.settings import KINDS, Scenario

if TYPE_CHECKING:
    from mfcbf_gym.tasks.coverage import CoverageScenario
    from mfcbf_gym.tasks.navigation import NavigationScenario
    from mfcbf_gym.tasks.shepherding import ShepherdingScenario

__all__ = [
    "CoverageScenario",
    "FilterSettings",
    "NavigationScenario",
    "Scenario",
    "ShepherdingScenario",
    "load_scenario",
]


def __getattr__(name: str) -> Any:
    """Each task's own file defines its settings."""
    for kind in KINDS.values():
        if kind.__name__ == name:
            return kind
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
