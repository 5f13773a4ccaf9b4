"""The defaults of a training run, tuned for each kind of task, and the settings that cannot go together."""

from mfcbf_gym.checks import Settings
from mfcbf_gym.envs.routes import has_routes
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
# For a policy that adds to a law: a local one, or one with the planner where no way is planned.
_ON_A_LAW = {"steps": 24_000, "discount": 0.93, "learning_rate": 1e-3, "network": "deep-sets"}
_ON_FEEDBACK = _ON_A_LAW | {"planner": True, "steps": 12_000, "learning_rate": 3e-4, "network": "mlp"}
_LOCAL_ROBOTS = _ON_A_LAW | {"steps": 64_000, "discount": 0.97}
# A dog cannot see what lies before its flock. With more training it learns to rush, and the filter halts it.
_LOCAL_DOGS = _ON_A_LAW | {"steps": 12_000, "discount": 0.99, "learning_rate": 3e-4}
_UNDER_A_LIMIT = {"steps": 160_000, "learning_rate": 5e-4, "sharp": True}  # for a field that must meet one
_ON_A_SITE = _UNDER_A_LIMIT | {"discount": 0.9}  # and for one that covers a site
_WITH_A_TARGET = _UNDER_A_LIMIT | {"steps": 96_000, "imitation_steps": 32_000}
_RESIDUAL = {"discount": 0.97, "imitation_steps": 0}  # robots that will park must wait their turn
# `feedback` does the planning, and with a longer view the effect of a shift is lost in the noise.
_RESIDUAL_DOGS = {
    "steps": 32_000,
    "discount": 0.7,
    "learning_rate": 2e-3,
    "imitation_steps": 0,
    "residual": True,
}
_RESIDUAL_LIFELONG = {"steps": 160_000, "imitation_steps": 0}


def is_residual(trained_on: Scenario) -> bool:
    """Whether a policy with the planner changes `feedback`'s velocity, and gives no command itself."""
    return trained_on.has_goals and trained_on.delay > 0 and trained_on.dynamics in (*HOLONOMIC, "unicycle")


def is_guided(settings: Settings) -> bool:
    """Whether a shared policy's inputs have a way or a velocity, from the planner or from a local law."""
    return bool(settings["planner"] or settings["local"])


def earns_progress(settings: Settings, scenario: Scenario) -> bool:
    """Whether a learner earns its progress along a planned way, in place of the task's reward."""
    is_ours = settings["task"] in BUILT_IN  # a subclass may have a reward of its own
    return has_routes(scenario) and (settings["planner"] or (settings["local"] and is_ours))


def adds_to_a_law(settings: Settings, scenario: Scenario) -> bool:
    """Whether a policy's inputs are a view and the velocity of a law, which its action changes."""
    return settings["local"] or (settings["planner"] and not has_routes(scenario))


def is_always_residual(settings: Settings, scenario: Scenario) -> bool:
    """Whether a policy changes what a law does, whatever `residual` says. Only dogs have that choice."""
    return adds_to_a_law(settings, scenario) or (settings["planner"] and is_residual(scenario))


def completed(chosen: Settings, scenario: Scenario) -> Settings:
    """Return the settings with a default for each that is None."""
    shared = is_guided(chosen) or scenario.flock_model or "field" not in scenario.forms
    form = chosen["form"] or ("agents" if shared else "field")
    if form not in scenario.forms:
        raise ValueError(f"form must be {' or '.join(scenario.forms)} in {scenario.task}, got {form!r}")
    if form == "agents" and chosen["algorithm"] != "ppo":
        raise ValueError('algorithm must be "ppo" for a policy that all agents share')
    defaults: Settings = {"form": form, "sharp": False, "planner": False, "residual": False}
    defaults["imitation_steps"] = 0
    defaults["learning_rate"] = LEARNING_RATES[chosen["algorithm"]]
    defaults |= _of_a_shared_policy(chosen, scenario) if form == "agents" else _of_a_field(chosen, scenario)
    if chosen["planner"] and not defaults["planner"]:
        raise ValueError("planner needs one of our tasks and the agents form, and cannot go with local")
    if chosen["local"] and (form != "agents" or scenario.task not in BUILT_IN):
        raise ValueError("local needs one of our tasks, and the agents form")
    if chosen["local"] and chosen["filter"] and scenario.agent_radius and not scenario.filter.method:
        defaults["method"] = "local"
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
    planner = ours and has_routes(scenario) if chosen["planner"] is None else chosen["planner"]
    if chosen["local"]:
        return _LOCAL_ROBOTS if scenario.has_goals else _LOCAL_DOGS if scenario.flock_model else _ON_A_LAW
    if not planner or scenario.task not in BUILT_IN:
        return _TUNED_SHARED.get(scenario.task, _TUNED_SHARED["coverage"]) | {"network": "mlp"}
    if not has_routes(scenario):
        return _ON_FEEDBACK
    defaults = _TUNED_WITH_A_PLANNER[scenario.task] | {"planner": True}
    if is_residual(scenario):
        defaults |= _RESIDUAL_LIFELONG if getattr(scenario, "lifelong", False) else _RESIDUAL
    is_taught = chosen["imitation_steps"] or chosen["correction_limit"] is not None
    if scenario.flock_model and (not is_taught if chosen["residual"] is None else chosen["residual"]):
        defaults |= _RESIDUAL_DOGS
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
    if settings["residual"] and not (planner and scenario.flock_model):
        raise ValueError("residual needs a flock, and the planner")
    taught = {
        "correction_limit": settings["correction_limit"] is not None,
        "imitation_steps": settings["imitation_steps"],
    }
    for name in filter(taught.get, taught):
        if settings["residual"] or is_always_residual(settings, scenario):
            raise ValueError(f"{name} cannot teach a residual policy, which only changes what a law does")
        if not (field or planner):
            raise ValueError(f"{name} needs the algorithm ppo, and the field or density form or the planner")
    needs = {
        "convolutional": (not shared, "the field or the density form"),
        "deep-sets": (
            shared and (scenario.has_goals or is_guided(settings)),
            "navigation, local or the planner",
        ),
        "attention": (planner and scenario.flock_model, "a flock, and the planner"),
    }
    if network in needs and not needs[network][0]:
        raise ValueError(f"the network {network} needs {needs[network][1]}")
