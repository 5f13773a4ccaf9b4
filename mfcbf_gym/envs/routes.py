"""The part of a view that `route=True` adds: the direction of the agent's own shortest path to its goal."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.compiled.vectors import at, clipped, put_in_row, seen_along, unit
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.envs.windows import heading_of
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.planning.directions import OwnPaths, own_paths, ways_to
from mfcbf_gym.planning.roadmap import Roadmap, node_spacing, shared_roadmap
from mfcbf_gym.planning.shortest_paths import next_nodes
from mfcbf_gym.scenario import Scenario

_NODE_SPACING = 1.3  # radii
_MOST_NODES = 12_000
_FLOCKS_MARGINS = 1.6, 1.1, 0.7, 0.4, 0.2  # of its radius, by which a dog's route clears the hazards


def has_routes(scenario: Scenario) -> bool:
    return bool(scenario.has_goals or scenario.flock_model)


def margin_for(setup: Setup) -> float:
    """Return how far from a hazard the filter keeps the point by which it steers a robot."""
    scenario = setup.scenario
    gap = scenario.safety_margins(setup.form.name, scenario.sensing)[0]
    return scenario.agent_radius + gap - setup.form.kinematics.offset


def roadmap_for(setup: Setup, hazards: Hazards) -> Roadmap:
    """Return the graph on which robots find their ways round some still hazards."""
    scenario = setup.scenario
    radius = scenario.agent_radius
    spacing = node_spacing(scenario.floor, _NODE_SPACING * radius, 1, _MOST_NODES)
    return shared_roadmap(scenario.domain, scenario.floor, hazards, margin_for(setup), spacing, radius)


def _roadmap_for_a_flock(scenario: Scenario, still: Hazards, radius: float) -> Roadmap:
    """Return the one with the widest margin that leaves a way from the flock's start to the goal."""
    ends = np.transpose([(scenario.groups[1].start or scenario.domain).center, scenario.focus])
    for margin in np.multiply(_FLOCKS_MARGINS, radius).tolist():
        spacing = node_spacing(scenario.floor, margin / 2, 1, _MOST_NODES)
        roadmap = shared_roadmap(scenario.domain, scenario.floor, still, margin, spacing, 0.0)
        start, goal = roadmap.nodes_near(ends)
        if next_nodes(roadmap.links(), goal)[start] != start and roadmap.holds(ends)[1]:
            break
    return roadmap


class Routes(Record):
    """Of views that have none."""


class _OwnRoutes(Routes):
    paths: OwnPaths
    goals: Array  # (2, N) if they are all one place; else empty, and each agent observes its own


def routes_among(setup: Setup, still: Hazards) -> Routes:
    """Paths go round the hazards that stand still. A dog's leave room for its flock."""
    scenario = setup.scenario
    count = scenario.agents.count
    if scenario.flock_model is None:
        return _OwnRoutes(own_paths(roadmap_for(setup, still), still, count), np.empty((2, 0)))
    roadmap = _roadmap_for_a_flock(scenario, still, scenario.flock_model.radius_of(scenario.groups[1].size))
    return _OwnRoutes(own_paths(roadmap, still, count), np.outer(scenario.focus, np.ones(count)))


@stage
@kernel
def write_routes(routes: Routes, positions: Array, goals: Array, headings: Array, views: Array) -> None:
    """Write each view's last two columns: a unit vector, as its robot sees it."""


@write_routes.register
@kernel
def _own_routes(routes: _OwnRoutes, positions: Array, goals: Array, headings: Array, views: Array) -> None:
    ways = ways_to(routes.paths, positions, routes.goals if routes.goals.size else goals)
    for i in range(len(views)):
        way = unit(at(ways, i))
        put_in_row(views, i, views.shape[1] - 2, clipped(seen_along(way, heading_of(headings, i)), 1.0))
