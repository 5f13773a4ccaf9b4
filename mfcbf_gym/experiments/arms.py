"""An arm of an experiment: one agent behind one filter setting in one scenario."""

import dataclasses
import hashlib
import importlib
import json
import re
import sys
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

import mfcbf_gym
from mfcbf_gym import checks
from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.catalogue import AGENTS
from mfcbf_gym.envs.catalogue import env_id
from mfcbf_gym.scenario import FilterSettings, Scenario, documents
from mfcbf_gym.scenario.filtering import METHODS
from mfcbf_gym.wrappers import SafetyFilterWrapper


@dataclasses.dataclass(frozen=True)
class Arm:
    scenario: Scenario
    form: str
    agent: str  # a name, a run folder's absolute path, or module:callable
    filter: FilterSettings | None
    agent_label: str
    filter_label: str
    sweep: str | None = None  # the setting that this arm and its siblings vary
    workdir: str = dataclasses.field(default_factory=lambda: str(Path.cwd()))  # where users' modules are

    @property
    def label(self) -> str:
        return f"{self.agent_label} / {self.filter_label}"

    def make_env(self) -> gym.Env[Any, Any]:
        env = gym.make(
            env_id(self.scenario.task, self.form), scenario=self.scenario, disable_env_checker=True
        )
        return env if self.filter is None else SafetyFilterWrapper(env, **self.filter.given())

    def make_policy(self, env: gym.Env[Any, Any], seed: int) -> Any:
        """Return a function from an observation to an action."""
        agent = self._factory()(env) if self._is_callable else make_agent(self.agent, env, seed=seed)
        if hasattr(agent, "predict"):
            return lambda observation: agent.predict(observation, deterministic=True)[0]
        if not callable(agent):
            raise ValueError(
                f"{self.agent} must take the env and return an agent with predict, or a function"
            )
        return agent

    def check(self, seed: int) -> None:
        """Raise now for a mistake that would fail every episode."""
        env = self.make_env()
        env.reset(seed=seed)
        if self._is_callable:
            self._factory()
        else:
            make_agent(self.agent, env)

    def describe(self) -> dict[str, Any]:
        """Return all that decides this arm's results. An agent's files count by their content."""
        source: Any = None
        if self._is_callable:
            self._factory()
            source = getattr(sys.modules[self.agent.partition(":")[0]], "__file__", None)
        elif self.agent not in AGENTS:
            source = Path(self.agent) / "checkpoint.npz"
        return {
            "release": mfcbf_gym.__version__,
            "env": env_id(self.scenario.task, self.form),
            "scenario": documents.encode(self.scenario),
            "agent": self.agent if self._is_callable or source is None else "run folder",
            "agent_digest": source and hashlib.sha256(Path(source).read_bytes()).hexdigest(),
            "filter": documents.encode(self.filter),
        }

    def fingerprint(self) -> str:
        return hashlib.sha256(json.dumps(self.describe(), sort_keys=True).encode()).hexdigest()[:20]

    @property
    def _is_callable(self) -> bool:
        return re.fullmatch(r"[\w.]+:[\w.]+", self.agent) is not None

    def _factory(self) -> Any:
        module, _, name = self.agent.partition(":")
        if self.workdir not in sys.path:
            sys.path.append(self.workdir)
        try:
            found: Any = importlib.import_module(module)
            for part in name.split("."):
                found = getattr(found, part)
        except Exception as error:
            raise ValueError(f"cannot load the agent {self.agent}: {type(error).__name__}: {error}") from None
        if not callable(found):
            raise ValueError(f"the agent {self.agent} is not callable")
        return found


def parse_settings(items: Sequence[str]) -> dict[str, Any]:
    """Read name=value pairs. A value is TOML, or else a bare word."""
    settings = {}
    for item in items:
        name, equals, text = item.partition("=")
        if not equals:
            raise ValueError(
                f"a setting must be written name=value, with a decimal point in numbers; got {item!r}"
            )
        try:
            settings[name.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            settings[name.strip()] = float(text) if re.fullmatch(r"-?\.\d+|-?\d+\.", text) else text.strip()
    return settings


def parse_agent(text: str) -> tuple[str, str]:
    """Read [label=]agent, and return the label and the agent."""
    label, _, agent = ("", "", text) if Path(text).is_dir() else text.rpartition("=")
    is_folder = agent not in AGENTS and Path(agent).is_dir()
    return label or agent, str(Path(agent).resolve()) if is_folder else agent


def parse_filter(text: str) -> tuple[str, FilterSettings | None]:
    """Read [label=]kind[:name=value,...], where kind is off, default or a method."""
    kinds = ("off", "default", *METHODS)
    found = re.fullmatch(rf"(?:(.*?)=)??(({'|'.join(kinds)})(?::(.*))?)", text, re.DOTALL)
    if found is None:
        checks.choice("filter", text.partition(":")[0].rpartition("=")[2], kinds)
    if found is None or (found[3] == "off" and found[4]):
        raise ValueError(f"a filter must be off, or written as in sampled:max_fraction=0.05; got {text!r}")
    label, spec, kind, options = found.groups()
    settings = parse_settings(re.split(r",(?![^\[]*\])", options) if options else [])
    settings |= {"method": kind} if kind in METHODS else {}
    return label or spec, None if kind == "off" else FilterSettings.from_options(settings)


def cross(
    scenario: Scenario,
    form: str,
    agents: Sequence[str],
    filters: Sequence[str],
    sweeps: Mapping[str, Sequence[float]] | None = None,
) -> list[Arm]:
    """Return an arm for each agent and filter, and for each swept value of the first filter that is on."""
    variants: list[tuple[str, FilterSettings | None, str | None]] = [
        (*parse_filter(text), None) for text in filters
    ]
    base = next((settings for _, settings, _ in variants if settings is not None), FilterSettings())
    for name, values in (sweeps or {}).items():
        for value in values:  # a swept threshold is the whole threshold, with no margin hidden in it
            swept = FilterSettings.from_options({name: value, "margin": 0.0})
            variants.append((f"{name}={value:g}", swept.over(base), name))
    arms = [
        Arm(scenario, form, agent, settings, agent_label, label, sweep)
        for agent_label, agent in map(parse_agent, agents)
        for label, settings, sweep in variants
    ]
    labels = [arm.label for arm in arms]
    if not arms or len(set(labels)) < len(labels):
        raise ValueError("agents and filters each need at least one entry, and no entry twice")
    return arms
