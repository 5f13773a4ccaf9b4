"""`mfcbf-gym check`."""

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.envs.action_modes import ActionMode
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.experiments.candidates import cross
from mfcbf_gym.geometry import clearance, maps
from mfcbf_gym.geometry.floor import Floor
from mfcbf_gym.safety.estimation import kalman
from mfcbf_gym.safety.local.method import LocalFilter
from mfcbf_gym.safety.risk.model_check import rounded_up
from mfcbf_gym.safety.risk.tuning import DEFAULT_RISK
from mfcbf_gym.scenario import FilterSettings, Scenario, files
from mfcbf_gym.scenario.filter_defaults import resolve
from mfcbf_gym.swarm.dynamics.double_integrator import DoubleIntegrator
from mfcbf_gym.swarm.dynamics.unicycle import Unicycle
from mfcbf_gym.swarm.sensing import Sensing
from mfcbf_gym.tasks.catalogue import choose_scenario
from mfcbf_gym.text import expanded, parse_settings
from mfcbf_gym.wrappers.env_filter import EnvFilter

_MOST_LISTED = 8
_ON_A_MAP = {"n_agents": 100, "max_speed": 1.0}


@dataclass(frozen=True)
class Check(Command):
    """Draw a scenario's site, and print what was derived from it."""

    file: str
    """A TOML file, a shipped scenario's name, a ROS map's YAML file, or a MovingAI .map."""
    _: dataclasses.KW_ONLY
    task: str | None = None
    """Your own task, as module:Name or file.py:Name, if the file is for one."""
    set: tuple[str, ...] = ()
    """Settings to change, as in: --set dt=0.5 max_speed=2"""
    out: Path | None = None
    """The picture, a .png; by default results/check/NAME.png."""
    seed: int = 0
    """For the start, and for hazards that are drawn."""

    def run(self) -> None:
        from mfcbf_gym.rendering import plan

        out = self.out or Path("results/check") / f"{Path(self.file).stem}.png"
        checks.choice("--out format", out.suffix.lower(), (".png",))
        files.check_writable(out)
        given = parse_settings(self.set)
        is_map = Path(self.file).suffix.lower() in maps.SUFFIXES + maps.PICTURES
        if is_map:
            self._refuse("task", "on a map")
            scenario = choose_scenario(None, None, _ON_A_MAP | given | {"map": self.file})
        else:
            scenario = choose_scenario(self.task, self.file, given)
        env = cross(scenario, "agents", ["nominal"], ["off"], task=self.task)[0].make_env()
        filters = EnvFilter(swarm_env(env).core, {}, (), None)  # which refuses bad options under [filter]
        env.reset(seed=self.seed)
        task = swarm_env(env)
        settings = resolve(FilterSettings(), scenario, "agents")[0]
        floor = scenario.floor_among(task.hazards)
        margins = scenario.safety_margins("agents", scenario.sensing)
        margin = max(each + group.radius for each, group in zip(margins, scenario.groups, strict=True))
        if scenario.flock_model:
            margin = max(margin, scenario.flock_model.radius_of(scenario.groups[1].size))
        passages = clearance.narrow_passages(floor, task.hazards, margin, scenario.agent_radius > 0)
        names = [group.label for group in scenario.groups]
        steps = task.core.setup.form.timing.per_episode
        lines = {
            "domain": f"{scenario.domain.describe()}, {scenario.boundary}",
            "layout": (f"{scenario.layout}: this is the plan of seed {self.seed}" if scenario.layout else ""),
            "floor": _floor(floor, scenario),
            "dt": f"{task.dt:.4g}, for {steps:,} steps to the horizon {scenario.horizon:.4g}",
            "flow": _flow(scenario),
            "escape": _escape(plan.trapped(scenario, task.hazards, floor.pixels.shape)[floor.pixels]),
            "robots": _robots(scenario, task.core.setup.form, floor),
            "flock": _flock(scenario, settings),
            "filter": _filter(settings),
            "margin": "the safety margin is "
            + ", ".join(f"{each:.3g} for the {name}" for each, name in zip(margins, names, strict=True))
            + (", under the risk filter" if settings.method not in ("risk", "local") else ""),
            "sensing": _sensing(scenario, task.core.setup.form),
            "local": _local(filters.trial),
            "derived": ", ".join(f"{name} {_number(getattr(scenario, name))}" for name in _derived(scenario)),
            "passages": _passages(passages, margin, scenario),
        }
        starts = [task.positions, task.followers][: len(margins)]
        figure = plan.draw(scenario, task.hazards, starts, margin, passages)
        figure.suptitle(Path(self.file).name, parse_math=False)
        with files.replacing(out) as partial:
            figure.savefig(partial, dpi=130)
        for name, text in (lines | {"picture": str(out)}).items():
            if text:
                print(f"{name:10}" + text.replace("\n", "\n" + " " * 10))
        if is_map:
            print(f"\nA scenario to start from, to save as a .toml file:\n\n{_starter(self.file, scenario)}")


def _starter(path: str, scenario: Any) -> str:
    """The start is in the middle of the widest stretch of floor."""
    from scipy import ndimage

    seen = scenario.floor.pixels
    domain = scenario.domain
    stride = math.ceil(max(seen.shape) / 2000)
    padded = np.pad(seen[::stride, ::stride], 1)
    room = ndimage.distance_transform_edt(padded)[1:-1, 1:-1]
    pixel = np.divide(domain.size, seen.shape) * stride
    widest = np.unravel_index(room.argmax(), room.shape) + np.array(0.5 / stride)
    center = domain.corners[0] + pixel * widest
    radius = 0.8 * room.max() * pixel.min()
    x, y = center.round(2 - math.floor(math.log10(radius))).tolist()
    lines = ["version = 2", 'task = "coverage"', "", "[domain]"]
    lines += [f"map = {json.dumps(expanded(path).resolve().as_posix(), ensure_ascii=False)}"]
    if scenario.map_resolution:
        lines.append(f"map_resolution = {scenario.map_resolution}")
    if scenario.map_file.has_unknown:
        unknown = scenario.unknown or "hazard"
        lines += [f'unknown = "{unknown}"  # "hazard" or "free": what the grey pixels are']
    lines += ["", "[agents]", f"count = {scenario.n_agents}", f"max_speed = {scenario.max_speed}"]
    return "\n".join([*lines, f'start = {{ shape = "disk", center = [{x}, {y}], radius = {radius:.2g} }}'])


def _derived(scenario: Scenario) -> list[str]:
    names = [name for name in scenario.derived if name != "dt" and getattr(scenario, name) is not False]
    return [name for name in names if scenario.draws_hazards or "hazard" not in name]


def _number(value: float | tuple[float, float]) -> str:
    if value is True:
        return "true"
    return f"({value[0]:.10g}, {value[1]:.10g})" if isinstance(value, tuple) else f"{value:.4g}"


def _floor(floor: Floor, scenario: Scenario) -> str:
    spacing = math.sqrt(floor.area / scenario.groups[-1].size)
    share = floor.area / scenario.domain.area
    text = f"area {floor.area:.5g}, {share:.1%} of the domain; agents spread evenly are {spacing:.3g} apart"
    if floor.parts_cut_off:
        text += f"\nout of reach: {floor.parts_cut_off:,} closed part(s), of area {floor.area_cut_off:.3g}"
    if floor.area_to_pick:
        text += f"\none has an area of {floor.area_to_pick:.3g}: a start picks the part that is the floor"
    if scenario.map_file and scenario.map_file.has_unknown:
        unseen = scenario.map_file.unseen(floor.pixels.shape).mean() * scenario.domain.area
        taken_as = "floor" if scenario.unknown == "free" else 'a hazard, unless unknown = "free"'
        text += f"\nthe map's unknown grey has an area of {unseen:.4g}, and is {taken_as}"
    return text


def _flow(scenario: Scenario) -> str:
    if not scenario.flow:
        return ""
    speed = scenario.water.bounds.speed
    times, columns, rows, _ = scenario.flow.velocities.shape
    ratio = speed / scenario.motion("agents")[1]
    return f"up to {speed:.3g}, or {ratio:.2g} times max_speed; {columns} × {rows} cells at {times:,} times"


def _escape(trapped: Array) -> str:
    if not trapped.any():
        return ""
    return f"agents can stay safe from {1 - trapped.mean():.1%} of the floor; the picture shows the rest"


def _robots(scenario: Scenario, form: ActionMode, floor: Floor) -> str:
    if not scenario.has_robots:
        return ""
    covered = scenario.agents.count * math.pi * scenario.agent_radius**2 / floor.area
    text = f"radius {scenario.agent_radius:.4g}, covering {covered:.1%} of the floor; {scenario.dynamics}"
    if isinstance(model := form.model, DoubleIntegrator):
        return f"{text}, max_acceleration {model.acceleration:.4g}"
    if isinstance(model, Unicycle):
        braking = f", and it stops within {form.kinematics.braking_distance:.3g}" if model.is_drive else ""
        return f"{text}, max_turn_rate {model.turn_rate:.4g}, steered {model.offset:.3g} ahead{braking}"
    return text


def _flock(scenario: Scenario, settings: FilterSettings) -> str:
    if not scenario.flock_model:
        return ""
    radius = scenario.flock_model.radius_of(scenario.groups[1].size)
    acts = {"leaders": "acts through the leaders", "direct": "steers it", "off": "does not protect it"}
    size = f"about {2 * radius:.3g} across when driven; " if radius else ""
    return f"{size}the filter {acts[str(settings.followers)]}"


def _sensing(scenario: Scenario, form: ActionMode) -> str:
    """Split what sensing adds to the safety margin by each cause's part of an estimate's variance."""
    if not any(scenario.sensing[:3]):
        return ""
    noise, delay, dropout = scenario.sensing[:3]
    dt = form.timing.dt
    causes = {f"position_noise {noise:g}": Sensing(noise)}
    causes[f"delay {delay:g} ({scenario.sensing.steps_late(dt)} steps)"] = Sensing(noise, delay)
    causes[f"dropout {dropout:g}"] = scenario.sensing
    motion = scenario.agents.diffusion, dt, form.kinematics
    variances = [0, *(kalman.settled_variance(each, *motion) for each in causes.values())]
    perfect, whole = (scenario.safety_margins(form.name, each)[0] for each in (Sensing(), scenario.sensing))
    parts = zip(
        causes, (whole - perfect) * np.diff(variances) / variances[-1], (noise, delay, dropout), strict=True
    )
    named = [f"{part:.3g} is for {cause}" for cause, part, given in parts if given]
    return "; ".join([f"of that margin, {perfect:.3g} is for perfect sensing", *named])


def _local(method: object) -> str:
    if not (isinstance(method, LocalFilter) and method.agent_radius):
        return ""
    least = rounded_up(method.least_range())
    gap = f"robots stop approaching at a gap of about {method.usual_gap():.3g}"
    return f"{gap}; sensing_range must be at least {least:g}"


def _filter(settings: FilterSettings) -> str:
    if settings.method == "local":
        return f"local, with risk = {dict(settings.parameters).get('risk', DEFAULT_RISK):g}"
    if settings.method == "risk":
        return f"risk = {settings.risk:g}, the expected number of agents lost in an episode, at most"
    if settings.asks_for_other:
        return f"{settings.method}, which bounds no risk"
    return f"{settings.method}, bandwidth {settings.bandwidth:.3g}; it bounds only the share inside"


def _passages(passages: list[clearance.Passage], safety_margin: float, scenario: Scenario) -> str:
    if not passages:
        return "none is too narrow"
    along = "" if scenario.agent_radius or scenario.flock_model else ", or half that along a wall"
    lines = [f"{len(passages):,} too narrow; agents need a width of {2 * safety_margin:.3g}{along}"]
    for x, y, width, behind in passages[:_MOST_LISTED]:
        digits = max(math.ceil(math.log10(max(abs(x), abs(y), safety_margin) / safety_margin)) + 1, 3)
        way = f"the only way to an area of {behind:.3g}" if behind else "there is another way"
        lines.append(f"at ({x:.{digits}g}, {y:.{digits}g}), about {width:.2g} wide: {way}")
    if len(passages) > _MOST_LISTED:
        lines.append("the picture marks the others")
    advice = "a shorter dt, less diffusion or a higher max_speed narrows the safety margin"
    if scenario.sensing.imperfect:
        advice += ", and so does better sensing"
    return "\n".join([*lines, "a smaller flock needs less" if scenario.flock_model else advice])
