"""Whether a trained policy fits an env, and which of the shipped ones of a name fits it best."""

from pathlib import Path

from mfcbf_gym.agents.training import folder
from mfcbf_gym.agents.training.defaults import is_guided
from mfcbf_gym.checks import Settings
from mfcbf_gym.envs.catalogue import env_id
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.scenario.user_task import UserScenario, same_task

SHIPPED = Path(__file__).parents[1] / "shipped"


def shipped_runs(name: str, task: str) -> list[Path]:
    """Return the usual run of that name first, and then those that were trained for a kind of scenario."""
    return [*SHIPPED.glob(f"{task}-{name}"), *sorted(SHIPPED.glob(f"{task}-{name}-*"))]


def best_run(runs: list[Path], scenario: Scenario, form: str | None = None) -> Path:
    """Return the run whose training was most like a scenario, of those that fit it if any does."""

    def differences(run: Path) -> tuple[bool, ...]:
        settings, trained_on = folder.read_run(run)
        unfit = missing(settings, trained_on, form or settings["form"], scenario) is not None
        return unfit, *(one != other for one, other in zip(_kind(trained_on), _kind(scenario), strict=True))

    return min(runs, key=differences)


def _kind(scenario: Scenario) -> tuple[object, ...]:
    """What matters most comes first."""
    among_walls = scenario.has_goals and (scenario.layout or scenario.still_hazards)
    lifelong = getattr(scenario, "lifelong", False)
    return (
        bool(scenario.flock_model),
        scenario.dynamics,
        lifelong,
        bool(among_walls),
        scenario.conventions.has_floor,
    )


def _has_drives(scenario: Scenario) -> bool:
    return scenario.dynamics == "unicycle" and bool(
        scenario.max_acceleration or scenario.max_turn_acceleration
    )


def missing(settings: Settings, trained_on: Scenario, given_form: str, given: Scenario) -> str | None:
    """Return what a policy needs and an env does not have."""
    form = settings["form"]
    forms = ("agents",) if form == "agents" else ("field", "density")
    if not same_task(trained_on.task, given.task) or given_form not in forms:
        if isinstance(trained_on, UserScenario):
            return f"the task {trained_on.task}, in the {forms[0]} form"
        return " or ".join(env_id(trained_on.task, each) for each in forms)
    for name in ("dynamics",) if form == "agents" else ("observation_grid", "action_grid"):
        if getattr(trained_on, name) != getattr(given, name):
            return f"{name}={getattr(trained_on, name)}"
    if bool(had := getattr(trained_on, "target", None)) != bool(getattr(given, "target", None)):
        return "a target" if had else "no target, since it was trained for the uniform density"
    if form == "agents" and bool(trained_on.agent_radius) != bool(given.agent_radius):
        return "an agent_radius" if trained_on.agent_radius else "agent_radius=0"
    has_views = form == "agents" and not (settings["planner"] and trained_on.flock_model)
    if has_views and bool(trained_on.water) != bool(given.water):
        return "a flow" if trained_on.water else "no flow, since it was trained in still water"
    if has_views and _has_drives(trained_on) != _has_drives(given):
        return f"unicycles {'with' if _has_drives(trained_on) else 'without'} a limit on their acceleration"
    if is_guided(settings) and bool(trained_on.flock_model) != bool(given.flock_model):
        return "a flock, which has a repulsion_range" if trained_on.flock_model else "no repulsion_range"
    return None
