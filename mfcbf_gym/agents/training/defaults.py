"""The defaults of a training run, tuned for each kind of task, and the settings that cannot go together."""

from mfcbf_gym.checks import Settings
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.tasks.catalogue import BUILT_IN

HOLONOMIC = "single_integrator", "double_integrator"
LEARNING_RATES = {"ppo": 1e-3, "sac": 3e-4}
_TUNED: dict[str, Settings] = {
    "coverage": {"steps": 64_000, "discount": 0.8},
    "shepherding": {"steps": 48_000, "discount": 0.95},
}
_TUNED_SHARED: dict[str, Settings] = {  # where all agents share a policy
    "coverage": {"steps": 48_000, "discount": 0.9},
    "shepherding": {"steps": 64_000, "discount": 0.95},
    "navigation": {"steps": 48_000, "discount": 0.95},
}
_TUNED_WITH_A_PLANNER: dict[str, Settings] = {
    "shepherding": {"steps": 256_000, "discount": 0.96, "imitation_steps": 16_000, "network": "attention"},
    "navigation": {"steps": 48_000, "discount": 0.93, "imitation_steps": 4000, "network": "deep-sets"}
    | {"learning_rate": 2e-3},
}
_UNDER_A_LIMIT = {"steps": 160_000, "learning_rate": 5e-4, "sharp": True}  # for a field that must meet one
_ON_A_SITE = _UNDER_A_LIMIT | {"discount": 0.9}  # and for one that covers a site
_WITH_A_TARGET = _UNDER_A_LIMIT | {"steps": 96_000, "imitation_steps": 32_000}
_RESIDUAL = {"discount": 0.97, "imitation_steps": 0}  # robots that will park must wait their turn
_RESIDUAL_LIFELONG = {"steps": 160_000, "imitation_steps": 0}


def is_residual(trained_on: Scenario) -> bool:
    """Whether a policy with the planner changes `feedback`'s velocity, and gives no command itself."""
    return trained_on.has_goals and trained_on.delay > 0 and trained_on.dynamics in (*HOLONOMIC, "unicycle")


def completed(chosen: Settings, scenario: Scenario) -> Settings:
    """Return the settings with a default for each that is None."""
    form = chosen["form"] or ("agents" if scenario.flock_model or "field" not in scenario.forms else "field")
    if form not in scenario.forms:
        raise ValueError(f"form must be {' or '.join(scenario.forms)} in {scenario.task}, got {form!r}")
    if form == "agents" and chosen["algorithm"] != "ppo":
        raise ValueError('algorithm must be "ppo" for a policy that all agents share')
    defaults: Settings = {"form": form, "sharp": False, "planner": False, "imitation_steps": 0}
    defaults["learning_rate"] = LEARNING_RATES[chosen["algorithm"]]
    defaults |= _of_a_shared_policy(chosen, scenario) if form == "agents" else _of_a_field(chosen, scenario)
    if chosen["planner"] and not defaults["planner"]:
        raise ValueError("planner needs navigation or a flock, and the agents form")
    if chosen["steps"] is not None:
        defaults["imitation_steps"] = defaults["imitation_steps"] * chosen["steps"] // defaults["steps"]
    given = {name: value for name, value in chosen.items() if value is not None}
    settings = chosen | defaults | given | {"task": scenario.task}
    _check_fit(settings, scenario)
    return settings


def _of_a_field(chosen: Settings, scenario: Scenario) -> Settings:
    defaults = _TUNED.get(scenario.task, _TUNED["coverage"]) | {"network": "convolutional"}
    if chosen["algorithm"] != "ppo" or chosen["network"] not in (None, "convolutional"):
        return defaults
    if scenario.task == "coverage" and scenario.conventions.has_floor:
        defaults |= _ON_A_SITE
    elif chosen["cost_limit"] is not None or chosen["correction_limit"] is not None:
        defaults |= _UNDER_A_LIMIT
    return defaults | _WITH_A_TARGET if getattr(scenario, "target", None) else defaults


def _of_a_shared_policy(chosen: Settings, scenario: Scenario) -> Settings:
    ours = chosen["task"] is None or chosen["task"] in BUILT_IN  # a subclass may have a reward of its own
    wanted = ours if chosen["planner"] is None else chosen["planner"]
    if not (wanted and (scenario.task == "navigation" or scenario.flock_model)):
        return _TUNED_SHARED.get(scenario.task, _TUNED_SHARED["coverage"]) | {"network": "mlp"}
    defaults = _TUNED_WITH_A_PLANNER[scenario.task] | {"planner": True}
    if is_residual(scenario):
        defaults |= _RESIDUAL_LIFELONG if getattr(scenario, "lifelong", False) else _RESIDUAL
    return defaults


def _check_fit(settings: Settings, scenario: Scenario) -> None:
    network = settings["network"]
    planner = settings["planner"]
    shared = settings["form"] == "agents"
    field = not shared and settings["algorithm"] == "ppo"
    if settings["sharp"] and not (field and network == "convolutional"):
        raise ValueError(
            "sharp needs the algorithm ppo, and the field or the density form with its own network"
        )
    taught = {
        "correction_limit": settings["correction_limit"] is not None,
        "imitation_steps": settings["imitation_steps"],
    }
    for name in filter(taught.get, taught):
        if not (field or planner):
            raise ValueError(f"{name} needs the algorithm ppo, and the field or density form or the planner")
        if planner and is_residual(scenario):
            raise ValueError(
                f"{name} cannot teach a policy on late readings, which changes feedback's velocity"
            )
    needs = {
        "convolutional": (not shared, "the field or the density form"),
        "deep-sets": (shared and scenario.task == "navigation", "navigation"),
        "attention": (planner and scenario.flock_model, "a flock, and the planner"),
    }
    if network in needs and not needs[network][0]:
        raise ValueError(f"the network {network} needs {needs[network][1]}")
