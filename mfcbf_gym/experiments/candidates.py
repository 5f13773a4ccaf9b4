"""A candidate in a comparison: one agent behind one filter setting in one scenario."""

import dataclasses
import functools
import hashlib
import json
import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym

import mfcbf_gym
from mfcbf_gym import user_code
from mfcbf_gym.agents import make_agent, sources
from mfcbf_gym.agents.own import is_policy
from mfcbf_gym.agents.training import folder
from mfcbf_gym.checks import Document, Settings
from mfcbf_gym.envs.catalogue import env_spec
from mfcbf_gym.experiments.seeding import seed_globally
from mfcbf_gym.scenario import FilterSettings, Scenario, documents
from mfcbf_gym.scenario.filtering import parse_filter
from mfcbf_gym.tasks.catalogue import task_of
from mfcbf_gym.wrappers import SafetyFilterWrapper

PAPERS = "the paper's settings"


@dataclass(frozen=True)
class Candidate:
    scenario: Scenario
    form: str
    agent: str  # a name, an absolute path, or module:name
    filter: FilterSettings | None
    agent_label: str
    filter_label: str
    sweep: str | None = None  # the setting that this candidate and its siblings vary
    scenario_label: str = PAPERS
    workdir: str = dataclasses.field(default_factory=lambda: str(Path.cwd()))  # where users' modules are
    own_task: str | None = None  # module:Name or an absolute file.py:Name, as the user gave it
    session: str = ""  # of the command that made it; a user's code is loaded anew in each
    suite_task: str | None = None  # the name of the scenario, if it is one of a suite
    section: str | None = None  # what tells it from others of its task: in a suite, or in a sweep
    setting: tuple[str, Any] | None = None  # the name and the value of a swept setting of the scenario

    @property
    def group(self) -> str:
        """The name of what it is compared on."""
        return self.section or self.scenario.task

    @property
    def label(self) -> str:
        return f"{self.agent_label} / {self.filter_label}"

    @property
    def sources(self) -> dict[str, str]:
        """The module:Name or file.py:Name of whichever of its task, agent and filter is a user's code."""
        source = self.filter.source if self.filter else None
        given = {"task": self.own_task, "agent": self.agent, "filter": source}
        return {what: s for what, s in given.items() if s and sources.kind_of(s) in ("file", "module")}

    @property
    def runs_users_code(self) -> bool:
        """Such code can read anything, so nothing tells that its results are still the same."""
        return bool(self.sources) or sources.kind_of(self.agent) == "zip"

    def make_env(self) -> gym.Env[Any, Any]:
        self._begin_session()
        spec = env_spec(task_of(self.scenario, self.own_task, "the scenario"), self.form)
        env = gym.make(spec, scenario=self.scenario, disable_env_checker=True)
        env.unwrapped.metadata = env.metadata | {"suite_task": self.suite_task}
        return env if self.filter is None else SafetyFilterWrapper(env, **self.filter.given())

    def make_policy(self, env: gym.Env[Any, Any], seed: int) -> Any:
        """Return a function from an observation to an action."""
        agent = make_agent(self.agent, env, seed=seed)
        return lambda observation: agent.predict(observation, deterministic=True)[0]

    def check(self, seed: int) -> None:
        """Raise now for a mistake that would fail every episode."""
        env = self.make_env()
        env.reset(seed=seed)
        if sources.kind_of(self.agent) not in ("file", "module"):
            make_agent(self.agent, env)
        elif not callable(found := user_code.load(self.agent)) and not is_policy(found):
            raise ValueError(f"the agent {self.agent} is not callable")

    def is_local(self, seed: int) -> bool:
        """Whether each of the swarm's agents acts on its own view alone."""
        env = self.make_env()
        env.reset(seed=seed)
        return make_agent(self.agent, env, seed=seed).is_local

    def agent_digest(self) -> str | None:
        """Return a digest of the agent's weights and of a user's files, if there are any."""
        self._begin_session()
        path = Path(self.agent)
        weights = {"zip": path, "folder": path / "checkpoint.npz"}.get(str(sources.kind_of(self.agent)))
        own = [each for each in (weights, *map(user_code.source_file, self.sources.values())) if each]
        return _digest(own) if own else None

    def describe(self) -> Document:
        """Return all that we know to decide this candidate's results."""
        self._begin_session()
        return {
            "release": mfcbf_gym.__version__,
            "code_digest": _code_digest(),
            "env": env_spec(task_of(self.scenario, self.own_task, "the scenario"), self.form).id,
            "scenario": documents.encode(self.scenario),
            "agent": "run folder" if sources.kind_of(self.agent) == "folder" else self.agent,
            "agent_digest": self.agent_digest(),
            "filter": documents.encode(self.filter),
            "suite_task": self.suite_task,
        }

    def fingerprint(self) -> str:
        return hashlib.sha256(json.dumps(self.describe(), sort_keys=True).encode()).hexdigest()[:20]

    def _begin_session(self) -> None:
        if self.runs_users_code:
            paths = map(Path, (self.agent, *self.sources.values()))
            beside = [path.parent for path in paths if path.is_absolute()]
            user_code.begin_session(self.session, [Path(self.workdir), *beside])
            for what, source in self.sources.items():
                seed_globally(0)  # whatever it draws as it is imported is the same in every process
                user_code.load(source, what)


def _digest(paths: Sequence[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


@functools.cache
def _code_digest() -> str:
    """A clone's code changes while its release number does not."""
    files = Path(mfcbf_gym.__file__).parent.rglob("*")
    return _digest(sorted(path for path in files if path.suffix in (".py", ".npz")))


def parse_agent(text: str) -> tuple[str, str]:
    """Read [label=]agent, and return the label and the agent. Either may hold an equals sign."""
    for start in (0, *(found.end() for found in re.finditer("=", text))):
        if sources.kind_of(text[start:]):
            return text[: max(start - 1, 0)] or text[start:], sources.absolute(text[start:])
    label, _, agent = ("", "", text) if re.match(r"[^=]*[/\\]", text) else text.partition("=")
    return label or text, agent or text


def runs_of(agents: Sequence[str]) -> list[tuple[str, str]]:
    """Return each entry's label and agent. The folder of `train --seeds` counts as each run in it."""
    runs = []
    for label, agent in map(parse_agent, agents):
        within = folder.runs_within(Path(agent)) if sources.kind_of(agent) == "folder" else []
        runs += [(label, str(each)) for each in within] or [(label, agent)]
    return runs


def cross(
    scenario: Scenario,
    form: str,
    agents: Sequence[str],
    filters: Sequence[str],
    sweeps: Mapping[str, Sequence[float]] | None = None,
    scenario_label: str = PAPERS,
    task: str | None = None,
) -> list[Candidate]:
    """Return a candidate for each agent and filter, and each swept value of the first filter that is on."""
    variants: list[tuple[str, FilterSettings | None, str | None]] = [
        (*parse_filter(f), None) for f in filters
    ]
    base = next((settings for _, settings, _ in variants if settings is not None), FilterSettings())
    for name, values in (sweeps or {}).items():
        for value in values:  # a swept threshold is the whole threshold, with no margin hidden in it
            if base.asks_for_other:
                raise ValueError(f"a sweep of {name} needs the paper's barrier as the first filter")
            swept = FilterSettings.from_options({name: value, "margin": 0.0})
            variants.append((f"{name}={value:g}", swept.over(base), name))
    shared: Settings = {"session": uuid.uuid4().hex}
    shared["own_task"] = user_code.absolute(task) if task and ":" in task else None
    candidates = [
        Candidate(scenario, form, agent, settings, agent_label, label, sweep, scenario_label, **shared)
        for agent_label, agent in runs_of(agents)
        for label, settings, sweep in variants
    ]
    if not candidates or len({(each.label, each.agent) for each in candidates}) < len(candidates):
        raise ValueError("agents and filters each need at least one entry, and no entry twice")
    return candidates
