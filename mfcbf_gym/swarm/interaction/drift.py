"""The stage that moves agents which take no commands: here, the followers that the leaders repel."""

from typing import Any

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.exponential import exp
from mfcbf_gym.swarm.interaction import leader_repulsion, pairs
from mfcbf_gym.swarm.interaction.leader_repulsion import Repulsion
from mfcbf_gym.swarm.particles import Population

_MOST_PLAIN_PAIRS = 1_000_000  # the mesh is faster beyond this


@stage
def drift(model: object, leaders: Population, points: Array, out: Array) -> None:
    """Write the velocities of followers at (2, n) points into `out`."""


class NoFollowers(Record):
    pass


@drift.register(NoFollowers)
@kernel
def _nothing(model: NoFollowers, leaders: Population, points: Array, out: Array) -> None:
    pass


class PairRepulsion(Record):
    frame: Frame
    strength: float
    fit: pairs.PairKernel


@drift.register(PairRepulsion)
@kernel
def _by_pairs(model: PairRepulsion, leaders: Population, points: Array, out: Array) -> None:
    pairs.pair_drift(model.frame, model.fit, model.strength, leaders.positions, points, out)


class PlainRepulsion(Record):
    """The exact sum in a room, for lengths that the fit cannot follow."""

    strength: float
    length: float


@drift.register(PlainRepulsion)
@kernel
def _plainly(model: PlainRepulsion, leaders: Population, points: Array, out: Array) -> None:
    x = leaders.positions[0]
    y = leaders.positions[1]
    share = model.strength / leaders.weights.size
    for i in range(points.shape[1]):
        sum_x = sum_y = 0.0
        for j in range(x.size):
            dx, dy = points[0, i] - x[j], points[1, i] - y[j]
            distance = np.sqrt(dx * dx + dy * dy) + 1e-150
            size = exp(-distance / model.length) / distance
            sum_x, sum_y = sum_x + size * dx, sum_y + size * dy
        out[0, i], out[1, i] = share * sum_x, share * sum_y


class MirroredRepulsion(Record):
    frame: Frame
    on_the_tile: PairRepulsion


@drift.register(MirroredRepulsion)
@kernel
def _with_images(model: MirroredRepulsion, leaders: Population, points: Array, out: Array) -> None:
    frame = model.frame
    tile = model.on_the_tile
    images = np.empty((2, 4 * leaders.weights.size))
    for k in range(images.shape[1]):
        x, y = leaders.positions[0, k // 4], leaders.positions[1, k // 4]
        images[0, k] = 2 * frame.x + frame.width - x if k & 1 else x
        images[1, k] = 2 * frame.y + frame.height - y if k & 2 else y
    pairs.pair_drift(tile.frame, tile.fit, tile.strength, images, points, out)


class MeshRepulsion:
    def __init__(self, frame: Frame, law: Repulsion, shape: grids.Shape) -> None:
        self.frame = frame
        self.law = law
        self.shape = shape


@drift.register(MeshRepulsion)
def _on_a_mesh(model: MeshRepulsion, leaders: Population, points: Array, out: Array) -> None:
    frame = model.frame
    strength, length, mirrored = model.law
    mass = strength * grids.deposit(frame, leaders.positions, leaders.weights, model.shape)
    grids.sample(frame, leader_repulsion.mesh_field(frame, length, mass, mirrored), points, out)


def repulsion(frame: Frame, law: Repulsion, leaders: int, followers: int) -> Any:
    """Return the model that suits these numbers of agents."""
    strength, length, mirrored = law
    if mirrored:
        if pairs.pairs_suit(tile := leader_repulsion.tile_of(frame), length, 4 * leaders, followers):
            return MirroredRepulsion(frame, PairRepulsion(tile, 4 * strength, pairs.fit_pairs(tile, length)))
    elif pairs.pairs_suit(frame, length, leaders, followers):
        return PairRepulsion(frame, strength, pairs.fit_pairs(frame, length))
    elif not frame.periodic and leaders * followers <= _MOST_PLAIN_PAIRS:
        return PlainRepulsion(strength, length)
    return MeshRepulsion(frame, law, leader_repulsion.MESH)
