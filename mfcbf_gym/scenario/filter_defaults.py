"""From a scenario and the options that a user gave, to each population's filter and its world."""

import dataclasses
import os
from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.checks import Settings
from mfcbf_gym.geometry.shapes import as_hazards
from mfcbf_gym.safety import Filter, RiskFilter, SafetyFilter
from mfcbf_gym.safety.barrier import GivenBarriers
from mfcbf_gym.safety.base import WorldDescription, describe
from mfcbf_gym.safety.catalogue import METHODS, options_of
from mfcbf_gym.safety.risk.tuning import DEFAULT_RISK
from mfcbf_gym.scenario import defaults
from mfcbf_gym.scenario.filtering import SHARED, FilterSettings
from mfcbf_gym.scenario.reader import load_scenario
from mfcbf_gym.scenario.settings import Scenario

_SHARED: Settings = {"followers": "direct", "correction_penalty": 0.0}


def resolve(options: FilterSettings, scenario: Scenario, form: str) -> list[Any]:
    """Return the settings of the controlled agents, and of the followers if they get a filter.

    What the options leave open comes from the scenario, and then from the defaults.
    """
    given = options.over(scenario.filter)
    populations = len(scenario.groups)
    if scenario.flock_model:
        given = given.over(FilterSettings(followers="leaders"))
    if form == "density" and (given.asks_for_risk or given.asks_for_other):
        name = "risk" if given.asks_for_risk else "this method"
        raise ValueError(f'{name} counts individuals, and a Density task has none; use method="sampled"')
    by_default = scenario.conventions.risk_by_default and form != "density"
    by_default |= scenario.has_robots or scenario.sensing.imperfect or scenario.disturbance > 0
    by_default |= bool(scenario.water) and form != "density"
    if given.asks_for_risk or given.asks_for_other or (by_default and not given.asks_for_overlap):
        if given.followers == "leaders" and not scenario.flock_model:
            name = "this method" if given.asks_for_other else "the risk filter"
            advice = 'without a repulsion_range; it needs method="sampled"'
            raise ValueError(f'followers="leaders" does not apply to {name} {advice}')
        if given.asks_for_other:
            own = FilterSettings.from_options(_SHARED | given.given())
            all_count = own.followers == "direct" or own.method == "local"  # whose bound covers all
            return [own] * (populations if all_count else 1)
        usual = {"method": "risk", "risk": DEFAULT_RISK, "progress": scenario.agent_radius > 0}
        own = FilterSettings.from_options(_SHARED | usual | given.given())
        return [own] * populations  # all are in the bound
    if scenario.has_robots:
        name = "agent_radius" if scenario.agent_radius else "dynamics"
        chosen = next(
            key for key in ("method", "max_fraction", "threshold", "margin") if key in given.given()
        )
        raise ValueError(
            f'method must be "risk" or another that knows robots with this {name}, but {chosen} selects the '
            "paper's barrier, which knows only points"
        )
    if foreign := [name for name in given.given() if name not in (*SHARED, *options_of(SafetyFilter))]:
        advice = ", or use circulation" if foreign[0] == "progress" else ""
        raise ValueError(f"{foreign[0]} belongs to the risk filter; give a risk{advice}")
    own = _completed(given, scenario, 0)
    if (
        not scenario.has_followers
        or own.followers == "off"
        or (scenario.flock_model and own.followers == "leaders")
    ):
        return [own]
    if own.followers == "direct":  # leaders that circle the hazards spoil the herding
        return [dataclasses.replace(own, circulation=0.0), _completed(given, scenario, 1)]
    if scenario.push is None:
        raise ValueError(f'followers must be "direct" or "off": {scenario.task} has no known repulsion')
    if own.threshold is None:  # to push followers off a boundary, leaders must stand close to it
        own = dataclasses.replace(own, bandwidth=own.bandwidth / 2)
    # Leaders cannot hold followers as far from the hazards as their own steering can, and trying to closes
    # the gaps that the herd must pass through.
    through_leaders = FilterSettings(max_fraction=0.04, rate=0.5 / scenario.units.time)
    return [own, _completed(given.over(through_leaders), scenario, 1)]


def new_filter(settings: FilterSettings, given: GivenBarriers) -> Filter:
    """Return the filter that complete settings describe."""
    if settings.source:
        raise ValueError(f"method is {settings.source}, which no file may import; pass it yourself")
    kind: Any = METHODS[settings.method] if isinstance(settings.method, str) else settings.method
    shield: Filter = (kind if isinstance(kind, Filter) else kind()).configured(_parameters(settings))
    if given.barriers or given.alpha:
        if not isinstance(shield, SafetyFilter | RiskFilter):
            option = "barriers" if given.barriers else "alpha"
            raise ValueError(f'{option} does not apply to this method; it needs "risk" or "sampled"')
        shield.given = given
    return shield


def _parameters(settings: FilterSettings) -> Settings:
    """Return those of complete settings that are the filter's own."""
    parameters = {name: value for name, value in settings.given().items() if name not in SHARED}
    if settings.asks_for_overlap:
        return parameters | {"method": settings.method}
    if settings.asks_for_risk:  # it lets the idle values of the paper's options pass
        known = {*options_of(RiskFilter), *dict(settings.parameters)}
        return {name: value for name, value in parameters.items() if name in known}
    return parameters


@describe.register
def _describe(
    scenario: Scenario, shield: Filter, form: str, hazards: Any
) -> tuple[WorldDescription, Settings]:
    checks.choice("form", form, ("agents", "field"))
    if scenario.has_followers:
        raise ValueError("scenario has followers, which only an env's wrapper can guard")
    if hazards is None and (scenario.layout or scenario.draws_hazards):
        raise ValueError("hazards is required, since the scenario draws its own; pass env.unwrapped.hazards")
    shapes = scenario.fixed_hazards if hazards is None else as_hazards(hazards, scenario.domain)
    settings = resolve(FilterSettings.from_options({"method": shield}), scenario, form)[0]
    return scenario.world(form, shapes), _parameters(settings)


@describe.register(str | os.PathLike)
def _describe_file(path: str, shield: Filter, form: str, hazards: Any) -> tuple[WorldDescription, Settings]:
    return describe(load_scenario(path), shield, form, hazards)


def penalty_unit(scenario: Scenario) -> float:
    """Return the correction that costs one `correction_penalty`: in version 2, `max_speed`."""
    return scenario.units.length / scenario.units.time


def _completed(given: FilterSettings, scenario: Scenario, group: int) -> Any:
    """Only `threshold` and `max_fraction` may stay None. The paper's QP gets the paper's threshold."""
    settings = _SHARED | {"method": "sampled", "solver": "exact", "margin": 0.0, "circulation": 0.0}
    settings["rate"] = defaults.PAPER_RATE / scenario.units.time
    settings["bandwidth"] = given.bandwidth or defaults.bandwidth(scenario)
    if given.method == "continuous" and given.max_fraction is None:
        settings["margin"] = defaults.PAPER_MARGIN / scenario.units.time
        settings["threshold"] = scenario.groups[group].paper_threshold
    settings |= given.given()
    if isinstance(given.threshold, tuple):
        if not scenario.has_followers:
            raise ValueError(f"threshold must be one number in {scenario.task}")
        settings["threshold"] = given.threshold[group]
    return FilterSettings.from_options(settings)
