"""From the filter options that a user gave to each population's complete settings."""

import dataclasses
from typing import Any

from mfcbf_gym.scenario import FilterSettings, Scenario
from mfcbf_gym.scenario.tasks import PAPER_MARGIN, PAPER_RATE

# Leaders cannot hold followers as far from the hazards as their own steering can, and trying to closes
# the gaps that the herd must pass through.
_THROUGH_LEADERS = FilterSettings(max_fraction=0.04, rate=0.5)


def resolve(options: FilterSettings, scenario: Scenario) -> list[Any]:
    """Return the settings of the controlled agents, and of the followers if they are protected.

    What the options leave open comes from the scenario, and then from the defaults.
    """
    given = options.over(scenario.filter)
    own = _completed(given, scenario, 0)
    if len(scenario._groups) == 1 or own.followers == "off":
        return [own]
    if own.followers == "direct":  # leaders that circle the hazards spoil the herding
        return [dataclasses.replace(own, circulation=0.0), _completed(given, scenario, 1)]
    if own.threshold is None:  # to push followers off a rim, leaders must stand close to it
        own = dataclasses.replace(own, bandwidth=own.bandwidth / 2)
    return [own, _completed(given.over(_THROUGH_LEADERS), scenario, 1)]


def _completed(given: FilterSettings, scenario: Scenario, group: int) -> Any:
    """Only `threshold` and `max_fraction` may stay None. The paper's QP gets the paper's threshold."""
    settings: dict[str, Any] = {
        "method": "sampled",
        "followers": "direct",
        "solver": "exact",
        "margin": 0.0,
        "rate": PAPER_RATE,
        "bandwidth": scenario.paper_bandwidth,
        "circulation": 0.0,
        "correction_penalty": 0.0,
    }
    if given.method == "continuous" and given.max_fraction is None:
        settings |= {"margin": PAPER_MARGIN, "threshold": scenario._groups[group].paper_threshold}
    settings |= given.given()
    if isinstance(given.threshold, tuple):
        if len(scenario._groups) == 1:
            raise ValueError("threshold must be one number in coverage")
        settings["threshold"] = given.threshold[group]
    return FilterSettings(**settings)
