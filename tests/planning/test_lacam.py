"""The search and its plans, against a breadth-first search over all states."""

import itertools

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import pdist

from benchmarks import floors
from mfcbf_gym.planning import lacam, passing_order
from mfcbf_gym.planning.lattice import Lattice, neighbours
from mfcbf_gym.planning.pibt import Problem
from mfcbf_gym.planning.roadmap import Roadmap
from mfcbf_gym.safety import Mask
from mfcbf_gym.scenario import NavigationScenario


def lattice_of(plan, pitch=0.75):
    scenario = NavigationScenario(map=plan, max_speed=1, agent_radius=0.35, n_agents=1)
    roadmap = Roadmap(scenario.domain, scenario.floor, scenario.still_hazards, 0.37, pitch / 3, 0.35)
    return Lattice(roadmap, scenario.still_hazards, pitch)


def from_text(text):
    blocked = np.array([[letter == "@" for letter in line] for line in text.split()])
    return lattice_of(Mask(blocked, center=(0, 0), size=blocked.shape[::-1]))


def reachable(graph, start):
    """With no closed loops of moves, robots can as well move one at a time."""
    states = {tuple(start)}
    new = [tuple(start)]
    for state in new:
        for i, node in enumerate(state):
            for other in set(neighbours(graph, node).tolist()) - set(state):
                if (later := (*state[:i], other, *state[i + 1 :])) not in states:
                    states.add(later)
                    new.append(later)
    return states


def search(lattice, start, goals, rng):
    problem = Problem(lattice.graph, goals, lattice.lengths_to(goals), 1.0)
    return lacam.search(problem, start, rng.random(start.size), lattice.narrow, 10**6, rng)


@pytest.mark.parametrize("text", ["..... @@@@@", "..... @.@@@", "... .@. ...", "@.@ ... @.@"])
def test_a_plan_is_found_exactly_when_there_is_one(text, rng):
    lattice = from_text(text)
    graph = lattice.graph
    assert graph.points.shape[1] == text.count(".")
    for _ in range(12):
        start, goals = (rng.permutation(text.count("."))[:3] for _ in range(2))
        result = search(lattice, start, goals, rng)
        assert result.found == (tuple(goals) in reachable(graph, start)) != result.exhausted
        assert (result.path[0] == start).all()
        assert (result.path[-1] == goals).all() == result.found
        for before, after in itertools.pairwise(result.path):
            assert len(set(after)) == 3
            assert all(
                one == other or other in neighbours(graph, one)
                for one, other in zip(before, after, strict=True)
            )


def test_a_plan_ends_whatever_the_delays_and_no_two_robots_hold_one_node(rng):
    lattice = from_text("...@... ....... ...@... @.@@@.@ .......")
    graph = lattice.graph
    start, goals = (rng.permutation(graph.points.shape[1])[:14] for _ in range(2))
    visits = passing_order.visits_of(graph, search(lattice, start, goals, rng).path)
    claims = passing_order.new_claims(graph, start)
    places = graph.points[:, start].copy()
    for _ in range(5000):
        passing_order.advance(graph, visits, claims, places)
        held = claims.held[1:][claims.held[1:] >= 0]
        assert len(set(held)) == held.size
        moving = rng.random(14) < np.linspace(0.1, 1, 14)
        places[:, moving] = graph.points[:, claims.held[1, moving]]
    assert places == pytest.approx(graph.points[:, goals])


def test_a_floor_at_an_angle_gets_one_graph_whose_edges_keep_clear_of_other_nodes():
    lattice = lattice_of(floors.drawn("turned", 7)[0])
    graph = lattice.graph
    assert lattice.parts.max() == 0
    assert pdist(graph.points.T).min() >= graph.pitch * 0.999
    ends = np.arange(lattice.parts.size).repeat(np.diff(graph.starts)), graph.others
    edges = shapely.linestrings(
        np.stack([graph.points.T[ends[0]], graph.middles.T, graph.points.T[ends[1]]], axis=1)
    )
    edge, node = shapely.STRtree(shapely.points(graph.points.T)).query(edges, "dwithin", 0.7 * graph.pitch)
    assert np.all((node == ends[0][edge]) | (node == ends[1][edge]))
