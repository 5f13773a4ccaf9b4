"""What policies and filters are told of a population: noisy and late readings, some missed or wrong.

A reading shows the state of `delay` ago, plus Gaussian noise. Before that much time has passed, it shows the
start. Velocities and headings are as late as positions, and get noise of a matching size.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Number, Positive
from mfcbf_gym.compiled import Record, kernel, stage
from mfcbf_gym.compiled.vectors import Vector, at, clipped, heading_at, put, rotated
from mfcbf_gym.geometry.domain import Frame, stopped_at_walls
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.noise import normal_pair, uniform_draw
from mfcbf_gym.swarm.particles import Population, copy_vectors

READINGS_AT_REST = 400  # before an episode, while the agents stand at their starts
MOST_STEPS_LATE = 1000
_MOST_DROPOUT = 0.99
_MOST_OUTLIERS = 0.5


class Sensing(NamedTuple):
    """The settings. docs/sensing.md explains them."""

    position_noise: Number = 0.0
    delay: Number = 0.0
    dropout: Annotated[float, checks.within(checks.number, high=_MOST_DROPOUT)] = 0.0
    sensing_range: Positive | None = None
    outliers: Annotated[float, checks.within(checks.number, high=_MOST_OUTLIERS)] = 0.0

    @property
    def imperfect(self) -> bool:
        """Whether a reading can differ from the true state."""
        return bool(self.position_noise or self.delay or self.dropout or self.outliers)

    def checked(self) -> "Sensing":
        rules = checks.rules_of(Sensing)
        unlimited = ["sensing_range"] if self.sensing_range is None else []
        return self._replace(
            **{name: rules[name](name, getattr(self, name)) for name in rules if name not in unlimited}
        )

    def steps_late(self, dt: float) -> int:
        checks.number("delay", self.delay, high=MOST_STEPS_LATE * dt)
        return math.ceil(self.delay / dt * (1 - 1e-9))

    def state_noise(self, kinematics: Kinematics) -> float:
        """Return the standard deviation of a velocity's component, or of a heading's angle.

        It moves the steered point, or a mark on the body's edge, as far as the position's own noise does.
        """
        if kinematics.sideways:
            return self.position_noise / max(kinematics.radius, kinematics.offset)
        return self.position_noise / kinematics.lag if kinematics.lag else 0.0


class AtRest(NamedTuple):
    """What readings from before an episode show of agents that stand at their starts."""

    mean: Array  # (2 + K, N)
    readings: int  # their number


class Sensor(Record):
    """This base is perfect: the readings are the population's own arrays."""


@stage
@kernel
def sense(sensor: Sensor, swarm: Population, step: int) -> None:
    """Take the readings of a population that has made so many steps."""


class NoisySensor(Sensor):
    frame: Frame
    position_noise: float
    state_noise: float
    reads_headings: bool
    largest_state: float
    dropout: float
    outliers: float
    keys: Array  # (4,): of the streams for positions, states, dropouts and outliers
    history: Array  # (steps late + 1, 2 + K, N): the last true positions and states
    readings: Population  # it shares the nominal and the safe velocities with the true one
    missed: Array  # (N,): whether each reading is an earlier one


def keys_for(swarm: Population) -> Array:
    """Return a sensor's keys, and below them those of its readings at rest."""
    return np.random.default_rng([int(swarm.key[0]), 1]).integers(2**63, size=(2, 4))


def new_sensor(
    sensing: Sensing, frame: Frame, swarm: Population, kinematics: Kinematics, dt: float, largest_state: float
) -> tuple[NoisySensor, AtRest]:
    """Return a sensor that has read the start, and its readings at rest."""
    truth = np.vstack([swarm.positions, swarm.state])
    size = swarm.lost.size
    checks.memory("delay", (steps := sensing.steps_late(dt) + 1) * truth.nbytes)
    flags = dict(zip(("lost", "collided", "touching"), np.zeros((3, size), bool), strict=True))
    readings = swarm.replace(
        positions=swarm.positions.copy(),
        state=swarm.state.copy(),
        key=np.zeros(1, np.int64),
        flows=swarm.flows.copy(),
        disturbance=0.0,
        **flags,
    )
    keys = keys_for(swarm)
    sensor = NoisySensor(
        frame=frame,
        position_noise=sensing.position_noise,
        state_noise=sensing.state_noise(kinematics),
        reads_headings=bool(kinematics.sideways),
        largest_state=largest_state,
        dropout=sensing.dropout,
        outliers=sensing.outliers,
        keys=keys[0],
        history=np.empty((steps, *truth.shape)),
        readings=readings,
        missed=np.zeros(size, bool),
    )
    of_the_mean = {
        name: getattr(sensor, name) / math.sqrt(READINGS_AT_REST)
        for name in ("position_noise", "state_noise")
    }
    sense(sensor.replace(keys=keys[1], **of_the_mean), swarm, 0)
    at_rest = AtRest(np.vstack([readings.positions, readings.state]), READINGS_AT_REST)
    sense(sensor, swarm, 0)
    return sensor, at_rest


@sense.register
@kernel
def _read(sensor: NoisySensor, swarm: Population, step: int) -> None:
    history = sensor.history
    newest = history[step % len(history)]
    shown = history[max(step + 1 - len(history), 0) % len(history)]
    copy_vectors(swarm.positions, newest)
    copy_vectors(swarm.state, newest[2:])
    state = sensor.readings.state
    for i in range(sensor.missed.size):
        draw = step * sensor.missed.size + i
        sensor.missed[i] = step > 0 and uniform_draw(sensor.keys[2], draw) < sensor.dropout
        if sensor.missed[i]:
            continue
        position = at(shown, i)
        if sensor.position_noise:
            error = sensor.position_noise * normal_pair(sensor.keys[0], draw)
            position = stopped_at_walls(sensor.frame, position + error)
        if step > 0 and sensor.outliers and uniform_draw(sensor.keys[3], 3 * draw) < sensor.outliers:
            shares = Vector(
                uniform_draw(sensor.keys[3], 3 * draw + 1), uniform_draw(sensor.keys[3], 3 * draw + 2)
            )
            position = sensor.frame.center + (shares - 0.5) * sensor.frame.size
        put(sensor.readings.positions, i, position)
        for row in range(len(state)):
            state[row, i] = shown[2 + row, i]
        if sensor.state_noise:
            error = sensor.state_noise * normal_pair(sensor.keys[1], draw)
            read = (
                rotated(at(state, i), heading_at(error.x)) if sensor.reads_headings else at(state, i) + error
            )
            put(state, i, clipped(read, sensor.largest_state))
