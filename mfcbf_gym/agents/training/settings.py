"""What a training run does. This is also the command line of `mfcbf-gym train`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from mfcbf_gym import checks, user_code
from mfcbf_gym.agents.training import defaults
from mfcbf_gym.checks import Count, Number, Positive, Settings, Switch, within
from mfcbf_gym.scenario import FilterSettings, Scenario, documents
from mfcbf_gym.scenario.filtering import parse_filter
from mfcbf_gym.tasks.catalogue import BUILT_IN, choose_scenario
from mfcbf_gym.text import parse_settings

_NETWORKS = "convolutional", "mlp", "deep-sets", "attention"
# Unless the user gives a room. Robots see the same in any room, and learn nothing once home.
_TRAINING_ROOM: Settings = {"n_agents": 64, "size": (2.4, 2.4), "horizon": 9.0}
_ROOM = {"n_agents", "agent_radius", "size", "map"}


def chosen_filter(method: str | None) -> FilterSettings:
    return parse_filter(method or "default")[1] or FilterSettings()


def _texts(name: str, given: Any) -> tuple[str, ...]:
    if isinstance(given, Mapping) and name != "set":
        return tuple(f"{key}={as_toml(key, value)}" for key, value in given.items())
    if not isinstance(given, (tuple, list)) or not all(isinstance(each, str) for each in given):
        raise ValueError(f'{name} must be a list of texts, as in ["name=20"], got {given!r}')
    return tuple(given)


Texts = Annotated[tuple[str, ...], _texts]


@dataclass(frozen=True, kw_only=True)
class TrainSettings:
    task: str | None = None
    """One of ours, or your own as module:Name or file.py:Name. The scenario's by default, or coverage."""
    form: Literal["agents", "field", "density"] | None = None
    """A velocity field for the agents or for their density, or one policy that all agents share. By default
    field, or agents for navigation and for a flock."""
    scenario: str | None = None
    """A TOML file or a shipped scenario's name; the paper's settings by default."""
    set: Texts = ()
    """The scenario's settings to change, as in: --set observation_grid=32 action_grid=16"""
    algorithm: Literal["ppo", "sac"] = "ppo"
    """PPO learns much faster."""
    filter: bool = True
    """Train behind the safety filter, with the scenario's filter settings."""
    method: str | None = None
    """The filter, as for benchmark: pairwise, risk:risk=0.1 or mine:Brake. By default the scenario's."""
    steps: Count | None = None
    """Decisions to train for, rounded up to whole updates; tuned for each task by default."""
    seed: Annotated[int, within(checks.count, low=0, high=2**32 - 1)] = 0
    """For the weights, the exploration and the episodes."""
    correction_penalty: Number = 0.0
    """The weight of the filter's correction, taken off the reward."""
    correction_limit: Number | None = None
    """Distil the filter into the policy, until its mean correction is below this share of max_speed."""
    cost_penalty: Number = 0.0
    """A fixed weight of the cost, taken off the reward."""
    cost_limit: Number | None = None
    """Learn a Lagrange multiplier that holds the mean cost of a step below this."""
    multiplier_rate: Positive | None = None
    """Move that multiplier by this step per unit of excess cost, in place of the PID law."""
    sharp: Switch | None = None
    """Use the network whose field can turn within a cell of a hazard; by default with a limit, and to cover a
    site."""
    planner: Switch | None = None
    """Tell a shared policy what feedback plans from the whole swarm's readings. By default in our own
    navigation and for a flock."""
    residual: Switch | None = None
    """Have a flock's dogs only shift the places that feedback sends them to. By default with the planner,
    unless they are to be taught."""
    local: Switch = False
    """Train for the suite's local track: each agent sees only its own view, a robot also its own route, and
    bodies are behind the local filter."""
    imitation_steps: Annotated[int, within(checks.count, low=0)] | None = None
    """The first decisions, over which the policy also imitates feedback, less and less."""
    network: str | None = None
    """convolutional for a field, deep-sets for navigation, attention for a flock, mlp, or a policy class of
    Stable-Baselines3 as module:Name or file.py:Name."""
    network_settings: Texts = ()
    """Its arguments, as in: --network-settings net_arch=[128,128] activation_fn=Tanh"""
    hyperparameters: Texts = ()
    """The algorithm's other arguments, as in: --hyperparameters n_epochs=10 ent_coef=0.01"""
    callback: str | None = None
    """A callback of Stable-Baselines3, or its class, as module:Name or file.py:Name."""
    learning_rate: Positive | None = None
    """Tuned for each algorithm by default."""
    discount: Annotated[float, within(checks.number, high=0.9999)] | None = None
    """Tuned for each task by default."""
    num_envs: Annotated[int, within(checks.count, high=100_000)] = 16
    """Episodes that run side by side."""
    threads: Annotated[int, within(checks.count, high=1024)] = 1
    """For the envs and for torch."""
    eval_every: Count = 10_000
    """Decisions between checkpoints, each with an evaluation on separate seeds."""
    eval_episodes: Annotated[int, within(checks.count, high=10_000)] = 4
    """In each evaluation."""

    def __post_init__(self) -> None:
        checks.annotated(self)
        for name in ("method", "network", "scenario"):  # a class or a path becomes a text
            vars(self)[name] = documents.encode(getattr(self, name))
        if isinstance(self.task, str) and ":" not in self.task:
            checks.choice("task", self.task, BUILT_IN)
        if self.network is not None and ":" not in str(self.network):
            checks.choice("network", self.network, _NETWORKS)
        if not isinstance(self.filter, int):
            raise ValueError(f"filter must be true or false, got {self.filter!r}; method has its settings")
        if self.method is not None and (
            not self.filter or not isinstance(self.method, str) or self.method == "off"
        ):
            raise ValueError("method needs the filter on, and must be a filter's name or class")
        chosen_filter(self.method)
        if not self.filter and (self.correction_penalty or self.correction_limit is not None):
            name = "correction_penalty" if self.correction_penalty else "correction_limit"
            raise ValueError(f"{name} needs the filter on")

    def refuse_idle(self, tuned: Settings, scenario: Scenario) -> None:
        if self.residual is False and defaults.is_always_residual(tuned, scenario):
            checks.refuse_idle("residual", "on this policy, which always changes what a law does")
        if self.multiplier_rate is not None and self.cost_limit is None:
            checks.refuse_idle("multiplier_rate", "without a cost_limit")
        if self.learning_rate is not None and "learning_rate" in parse_settings(self.hyperparameters):
            checks.refuse_idle("learning_rate", "beside a schedule for it in hyperparameters")

    def chosen_scenario(self) -> Scenario:
        changes = parse_settings(self.set)
        own_room = self.scenario or self.task != "navigation" or _ROOM & changes.keys()
        return choose_scenario(self.task, self.scenario, changes if own_room else _TRAINING_ROOM | changes)

    def tuned(self, task: str | Scenario) -> Settings:
        """Return the settings with every default filled in, for a scenario or a task's usual one."""
        return defaults.completed(vars(self), choose_scenario(task, None) if isinstance(task, str) else task)


def as_toml(name: str, value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {as_toml(key, each)}" for key, each in value.items()) + "}"
    if isinstance(value, (list, tuple)):
        return "[" + ", ".join(as_toml(name, each) for each in value) + "]"
    if callable(value):
        if "<" in getattr(value, "__qualname__", "<"):
            raise ValueError(
                f"{name} cannot be recorded; make it a function or a class at the top of a module"
            )
        return json.dumps(user_code.source_of(value))
    return json.dumps("None" if value is None else checks.plain(name, value))
