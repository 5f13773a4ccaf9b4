"""A coarse graph of the floor, on which masses are smoothed without ever passing through a wall.

The floor's pixels are cut into square blocks. A node is a connected part of a block, so that a wall splits
a block in two however thin it is. An edge joins two nodes whose pixels touch, across an opening.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, kernel
from mfcbf_gym.compiled.vectors import Vector, at
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame

_MOST_SHARED = 0.8  # of a node's mass, in one pass of smoothing


class Mesh(NamedTuple):
    nodes: Array  # of each pixel, or −1 off the floor
    shares: Array  # of the floor's area, for each node
    centers: Array  # (2, nodes)
    ends: Array  # (2, edges): each edge's node to the left or below, and its other one
    axes: Array  # 0 for an edge along x, and 1 along y
    openings: Array  # (2, edges): the middle of each edge's opening
    conductances: Array  # the opening's width over the distance between the blocks
    block: tuple[float, float]  # a block's width and height


class Smoother(Constant):
    """Passes of diffusion on a mesh. In the open they come close to a Gaussian kernel."""

    ends: Array
    rates: Array  # (2, edges): the share of each end's mass that crosses in a pass
    passes: int


def build(frame: Frame, floor: Array, spacing: float) -> Mesh:
    """Cut a grid of pixels, true on the floor, into blocks about `spacing` wide."""
    blocks = np.minimum(grids.shape_for(frame, spacing, low=3, high=4096), floor.shape)
    cuts = [np.arange(count + 1) * cells // count for count, cells in zip(blocks, floor.shape, strict=True)]
    pixel = np.divide(frame.size, floor.shape)
    block = np.divide(frame.size, blocks)
    corner = np.array(frame.center - frame.size / 2)
    nodes, sums = _number(floor, *cuts)
    edges = []
    for axis, grid in enumerate((nodes, nodes.T)):
        lines = cuts[axis][0 if frame.periodic else 1 : -1]
        before = grid[lines - 1]
        after = grid[lines]
        line, along = np.nonzero((before >= 0) & (after >= 0))
        pairs = before[line, along].astype(np.int64) * sums.shape[1] + after[line, along]
        pairs, edge, width = np.unique(pairs, return_inverse=True, return_counts=True)
        middle = [np.bincount(edge, place) / width for place in (lines[line], along + 0.5)]
        conductance = width * pixel[1 - axis] / block[axis]
        ends = np.divmod(pairs, sums.shape[1])
        edges.append([*ends, np.full(len(pairs), axis), *middle[:: 1 - 2 * axis], conductance])
    table = np.hstack(edges)
    return Mesh(
        nodes=nodes,
        shares=sums[0] / sums[0].sum(),
        centers=corner[:, None] + pixel[:, None] * sums[1:] / sums[0],
        ends=table[:2].astype(np.uint32),
        axes=table[2].astype(np.int64),
        openings=corner[:, None] + pixel[:, None] * table[3:5],
        conductances=table[5],
        block=(float(block[0]), float(block[1])),
    )


def _number(floor: Array, cuts_x: Array, cuts_y: Array) -> tuple[Array, Array]:
    """Return each pixel's node, and for each node its number of pixels and the sums of their x and y."""
    from scipy import ndimage

    nodes = np.empty(floor.shape, np.int32)
    sums = []
    found = 0
    spread = np.arange(floor.shape[1]) + np.searchsorted(cuts_y, np.arange(floor.shape[1]), side="right")
    for left, right in itertools.pairwise(cuts_x):
        parted = np.zeros((right - left, spread[-1] + 1), bool)  # with an empty row between blocks
        parted[:, spread] = floor[left:right]
        labels, count = ndimage.label(parted)
        labels = labels[:, spread]
        nodes[left:right] = np.where(labels > 0, labels + (found - 1), -1)
        x, y = np.indices(labels.shape).reshape(2, -1) + 0.5
        sums.append([np.bincount(labels.ravel(), each, count + 1)[1:] for each in (None, x + left, y)])
        found += count
    return nodes, np.hstack(sums)


def smoother(mesh: Mesh, area: float, bandwidth: float) -> Smoother:
    """A sliver of a node would give away more than it holds, so its edges conduct less."""
    passes = grids.enough(2 * (bandwidth / min(mesh.block)) ** 2 / _MOST_SHARED)
    flows = mesh.conductances * bandwidth**2 / (2 * passes)
    areas = mesh.shares * area
    outflows = np.bincount(mesh.ends.ravel(), np.tile(flows, 2), areas.size)
    flows = flows / np.maximum(outflows / (_MOST_SHARED * areas), 1)[mesh.ends].max(axis=0)
    return Smoother(mesh.ends, flows / areas[mesh.ends], passes)


@kernel
def nodes_at(frame: Frame, nodes: Array, points: Array) -> Array:
    """Return each point's node, or −1. A pixel that a boundary cuts counts with one beside it."""
    flat = nodes.ravel()
    cells = grids.cells_of(frame, nodes.shape, points)
    found = np.empty(cells.size, np.int32)
    right = Vector(frame.size.x / nodes.shape[0], 0.0)
    up = Vector(0.0, frame.size.y / nodes.shape[1])
    for i in range(found.size):
        found[i] = flat[cells[i]]
        if found[i] < 0:
            for shift in (right, -right, up, -up):
                found[i] = max(found[i], flat[grids.cell_of(frame, nodes.shape, at(points, i) + shift)])
    return found


@kernel
def smooth(smoothing: Smoother, mass: Array) -> Array:
    first = smoothing.ends[0]
    second = smoothing.ends[1]
    forth = smoothing.rates[0]
    back = smoothing.rates[1]
    mass = mass.copy()
    flows = np.empty(first.size)
    for _ in range(smoothing.passes):
        for e in range(flows.size):
            flows[e] = forth[e] * mass[first[e]] - back[e] * mass[second[e]]
        for e in range(flows.size):
            mass[first[e]] -= flows[e]
            mass[second[e]] += flows[e]
    return mass
