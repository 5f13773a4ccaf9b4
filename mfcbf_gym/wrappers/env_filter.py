"""The filters of one env, one a population: started anew for each episode, and run at each physics step."""

import functools
import math
import sys
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Info, Settings
from mfcbf_gym.envs import audit
from mfcbf_gym.envs.action_modes import ActionMode
from mfcbf_gym.envs.core import Core
from mfcbf_gym.envs.episode import Episode, Protections
from mfcbf_gym.safety import Filter, ModelWarning, RiskFilter, SafetyFilter
from mfcbf_gym.safety.barrier import Barriers, ClassK, GivenBarriers
from mfcbf_gym.safety.base import Plant, WorldDescription
from mfcbf_gym.safety.filter import warn_if_loose
from mfcbf_gym.safety.flock_filter import new_flock_filter
from mfcbf_gym.safety.local.method import LocalFilter
from mfcbf_gym.safety.overlap import long_steps
from mfcbf_gym.safety.overlap.step import OverlapFilter
from mfcbf_gym.safety.overlap.through_leaders import OUTER_RATE, IndirectFilter, ThroughLeaders
from mfcbf_gym.safety.protection import Protection, together
from mfcbf_gym.scenario import FilterSettings, Scenario
from mfcbf_gym.scenario.filter_defaults import new_filter, penalty_unit, resolve

_SMALL_ERROR = 0.03  # of a radius or of a step at full speed: at most half of any safety margin


class _Plan(NamedTuple):
    scenario: Scenario
    form: ActionMode
    settings: FilterSettings  # the controlled agents', complete
    penalty: float  # what each unit of correction takes off the reward
    filters: list[Filter]  # for each population that has one, before an episode
    reports: tuple[str, ...] = ()  # the keys that they add to `info`


class EnvFilter:
    def __init__(self, core: Core, options: Settings, barriers: Barriers, alpha: ClassK | None) -> None:
        self._core = core
        self._options = FilterSettings.from_options(options).imported()
        self._method = options.get("method")
        self._given = GivenBarriers.checked(barriers, alpha)
        if isinstance(self._method, RiskFilter | SafetyFilter):
            of_the_method = self._method.given
            self._given = GivenBarriers(
                of_the_method.barriers + self._given.barriers, alpha or of_the_method.alpha
            )
        self._plan = self._next = self._planned(scenario := core.setup.scenario, core.setup.form)
        if "followers" in self._options.given() and not scenario.has_followers:
            checks.refuse_idle("followers", f"in {scenario.task}")
        if (
            self._given.alpha
            and self.settings.asks_for_overlap
            and self._options.rate
            and not self.settings.circulation
        ):
            checks.refuse_idle("rate", "beside alpha")
        self.reports = self._plan.reports
        self.seconds_a_call = 0.0
        self.penalty = self._plan.penalty
        self._episode: Episode | None = None
        self._protections: Protections = Protection(), Protection()
        self._totals: list[float] | None = None
        self._has_warned = False

    @property
    def settings(self) -> FilterSettings:
        return self._plan.settings

    @property
    def trial(self) -> Filter:
        """The controlled agents' filter, started on typical hazards."""
        return _started(self._plan, None)[0]

    def prepare(self, scenario: Scenario, form: ActionMode) -> None:
        """Make the filters for the scenario of the next episode, or refuse it."""
        if scenario is not self._next.scenario:
            plan = self._planned(scenario, form)
            if plan.reports != self.reports:
                raise ValueError(
                    f"scenario would change the filter to {plan.settings.method}, or the keys that it adds "
                    "to info; make a new env"
                )
            self._next = plan

    def _planned(self, scenario: Scenario, form: ActionMode) -> _Plan:
        each = resolve(self._options, scenario, form.name)
        filters = [new_filter(settings, self._given) for settings in each]
        plan = _Plan(scenario, form, each[0], each[0].correction_penalty / penalty_unit(scenario), filters)
        trials = _started(plan, None)  # which refuses bad settings now
        if isinstance(self._method, Filter):
            _refuse_another_world(self._method, trials[0].plant.world)
        for trial in trials:
            if isinstance(trial, RiskFilter) and type(trial).apply is not RiskFilter.apply:
                raise ValueError(
                    f"an env would not call {type(trial).__name__}.apply; subclass Filter to write one"
                )
            if isinstance(trial, SafetyFilter) and trial.threshold is not None and scenario.draws_hazards:
                warn_if_loose(trial.threshold, trial.bandwidth, scenario.domain, trial.class_k, trial.margin)
        if isinstance(trials[0], LocalFilter) and scenario.agent_radius:
            self._core.gap_between_robots = trials[0].usual_gap() + trials[0].backing_gap
        return plan._replace(reports=trials[0].reports)

    def protections(self, episode: Episode) -> Protections:
        if episode is not self._episode:
            self.prepare(episode.scenario, episode.form)
            self._plan = self._next
            self.penalty = self._plan.penalty
            self._episode = episode
            self._protections = self._begin(episode)
        return self._protections

    def _begin(self, episode: Episode) -> Protections:
        scenario = episode.scenario
        form = episode.form
        followers = episode.sensed.followers
        self._filters = filters = _started(self._plan, episode)
        own, theirs, *_ = *(each.stage(episode.time) for each in filters), Protection()
        episode.safety_margin = getattr(filters[0], "safety_margin", np.nan)
        for each in filters:
            if isinstance(each, RiskFilter):
                readings = each.plant.swarm.positions
                each.count_hopeless_starts(readings, np.arange(readings.shape[1]), episode.time)
        if self.settings.followers != "leaders":
            return own, theirs
        if scenario.flock_model and episode.hazards:
            leaders = own, episode.stages.motors, form.kinematics
            timing = form.timing.dt, scenario.horizon
            own = new_flock_filter(*leaders, scenario.flock_model, followers, episode.hazards, *timing)
        elif scenario.push and not scenario.flock_model:
            if episode.stages.drift is episode.task:
                raise ValueError('followers must be "direct" or "off": the task has a drift of its own')
            first, second = (each for each in filters if isinstance(each, SafetyFilter))
            rate = OUTER_RATE / scenario.units.time
            condition = IndirectFilter(first, second, episode.stages.drift, scenario.push, rate)
            assert isinstance(own, OverlapFilter)
            return ThroughLeaders(condition, own, followers), Protection()
        return own, theirs

    def write_status(self, episode: Episode, metrics: Any) -> None:
        """Write the filter's metrics of a state that it has not stepped from yet."""
        self.protections(episode)
        status = functools.reduce(together, (each.status(episode.time) for each in self._filters))
        metrics[audit.BARRIER], _, metrics[audit.RISK_BOUND], _ = status
        episode.note(metrics)

    def collect(self, metrics: Array) -> None:
        """Add up the decisions of one outer step; a wrapper further in may take several."""
        new = metrics.tolist()
        if self._totals is not None:
            new[audit.BARRIER] = min(new[audit.BARRIER], self._totals[audit.BARRIER])
            for column in (audit.SQUARED_CHANGE, audit.FAILURES, audit.FILTER_TIME, audit.STEPS):
                new[column] += self._totals[column]
        self._totals = new

    def report(self, episode: Episode) -> Info:
        """Return the info of all that was collected since the last report, or that of an untouched state."""
        totals = self._totals
        self._totals = None
        if totals is None:
            totals = [0.0] * audit.REWARD
            totals[audit.STEPS] = 1.0
            self.write_status(episode, totals)
        self.seconds_a_call = totals[audit.FILTER_TIME] / totals[audit.STEPS]
        return self.info(totals)

    def info(self, metrics: Any) -> Info:
        """Return the wrapper's info, from one env's metrics or from columns of many envs'.

        TorchRL's reader needs a dtype on each value, while JSON and Gymnasium's wrappers need plain booleans.
        No one type serves both, so one env's flags are NumPy's only where TorchRL has been imported.
        """
        single = isinstance(metrics, list)
        failures = metrics[audit.FAILURES]
        number: Any = np.float64 if single else np.asarray
        info = {"barrier": number(metrics[audit.BARRIER])} if self.reports else {}
        info["correction"] = np.sqrt(metrics[audit.SQUARED_CHANGE] / metrics[audit.STEPS])
        info["filter_active"] = metrics[audit.SQUARED_CHANGE] > 0
        info["filter_feasible"] = failures == 0
        if "risk_bound" in self.reports:
            info["risk_bound"] = number(metrics[audit.RISK_BOUND])
            info["model_holds"] = self._model_holds(metrics[audit.PATH_ERROR])
        elif not self._has_warned and (failures if single else failures.any()):
            self._warn_of_long_steps()
        if "model_holds" in self.reports and "risk_bound" not in self.reports:
            info["model_holds"] = False if single else np.zeros(len(failures), bool)
        if single and "torchrl" in sys.modules:
            info = {key: np.bool_(value) if type(value) is bool else value for key, value in info.items()}
        return info

    def _model_holds(self, path_error: float | Array) -> Any:
        """Our dynamics are the filter's model. A user's may bend, or do other than it said that it would."""
        scenario, form = self._plan[:2]
        holds = path_error <= _SMALL_ERROR * max(scenario.agent_radius, form.max_speed * form.timing.dt)
        if not (holds is True or self._has_warned or np.all(holds)):
            self._has_warned = True
            name = type(scenario.dynamics).__name__
            error = np.max(path_error)
            if error == np.inf:
                message = "the readings disagree with the filter's estimates, so risk_bound no longer holds"
                checks.warn(message, ModelWarning)
                return holds
            checks.warn(
                f"{name}.step took a body {error:.3g} further from the straight path that the filter planned "
                f"than its offset allows, so risk_bound no longer holds. {name}.offset = "
                f"{form.kinematics.offset + 1.01 * error:.3g} would cover it, and so may a shorter dt. "
                "The method must draw nothing at random, and keep nothing between calls",
                ModelWarning,
            )
        return holds

    def _warn_of_long_steps(self) -> None:
        """They may be why the paper's barrier found a step infeasible."""
        self._has_warned = True
        scenario = self._plan.scenario
        form = self._plan.form
        filters = self._plan.filters
        if isinstance(filters[0], SafetyFilter):
            push = scenario.push.strength if scenario.push else 0.0
            speed, source = max((form.limits.fastest, "max_speed"), (push, "repulsion_strength"))
            long_steps.warn_if_long(speed, source, form.timing.dt, filters[0].bandwidth)


def _refuse_another_world(method: Filter, world: WorldDescription) -> None:
    """A filter that was made for a loop of its own runs in an env only if the two have the same world."""
    declared: Settings = {}
    true = world.attributes() | {"dynamics": world.kinematics._replace(rounding=0.0)}
    if isinstance(method, RiskFilter):
        for name in ("max_dt", "uncontrolled_speed"):
            if getattr(method, name) is not None:
                checks.refuse_idle(name, "in an env")
    if hasattr(method, "plant"):
        declared = method.plant.world.attributes()
        declared["dynamics"] = method.plant.world.kinematics._replace(rounding=0.0)
        declared["flow"] = world.flow if method.flow.equals(world.flow) else None
        declared["hazards"] = method.hazards
    elif isinstance(method, SafetyFilter) and hasattr(method, "diffusion"):
        if method.flow_function:
            raise ValueError("flow describes the world: set it on the env, and not on method")
        declared = {"diffusion": method.diffusion, "dt": method.dt or world.dt}
        declared["max_speed"] = method.max_speed or true["max_speed"]
    for name, value in declared.items():
        if not _agree(value, true[name]):
            raise ValueError(
                f"method was made for other {name} than the env has; leave the world out, as in "
                f"{type(method).__name__}()"
            )


def _agree(declared: Any, true: Any) -> bool:
    return bool(declared == true) or (isinstance(true, float) and math.isclose(declared or 0.0, true))


def _started(plan: _Plan, episode: Episode | None) -> list[Filter]:
    """Return each population's filter for an episode, or without one for a trial of the settings."""
    scenario = plan.scenario
    if episode is not None:
        hazards = episode.hazards
    elif isinstance(plan.filters[0], SafetyFilter):
        hazards = scenario.fixed_hazards
    else:
        hazards = scenario.typical_hazards
    started = []
    for group, shield in enumerate(plan.filters):
        world = scenario.world(plan.form.name, hazards, group)
        world = world._replace(steered=world.controlled or plan.settings.followers == "direct")
        started.append(
            shield.for_episode(Plant.idle(world) if episode is None else _plant(world, episode, group))
        )
    return started


def _plant(world: WorldDescription, episode: Episode, group: int) -> Plant:
    readings = episode.readings[group]
    dynamics = episode.stages.followers_motors if group else episode.stages.motors
    if not episode.sensors:
        return Plant(world, dynamics, readings)
    sensor, at_rest = episode.sensors[group]
    return Plant(world, dynamics, readings, sensor.missed, at_rest)
