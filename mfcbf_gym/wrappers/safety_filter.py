"""The wrapper that makes any policy safe."""

from typing import Any, SupportsFloat

import gymnasium as gym

from mfcbf_gym.checks import Array, Info, ResetOptions, read_only
from mfcbf_gym.envs.assignment import RefusesSettings
from mfcbf_gym.envs.base import SwarmEnv
from mfcbf_gym.envs.per_agent import safe_action
from mfcbf_gym.safety.barrier import Barriers, ClassK
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.wrappers.env_filter import EnvFilter
from mfcbf_gym.wrappers.rewards import Penalising


class SafetyFilterWrapper(
    RefusesSettings, Penalising, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs
):
    """Filter the agents' velocities at every physics step, whatever wrappers lie further in.

    It adds to `info`: `correction`, the RMS change of velocity over all agents; `filter_active`; and
    `filter_feasible`, which is false if any physics step got only a best effort. The paper's barrier
    adds `barrier`, the smallest H at the start of the step's physics steps, and with imperfect sensing
    a `model_holds` that is false. The risk filter and the local filter add those and `risk_bound`.

    Args:
        env: any mfcbf env.
        barriers: more conditions on the controlled agents, under the risk filter or the paper's.
        alpha: a class-K function in place of `rate`·H.
        **options: those below, or the parameters of a `Filter`. What is not given comes from the scenario.

            method: "risk" (the default on a site, and with imperfect sensing), "sampled" (otherwise),
                "continuous" (the paper's QP), "per_agent", "local", "pairwise", or any `Filter`.
            risk: selects "risk", and bounds the expected number of agents that ever touch a hazard,
                or with bodies a wall or each other. It is the default for robots.
            progress: whether the risk filter steers blocked agents round; by default only with bodies.
            look_ahead: whether it keeps agents out of traps; by default in a strong flow, and among
                moving hazards.
            followers: "direct" (default), "leaders" (by their motion alone; a flock's default) or "off".
            solver: "exact" (default) or "cvxpy".
            max_fraction: sets the threshold by Theorem 3; 0.01 by default.
            threshold, margin: instead of `max_fraction`; "continuous" defaults to the paper's.
            rate, bandwidth: γ and σ.
            circulation: leads agents round hazards; 0 by default, and 1 is a good value.
            correction_penalty: the weight of `correction` taken off the reward; 0 by default.
    """

    def __init__(
        self, env: gym.Env[Any, Any], *, barriers: Barriers = (), alpha: ClassK | None = None, **options: Any
    ) -> None:
        task = getattr(env, "unwrapped", None)
        if not isinstance(task, SwarmEnv):
            raise TypeError(
                f"env must be a single mfcbf env; a vector env takes VectorSafetyFilterWrapper: {env}"
            )
        refuse_second_filter(env, SafetyFilterWrapper)
        self._core = task.core
        self._filter = EnvFilter(task.core, options, barriers, alpha)
        gym.utils.RecordConstructorArgs.__init__(self, barriers=barriers or [], alpha=alpha, **options)
        gym.Wrapper.__init__(self, env)

    @property
    def filter_time(self) -> float:
        """The seconds that the filter's last call took. `info` leaves it out, to be repeatable."""
        return self._filter.seconds_a_call

    @property
    def safe_action(self) -> Array:
        """The task's action that the filter let through in the last step, with one action an agent."""
        if self._core.setup.form.name != "agents":
            raise AttributeError(
                "safe_action needs one action an agent: no field gives the filter's velocities"
            )
        return read_only(safe_action(self._core.episode).ravel())

    @property
    def scenario(self) -> Scenario:
        """The task's. A wrapper would otherwise keep one that is assigned to itself."""
        return self._core.upcoming.scenario

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        setup = self._core.fitting(scenario)
        self._filter.prepare(setup.scenario, setup.form)
        self._core.upcoming = setup

    def reset(self, *, seed: int | None = None, options: ResetOptions = None) -> tuple[Any, Info]:
        self._filter.prepare(self._core.upcoming.scenario, self._core.upcoming.form)
        observation, info = self.env.reset(seed=seed, options=options)
        self._filter._totals = None
        return observation, info | self._filter.report(self._core.episode)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        self._core.filter = self._filter
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        finally:
            self._core.filter = None
        report = self._filter.report(self._core.episode)
        penalty = self._filter.penalty * float(report["correction"])
        if self._filter.penalty or self.last_penalty:
            self.last_penalty = penalty
        return observation, float(reward) - penalty, terminated, truncated, info | report


def refuse_second_filter(env: Any, kind: type) -> None:
    """The inner filter would silently replace the outer one."""
    while env is not None:
        if isinstance(env, kind):
            raise ValueError("env is filtered already; pass more barriers to the one wrapper instead")
        env = getattr(env, "env", None)
