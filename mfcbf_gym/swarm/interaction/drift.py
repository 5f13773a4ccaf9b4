"""The stage that moves agents which take no commands: here, the followers that the leaders repel."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.compiled.vectors import ZERO, at, norm, put, unit
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame, mirror_image
from mfcbf_gym.swarm.exponential import exp
from mfcbf_gym.swarm.interaction import leader_repulsion, pairs
from mfcbf_gym.swarm.interaction.leader_repulsion import Repulsion
from mfcbf_gym.swarm.particles import Population

_MOST_PLAIN_PAIRS = 1_000_000  # the mesh is faster beyond this


class Drift(Record):
    """A model of how the leaders move the followers. This base is for a task that has no followers."""


@stage
@kernel
def drift(model: Drift, leaders: Population, points: Array, out: Array) -> None:
    """Write the velocities of followers at (2, n) points into `out`."""


class PairRepulsion(Drift):
    frame: Frame
    strength: float
    fit: pairs.PairKernel


@drift.register
@kernel
def _by_pairs(model: PairRepulsion, leaders: Population, points: Array, out: Array) -> None:
    pairs.pair_drift(model.frame, model.fit, model.strength, leaders.positions, points, out)


class PlainRepulsion(Drift):
    """The exact sum in a room, for lengths that the fit cannot follow."""

    strength: float
    length: float


@drift.register
@kernel
def _plainly(model: PlainRepulsion, leaders: Population, points: Array, out: Array) -> None:
    for i in range(points.shape[1]):
        total = ZERO
        for j in range(leaders.weights.size):
            away = at(points, i) - at(leaders.positions, j)
            total += exp(-norm(away) / model.length) * unit(away)
        put(out, i, model.strength / leaders.weights.size * total)


class MirroredRepulsion(Drift):
    frame: Frame
    on_the_tile: PairRepulsion


@drift.register
@kernel
def _with_images(model: MirroredRepulsion, leaders: Population, points: Array, out: Array) -> None:
    tile = model.on_the_tile
    images = np.empty((2, 4 * leaders.weights.size))
    for k in range(images.shape[1]):
        put(images, k, mirror_image(model.frame, at(leaders.positions, k // 4), k % 4))
    pairs.pair_drift(tile.frame, tile.fit, tile.strength, images, points, out)


class MeshRepulsion(Drift):
    """It runs in Python, since kernels have no Fourier transform."""

    frame: Frame
    law: Repulsion
    shape: grids.Shape

    in_python = True


@drift.register
def _on_a_mesh(model: MeshRepulsion, leaders: Population, points: Array, out: Array) -> None:
    frame = model.frame
    strength, length, mirrored = model.law
    mass = strength * grids.deposit(frame, leaders.positions, leaders.weights, model.shape)
    grids.sample(frame, leader_repulsion.mesh_field(frame, length, mass, mirrored), points, out)


def repulsion(frame: Frame, law: Repulsion, leaders: int, followers: int) -> Drift:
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
