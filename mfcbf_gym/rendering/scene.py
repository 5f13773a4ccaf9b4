"""All that one frame shows, as plain arrays."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.safety import binding
from mfcbf_gym.safety.binding import Account
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.swarm.dynamics.robots import steered_points
from mfcbf_gym.swarm.particles import Population

MOST_DOTS = 5000  # a larger population shows as a heat map
_HEAT_CELLS = 96
_STANDING = 0.02  # of max_speed


class Crowd(NamedTuple):
    """One population. Either the arrays with a row an agent are empty, or `heat` is."""

    positions: Array  # (n, 2)
    corrections: Array  # (n, 2): the filter's change of velocity in the last physics step
    inside: Array  # (n,)
    heat: Array  # (X, Y): the density, as a multiple of a uniform one
    fraction_inside: Array  # a scalar
    lost: Array  # (n,): whether each path has touched a hazard so far
    fraction_lost: Array  # a scalar; NaN for a density
    headings: Array = np.empty((0, 2))  # of robots: unit vectors, or 0 for one that has none
    goals: Array = np.empty((0, 2))
    collided: Array = np.empty(0, bool)  # of bodies
    fraction_collided: Array = np.array(np.nan)
    readings: Array = np.empty((0, 2))  # with imperfect sensing
    velocities: Array = np.empty((0, 2))  # the safe ones of the last physics step
    binding: Array = np.empty((0, 2))  # the point that limited each agent then, or NaN


class Scene(NamedTuple):
    scenario: Scenario
    hazards: Hazards  # as at time 0
    time: float
    barrier: float  # infinite with no filter
    crowds: tuple[Crowd, ...]
    risk_bound: float = np.inf  # infinite without the risk filter
    shapes: Hazards = ()  # what a user's task draws
    points: Array = np.empty((0, 2))
    measure_name: str = ""  # of the figure that best shows how the task is going
    measure: float = np.nan
    flagged_steps: float = 0.0  # so far
    safety_margin: float = np.nan

    @property
    def touches(self) -> float:
        """A number that rises with each agent's first touch of a hazard, and with its first collision."""
        return float(np.nansum([(each.fraction_lost, each.fraction_collided) for each in self.crowds]))


def capture(episode: Episode) -> Scene:
    crowds = [_crowd(episode, *each) for each in zip(episode.swarms, episode.readings, strict=True)]
    if episode.scenario.has_robots:
        crowds[0] = _with_robots(crowds[0], episode)
    shapes, points = episode.task.draw()
    measure_name, measure = episode.headline
    return Scene(
        scenario=episode.scenario,
        hazards=episode.hazards,
        time=episode.time,
        barrier=float(episode.barrier),
        crowds=tuple(crowds),
        risk_bound=float(episode.risk_bound),
        shapes=shapes,
        points=points,
        measure_name=measure_name,
        measure=measure,
        flagged_steps=float(episode.flagged_steps),
        safety_margin=episode.safety_margin,
    )


def _crowd(episode: Episode, swarm: Population, sensed: Population) -> Crowd:
    scenario = episode.scenario
    is_density = episode.form.name == "density"
    precision = float if scenario.conventions.has_floor else np.float32  # a site may lie far from 0
    inside = episode.inside(swarm)
    dots = slice(None)
    heat = np.empty((0, 0))
    if is_density or inside.size > MOST_DOTS:
        cells = scenario.grids.density if is_density else _HEAT_CELLS
        dots = slice(0)
        heat = grids.deposit(episode.world.frame, swarm.positions, swarm.weights, (cells, cells)) * cells**2
    step = (each[:, dots] for each in (swarm.positions, swarm.nominal, swarm.velocities, swarm.binding))
    radius = scenario.agent_radius * (swarm is episode.world.agents)
    account = Account(scenario.domain, episode.hazards, None, radius, episode.time, binding.table_of(*step))
    return Crowd(
        positions=swarm.positions[:, dots].T.astype(precision, order="C"),
        corrections=_single(account.vectors(binding.CORRECTION)),
        inside=inside[dots].astype(bool),
        heat=_single(heat),
        fraction_inside=np.array(swarm.weights @ inside),
        lost=swarm.lost[dots].copy(),
        fraction_lost=np.array(np.nan if is_density else swarm.lost.mean()),
        readings=sensed.positions[:, slice(0) if sensed is swarm else dots].T.astype(precision, order="C"),
        velocities=_single(swarm.velocities[:, dots].T),
        binding=account.binding().astype(precision),
    )


def _with_robots(crowd: Crowd, episode: Episode) -> Crowd:
    """A robot heads for its steered point, or if that is its centre, the way that it moves."""
    form = episode.form
    agents = episode.world.agents
    shown = slice(len(crowd.positions))
    ahead = agents.state if form.kinematics.lag else agents.velocities
    least = _STANDING * form.max_speed
    if form.model and form.kinematics.offset:
        ahead = steered_points(form.model, agents.positions, agents.state) - agents.positions
        least = 0.0
    lengths = np.hypot(*ahead)
    return crowd._replace(
        headings=_single((ahead / np.where(lengths > least, lengths, np.inf)).T[shown]),
        goals=episode.world.goals.T[shown].copy(),
        collided=agents.collided[shown].copy(),
        fraction_collided=np.array(agents.collided.mean() if form.kinematics.radius else np.nan),
    )


def _single(array: Array) -> Array:
    return array.astype(np.float32, order="C")
