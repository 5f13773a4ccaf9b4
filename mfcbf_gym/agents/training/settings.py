"""What a training run does. This is also the command line of `mfcbf-gym train`."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any, Literal

from mfcbf_gym import checks, user_code
from mfcbf_gym.agents.training import defaults
from mfcbf_gym.envs.action_modes import FORMS
from mfcbf_gym.scenario import FilterSettings, Scenario, documents
from mfcbf_gym.scenario.filtering import parse_filter
from mfcbf_gym.tasks.catalogue import BUILT_IN, choose_scenario
from mfcbf_gym.text import parse_settings

_NETWORKS = "convolutional", "mlp", "deep-sets", "attention"
# Unless the user gives a room. Robots see the same in any room, and learn nothing once home.
_TRAINING_ROOM: dict[str, Any] = {"n_agents": 64, "size": (2.4, 2.4), "horizon": 9.0}
_ROOM = {"n_agents", "agent_radius", "size", "map"}
_MOST = {"threads": 1024, "num_envs": 100_000, "eval_episodes": 10_000}


def chosen_filter(method: str | None) -> FilterSettings:
    return parse_filter(method or "default")[1] or FilterSettings()


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainSettings:
    task: str | None = None
    """One of ours, or your own as module:Name or file.py:Name. The scenario's by default, or coverage."""
    form: Literal["agents", "field", "density"] | None = None
    """A velocity field for the agents or for their density, or one policy that all agents share. By default
    field, or agents for navigation and for a flock."""
    scenario: str | None = None
    """A TOML file or a shipped scenario's name; the paper's settings by default."""
    set: tuple[str, ...] = ()
    """The scenario's settings to change, as in: --set observation_grid=32 action_grid=16"""
    algorithm: Literal["ppo", "sac"] = "ppo"
    """PPO learns much faster."""
    filter: bool = True
    """Train behind the safety filter, with the scenario's filter settings."""
    method: str | None = None
    """The filter, as for benchmark: pairwise, risk:risk=0.1 or mine:Brake. By default the scenario's."""
    steps: int | None = None
    """Decisions to train for, rounded up to whole updates; tuned for each task by default."""
    seed: int = 0
    """For the weights, the exploration and the episodes."""
    correction_penalty: float = 0.0
    """The weight of the filter's correction, taken off the reward."""
    correction_limit: float | None = None
    """Distil the filter into the policy, until its mean correction is below this share of max_speed."""
    cost_penalty: float = 0.0
    """A fixed weight of the cost, taken off the reward."""
    cost_limit: float | None = None
    """Learn a Lagrange multiplier that holds the mean cost of a step below this."""
    multiplier_rate: float | None = None
    """Move that multiplier by this step per unit of excess cost, in place of the PID law."""
    sharp: bool | None = None
    """Use the network whose field can turn within a cell of a hazard; by default with a limit, and to cover a
    site."""
    planner: bool | None = None
    """Tell a shared policy the way along the floor, and reward its progress. By default in our own navigation
    and for a flock."""
    imitation_steps: int | None = None
    """The first decisions, over which the policy also imitates feedback, less and less."""
    network: str | None = None
    """convolutional for a field, deep-sets for navigation, attention for a flock, mlp, or a policy class of
    Stable-Baselines3 as module:Name or file.py:Name."""
    network_settings: tuple[str, ...] = ()
    """Its arguments, as in: --network-settings net_arch=[128,128] activation_fn=Tanh"""
    hyperparameters: tuple[str, ...] = ()
    """The algorithm's other arguments, as in: --hyperparameters n_epochs=10 ent_coef=0.01"""
    callback: str | None = None
    """A callback of Stable-Baselines3, or its class, as module:Name or file.py:Name."""
    learning_rate: float | None = None
    """Tuned for each algorithm by default."""
    discount: float | None = None
    """Tuned for each task by default."""
    num_envs: int = 16
    """Episodes that run side by side."""
    threads: int = 1
    """For the envs and for torch."""
    eval_every: int = 10_000
    """Decisions between checkpoints, each with an evaluation on separate seeds."""
    eval_episodes: int = 4
    """In each evaluation."""

    def __post_init__(self) -> None:
        if isinstance(self.task, str) and ":" not in self.task:
            checks.choice("task", self.task, BUILT_IN)
        if self.form is not None:
            checks.choice("form", self.form, FORMS)
        checks.choice("algorithm", self.algorithm, defaults.LEARNING_RATES)
        object.__setattr__(self, "seed", checks.count("seed", self.seed, low=0, high=2**32 - 1))
        for name in ("steps", "num_envs", "threads", "eval_every", "eval_episodes"):
            if getattr(self, name) is not None:
                value = checks.count(name, getattr(self, name), high=_MOST.get(name, 2**62))
                object.__setattr__(self, name, value)
        limits = "correction_penalty", "correction_limit", "cost_penalty", "cost_limit"
        for name in (*limits, "multiplier_rate", "learning_rate"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), strict=name.endswith("rate"))
        if self.discount is not None:
            checks.number("discount", self.discount, high=0.9999)
        if not isinstance(self.filter, (bool, int)):
            raise ValueError(f"filter must be true or false, got {self.filter!r}; method has its settings")
        if isinstance(self.method, type):
            object.__setattr__(self, "method", documents.encode(self.method))
        if self.method is not None and (
            not self.filter or not isinstance(self.method, str) or self.method == "off"
        ):
            raise ValueError("method needs the filter on, and must be a filter's name or class")
        chosen_filter(self.method)
        if self.scenario is not None:
            object.__setattr__(self, "scenario", os.fspath(self.scenario))
        if self.correction_penalty and not self.filter:
            raise ValueError("correction_penalty needs the filter on")
        if self.correction_limit is not None and not self.filter:
            raise ValueError("correction_limit needs the filter on")
        self._check_learner()

    def _check_learner(self) -> None:
        for name in ("sharp", "planner"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.switch(name, getattr(self, name)))
        if self.imitation_steps is not None:
            steps = checks.count("imitation_steps", self.imitation_steps, low=0)
            object.__setattr__(self, "imitation_steps", steps)
        object.__setattr__(self, "network", documents.encode(self.network))
        if self.network is not None and ":" not in str(self.network):
            checks.choice("network", self.network, _NETWORKS)
        for name in ("set", "network_settings", "hyperparameters"):
            texts = getattr(self, name)
            if isinstance(texts, Mapping) and name != "set":
                texts = [f"{key}={_as_toml(key, value)}" for key, value in texts.items()]
            if not isinstance(texts, (tuple, list)) or not all(isinstance(each, str) for each in texts):
                raise ValueError(f'{name} must be a list of texts, as in ["name=20"], got {texts!r}')
            object.__setattr__(self, name, tuple(texts))

    def refuse_idle(self) -> None:
        if self.multiplier_rate is not None and self.cost_limit is None:
            checks.refuse_idle("multiplier_rate", "without a cost_limit")
        if self.learning_rate is not None and "learning_rate" in parse_settings(self.hyperparameters):
            checks.refuse_idle("learning_rate", "beside a schedule for it in hyperparameters")

    def chosen_scenario(self) -> Scenario:
        changes = parse_settings(self.set)
        own_room = self.scenario or self.task != "navigation" or _ROOM & changes.keys()
        return choose_scenario(self.task, self.scenario, changes if own_room else _TRAINING_ROOM | changes)

    def tuned(self, task: str | Scenario) -> dict[str, Any]:
        """Return the settings with every default filled in, for a scenario or a task's usual one."""
        return defaults.completed(vars(self), choose_scenario(task, None) if isinstance(task, str) else task)


def _as_toml(name: str, value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {_as_toml(key, each)}" for key, each in value.items()) + "}"
    if isinstance(value, (list, tuple)):
        return "[" + ", ".join(_as_toml(name, each) for each in value) + "]"
    if callable(value):
        if "<" in getattr(value, "__qualname__", "<"):
            raise ValueError(
                f"{name} cannot be recorded; make it a function or a class at the top of a module"
            )
        return json.dumps(user_code.source_of(value))
    return json.dumps("None" if value is None else checks.plain(name, value))
