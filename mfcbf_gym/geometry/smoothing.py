"""Densities on nodes, smoothed by a Gaussian kernel over the domain, or by diffusion along the floor."""

import functools

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Constant, kernel, stage
from mfcbf_gym.geometry import grids, mesh
from mfcbf_gym.geometry.domain import Frame, wrapped_copy
from mfcbf_gym.geometry.floor import Floor

_BLOCKS_A_BANDWIDTH = 3


class Smoothing(Constant):
    """Masses and values are flat arrays, with an entry a node."""

    frame: Frame
    shape: grids.Shape  # of a grid whose cells are about as large as the nodes
    centers: Array  # (2, nodes)
    shares: Array  # of a uniform density's mass


@stage
def masses_of(smoothing: Smoothing, points: Array, weights: Array) -> Array:
    """Return the masses of weighted (2, n) points of the domain. What is off the floor is left out."""
    raise NotImplementedError


@stage
def smoothed(smoothing: Smoothing, masses: Array) -> Array:
    raise NotImplementedError


@stage
def values_at(smoothing: Smoothing, values: Array, points: Array) -> Array:
    """Return the values at any (2, n) points, and 0 off the floor."""
    raise NotImplementedError


class OverDomain(Smoothing):
    """The nodes are the grid's cells."""

    along: Array  # the matrices of `grids.smoothers`
    across: Array


@functools.lru_cache(maxsize=8)
def over_domain(frame: Frame, cell: float, bandwidth: float) -> OverDomain:
    shape = grids.shape_for(frame, cell)
    centers = grids.centers(frame, shape)
    shares = np.full(centers.shape[1], 1 / centers.shape[1])
    return OverDomain(frame, shape, centers, shares, *grids.smoothers(frame, shape, bandwidth))


@masses_of.register
@kernel
def _in_cells(smoothing: OverDomain, points: Array, weights: Array) -> Array:
    return grids.deposit(smoothing.frame, points, weights, smoothing.shape).ravel()


@smoothed.register
@kernel
def _by_gaussians(smoothing: OverDomain, masses: Array) -> Array:
    single = np.empty(masses.size, np.float32)  # which is twice as fast
    for node in range(masses.size):
        single[node] = masses[node]
    grid = single.reshape(smoothing.shape)
    np.dot(np.dot(smoothing.along, grid), smoothing.across, grid)
    return single


@values_at.register
@kernel
def _interpolated(smoothing: OverDomain, values: Array, points: Array) -> Array:
    return grids.read(smoothing.frame, values.reshape(smoothing.shape), points)


class AlongFloor(Smoothing):
    nodes: Array  # of each pixel, as a `Mesh` has them
    diffusion: mesh.Smoother


@functools.lru_cache(maxsize=4)
def along_floor(floor: Floor, bandwidth: float) -> AlongFloor:
    spacing = bandwidth / _BLOCKS_A_BANDWIDTH
    graph = mesh.build(floor.frame, floor.pixels, spacing)
    shape = grids.shape_for(floor.frame, spacing)
    return AlongFloor(
        floor.frame,
        shape,
        graph.centers,
        graph.shares,
        graph.nodes,
        mesh.smoother(graph, floor.area, bandwidth),
    )


@masses_of.register
@kernel
def _in_nodes(smoothing: AlongFloor, points: Array, weights: Array) -> Array:
    masses = np.zeros(smoothing.shares.size)
    for i, node in enumerate(mesh.nodes_at(smoothing.frame, smoothing.nodes, points)):
        if node >= 0:
            masses[node] += weights[i]
    return masses


@smoothed.register
@kernel
def _by_diffusion(smoothing: AlongFloor, masses: Array) -> Array:
    return mesh.smooth(smoothing.diffusion, masses)


@values_at.register
@kernel
def _of_nodes(smoothing: AlongFloor, values: Array, points: Array) -> Array:
    found = np.zeros(points.shape[1])
    for i, node in enumerate(
        mesh.nodes_at(smoothing.frame, smoothing.nodes, wrapped_copy(smoothing.frame, points))
    ):
        if node >= 0:
            found[i] = values[node]
    return found
