"""All that one frame shows, as plain arrays."""

from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.swarm.dynamics.robots import steered_points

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


class Scene(NamedTuple):
    scenario: Scenario
    hazards: Hazards  # as at time 0
    time: float
    barrier: float  # infinite with no filter
    crowds: tuple[Crowd, ...]
    risk_bound: float = np.inf  # infinite without the risk filter
    shapes: Hazards = ()  # what a user's task draws
    points: Array = np.empty((0, 2))


def capture(episode: Episode) -> Scene:
    world = episode.world
    crowds = []
    precision = float if episode.scenario.conventions.has_floor else np.float32  # a site may lie far from 0
    for swarm, sensed in zip(episode.swarms, episode.readings, strict=True):
        inside = episode.inside(swarm)
        dots = slice(None)
        heat = np.empty((0, 0))
        if episode.form.name == "density" or inside.size > MOST_DOTS:
            cells = episode.scenario.grids.density if episode.form.name == "density" else _HEAT_CELLS
            dots = slice(0)
            heat = grids.deposit(world.frame, swarm.positions, swarm.weights, (cells, cells)) * cells**2
        positions = swarm.positions[:, dots]
        corrections = swarm.velocities[:, dots] - swarm.nominal[:, dots]
        lost = np.nan if episode.form.name == "density" else swarm.lost.mean()
        moving = positions.T.astype(precision, order="C"), _single(corrections.T)
        insiders = inside[dots].astype(bool), _single(heat), np.array(swarm.weights @ inside)
        crowds.append(Crowd(*moving, *insiders, swarm.lost[dots].copy(), np.array(lost)))
        if sensed is not swarm:
            crowds[-1] = crowds[-1]._replace(
                readings=sensed.positions[:, dots].T.astype(precision, order="C")
            )
    if episode.scenario.has_robots:
        crowds[0] = _with_robots(crowds[0], episode)
    barrier = float(episode.barrier)
    bound = float(episode.risk_bound)
    drawn = episode.task.draw()
    return Scene(episode.scenario, episode.hazards, episode.time, barrier, tuple(crowds), bound, *drawn)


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
