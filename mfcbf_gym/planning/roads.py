"""A roadmap as a fleet's planner reads it: with its narrow passages, and the room that a robot takes."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, inlined
from mfcbf_gym.compiled.vectors import Vector, norm
from mfcbf_gym.geometry import obstacles
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.geometry.shapes import Hazards
from mfcbf_gym.planning.roadmap import Roadmap, compressed_rows
from mfcbf_gym.swarm.interaction.neighbours import offset


class Roads(Constant):
    """Lists for each node are in compressed rows."""

    frame: Frame
    lane: float  # the width of a robot's
    astray: float  # a robot that is so far from its route needs a new one
    centers: Array
    links: tuple[Array, Array, Array]
    directions: Array  # (2, links)
    within_a_lane: tuple[Array, Array]  # the nodes at which another robot would be in the way of one at each
    narrow: Array  # whether two robots cannot pass each other at each node
    wall_costs: Array  # a factor: 1 in the open, and up to 2 beside a hazard or a wall


def roads_of(roadmap: Roadmap, hazards: Hazards, apart: float) -> Roads:
    """`apart` is the least distance between two robots."""
    from scipy import sparse

    domain = roadmap.domain
    margin = roadmap.margin
    centers = roadmap.centers
    links = roadmap.links()
    lane = 2 * margin
    size = roadmap.centers.shape[1]
    steps = domain.between(centers.repeat(np.diff(links.indptr), axis=1), centers[:, links.indices])
    pairs = domain.tree(centers.T).query_pairs(lane, output_type="ndarray").T
    near = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))
    near = (near + near.T + sparse.eye_array(size)).tocsr()
    to_pass = margin + apart / 2  # the clearance in the middle of a passage for two
    wide = np.flatnonzero(roadmap.clearances(hazards, to_pass) >= to_pass)
    depths = np.full(size, np.inf)
    if wide.size:
        depths = sparse.csgraph.dijkstra(links, indices=wide, min_only=True)
    gaps = np.minimum(
        obstacles.gaps_from(domain.frame, hazards, centers, lane), domain.to_walls(centers).min(axis=0)
    )
    return Roads(
        frame=domain.frame,
        lane=lane,
        astray=max(lane, 2 * roadmap.spacing),
        centers=centers,
        links=compressed_rows(links),
        directions=np.ascontiguousarray(steps / links.data),
        within_a_lane=compressed_rows(near)[:2],
        narrow=depths > apart / 2 + roadmap.spacing,
        wall_costs=1 + (2 - gaps / margin).clip(0, 1),
    )


@inlined
def around(roads: Roads, node: int) -> Array:
    starts, nodes = roads.within_a_lane
    return nodes[starts[node] : starts[node + 1]]


@inlined
def distance(roads: Roads, one: int, other: int) -> float:
    return norm(offset(roads.frame, roads.centers, one, other))


@inlined
def step_of(roads: Roads, route: Array, k: int, end: int) -> Vector:
    """Return the step that a route takes from its k-th node, or at its end the last."""
    first = max(min(k, end - 2), 0)
    return offset(roads.frame, roads.centers, route[min(first + 1, end - 1)], route[first])
