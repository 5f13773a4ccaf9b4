"""From the filter options that a user gave to each population's complete settings."""

import dataclasses
from typing import Any

from mfcbf_gym.safety.risk.tuning import DEFAULT_RISK
from mfcbf_gym.scenario import FilterSettings, Scenario, defaults

_SHARED: dict[str, Any] = {"followers": "direct", "correction_penalty": 0.0}


def resolve(options: FilterSettings, scenario: Scenario, form: str) -> list[Any]:
    """Return the settings of the controlled agents, and of the followers if theirs differ and are used.

    What the options leave open comes from the scenario, and then from the defaults.
    """
    given = options.over(scenario.filter).over(
        FilterSettings(followers="leaders" if scenario.flock else None)
    )
    if given.asks_for_risk and form == "density":
        raise ValueError('risk counts individuals, and a Density task has none; use method="sampled"')
    by_default = scenario.has_robots or (scenario.version > 1 and form != "density")
    if given.asks_for_risk or (by_default and not given.asks_for_overlap):
        if given.followers == "leaders" and not scenario.flock:
            raise ValueError(
                'followers="leaders" does not apply to the risk filter without a repulsion_range; '
                'it needs method="sampled"'
            )
        settings: dict[str, Any] = {
            "method": "risk",
            "risk": DEFAULT_RISK,
            "progress": scenario.agent_radius > 0,
        }
        return [FilterSettings(**_SHARED | settings | given.given())]
    if scenario.has_robots:
        name = "agent_radius" if scenario.agent_radius else "dynamics"
        raise ValueError(
            f'method must be "risk" with this {name}: the paper\'s barrier knows only points with a velocity'
        )
    if given.progress is not None:
        raise ValueError("progress belongs to the risk filter; give a risk, or use circulation")
    own = _completed(given, scenario, 0)
    if len(scenario.groups) == 1 or own.followers == "off" or (scenario.flock and own.followers == "leaders"):
        return [own]
    if own.followers == "direct":  # leaders that circle the hazards spoil the herding
        return [dataclasses.replace(own, circulation=0.0), _completed(given, scenario, 1)]
    if scenario.repulsion is None:
        raise ValueError(
            f'followers must be "direct" or "off": {scenario.task} has no repulsion that we know'
        )
    if own.threshold is None:  # to push followers off a rim, leaders must stand close to it
        own = dataclasses.replace(own, bandwidth=own.bandwidth / 2)
    # Leaders cannot hold followers as far from the hazards as their own steering can, and trying to closes
    # the gaps that the herd must pass through.
    through_leaders = FilterSettings(max_fraction=0.04, rate=0.5 / scenario.units.time)
    return [own, _completed(given.over(through_leaders), scenario, 1)]


def penalty_unit(scenario: Scenario) -> float:
    """Return the correction that costs one `correction_penalty`: in version 2, `max_speed`."""
    return scenario.units.length / scenario.units.time


def _completed(given: FilterSettings, scenario: Scenario, group: int) -> Any:
    """Only `threshold` and `max_fraction` may stay None. The paper's QP gets the paper's threshold."""
    settings: dict[str, Any] = _SHARED | {
        "method": "sampled",
        "solver": "exact",
        "margin": 0.0,
        "rate": defaults.PAPER_RATE / scenario.units.time,
        "bandwidth": given.bandwidth or defaults.bandwidth(scenario),
        "circulation": 0.0,
    }
    if given.method == "continuous" and given.max_fraction is None:
        settings["margin"] = defaults.PAPER_MARGIN / scenario.units.time
        settings["threshold"] = scenario.groups[group].paper_threshold
    settings |= given.given()
    if isinstance(given.threshold, tuple):
        if len(scenario.groups) == 1:
            raise ValueError(f"threshold must be one number in {scenario.task}")
        settings["threshold"] = given.threshold[group]
    return FilterSettings(**settings)
