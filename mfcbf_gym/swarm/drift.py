"""The stage that moves agents which take no commands: here, the followers that the leaders repel."""

from typing import Any

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm import interaction, pairs
from mfcbf_gym.swarm.particles import Population


@stage
def drift(model: Any, leaders: Population, points: Array, out: Array) -> None:
    """Write the velocities of followers at (2, n) points into `out`."""
    raise NotImplementedError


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


class MeshRepulsion:
    def __init__(self, frame: Frame, strength: float, length: float, shape: grids.Shape) -> None:
        self.frame, self.strength, self.length, self.shape = frame, strength, length, shape


@drift.register(MeshRepulsion)
def _on_a_mesh(model: MeshRepulsion, leaders: Population, points: Array, out: Array) -> None:
    mass = model.strength * grids.deposit(model.frame, leaders.positions, leaders.weights, model.shape)
    grids.sample(model.frame, interaction.mesh_field(model.frame, model.length, mass), points, out)


def repulsion(frame: Frame, strength: float, length: float, leaders: int, followers: int) -> Any:
    """Return the model that suits these numbers of agents."""
    if pairs.pairs_suit(frame, length, leaders, followers):
        return PairRepulsion(frame, strength, pairs.fit_pairs(frame, length))
    return MeshRepulsion(frame, strength, length, interaction.MESH)
