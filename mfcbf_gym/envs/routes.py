"""The part of a robot's view that `route=True` adds: the direction of its own shortest path."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode, Setup
from mfcbf_gym.geometry import shapes
from mfcbf_gym.geometry.domain import transposed
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.planning.directions import PathDirections
from mfcbf_gym.planning.roadmap import Roadmap, node_spacing, shared_roadmap

_NODE_SPACING = 1.3  # radii
_MOST_NODES = 12_000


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


class RouteViews:
    """For one episode. Paths go round all of its hazards that stand still."""

    def __init__(self, episode: Episode) -> None:
        scenario = episode.known_scenario
        self._layout = episode.observations
        self._domain = scenario.domain
        self._turns = bool(episode.form.kinematics.sideways)
        self._directions = None
        if hazards := shapes.still(episode.hazards):
            roadmap = roadmap_for(episode.setup._replace(scenario=scenario), hazards)
            self._directions = PathDirections(roadmap, hazards, scenario.agents.count)

    def of(self, observation: Array) -> Array:
        """Return (N, 2) unit vectors, each as its robot sees it, from the flat observation."""
        seen = self._layout.parts(observation.astype(self._layout.dtype).astype(float))
        points = transposed(seen["positions"])
        goals = transposed(seen["goals"])
        ways = self._directions.at(points, goals) if self._directions else self._domain.between(points, goals)
        directions = (1, 1j) @ ways / (np.hypot(*ways) + 1e-300)  # complex, so that a product turns them
        if self._turns:
            directions *= seen["headings"] @ (1, -1j)
        return np.c_[directions.real, directions.imag].clip(-1, 1)
