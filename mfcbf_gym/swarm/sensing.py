"""What policies and filters are told of a population: readings that are noisy, late and sometimes missed.

A reading shows the state of `delay` ago, plus Gaussian noise. Before that much time has passed, it shows the
start. Velocities and headings are as late as positions, and get noise of a matching size.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import Record, inlined, kernel, stage
from mfcbf_gym.geometry.domain import Frame, fold
from mfcbf_gym.swarm.dynamics.limits import clip
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.noise import normal_pair, uniform_draw
from mfcbf_gym.swarm.particles import Population

READINGS_AT_REST = 400  # before an episode, while the agents stand at their starts
MOST_STEPS_LATE = 1000
_MOST_DROPOUT = 0.99


class Sensing(NamedTuple):
    """The settings. docs/sensing.md explains them."""

    position_noise: float = 0.0
    delay: float = 0.0
    dropout: float = 0.0
    sensing_range: float | None = None

    @property
    def imperfect(self) -> bool:
        """Whether a reading can differ from the true state."""
        return bool(self.position_noise or self.delay or self.dropout)

    def checked(self) -> "Sensing":
        return Sensing(
            checks.number("position_noise", self.position_noise),
            checks.number("delay", self.delay),
            checks.number("dropout", self.dropout, high=_MOST_DROPOUT),
            None if self.sensing_range is None else checks.positive("sensing_range", self.sensing_range),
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


@stage
def sense(sensor: object, swarm: Population, step: int) -> None:
    """Take the readings of a population that has made so many steps."""


class PerfectSensor(Record):
    """The readings are the population's own arrays."""


@sense.register(PerfectSensor)
@kernel
def _nothing(sensor: PerfectSensor, swarm: Population, step: int) -> None:
    pass


class Sensor(Record):
    frame: Frame
    position_noise: float
    state_noise: float
    reads_headings: bool
    largest_state: float
    dropout: float
    keys: Array  # (3,): of the streams for positions, states and dropouts
    history: Array  # (steps late + 1, 2 + K, N): the last true positions and states
    readings: Population  # it shares the nominal and the safe velocities with the true one
    missed: Array  # (N,): whether each reading is an earlier one


def keys_for(swarm: Population) -> Array:
    """Return a sensor's keys, and below them those of its readings at rest."""
    return np.random.default_rng([int(swarm.key[0]), 1]).integers(2**63, size=(2, 3))


def new_sensor(
    sensing: Sensing, frame: Frame, swarm: Population, kinematics: Kinematics, dt: float, largest_state: float
) -> tuple[Sensor, AtRest]:
    """Return a sensor that has read the start, and its readings at rest."""
    truth = np.vstack([swarm.positions, swarm.state])
    size = swarm.lost.size
    checks.memory("delay", (steps := sensing.steps_late(dt) + 1) * truth.nbytes)
    flags = dict(zip(("lost", "collided", "touching"), np.zeros((3, size), bool), strict=True))
    readings = swarm.replace(
        positions=swarm.positions.copy(), state=swarm.state.copy(), key=np.zeros(1, np.int64), **flags
    )
    keys = keys_for(swarm)
    sensor = Sensor(
        frame=frame,
        position_noise=sensing.position_noise,
        state_noise=sensing.state_noise(kinematics),
        reads_headings=bool(kinematics.sideways),
        largest_state=largest_state,
        dropout=sensing.dropout,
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


@inlined
def within_domain(frame: Frame, x: float, y: float) -> tuple[float, float]:
    """Wrap a reading round the torus, or stop it at the walls."""
    if frame.periodic:
        return fold(x, frame.width, True, frame.x), fold(y, frame.height, True, frame.y)
    inner = 0.5 - 1e-12
    return frame.x + clip(x - frame.x, inner * frame.width), frame.y + clip(y - frame.y, inner * frame.height)


@kernel
def _add_state_noise(sensor: Sensor, step: int) -> None:
    state = sensor.readings.state
    size = sensor.missed.size
    most = sensor.largest_state
    for i in range(size):
        if not sensor.missed[i]:
            first, second = normal_pair(sensor.keys[1], step * size + i)
            x = state[0, i]
            y = state[1, i]
            dx = sensor.state_noise * first
            dy = sensor.state_noise * second
            if sensor.reads_headings:
                x, y = math.cos(dx) * x - math.sin(dx) * y, math.sin(dx) * x + math.cos(dx) * y
            else:
                x, y = x + dx, y + dy
            state[0, i], state[1, i] = clip(x, most), clip(y, most)


@sense.register(Sensor)
@kernel
def _read(sensor: Sensor, swarm: Population, step: int) -> None:
    history = sensor.history
    missed = sensor.missed
    size = sensor.missed.size
    spread = sensor.position_noise
    newest = history[step % len(history)]
    shown = history[max(step + 1 - len(history), 0) % len(history)]
    positions = sensor.readings.positions
    state = sensor.readings.state
    key = sensor.keys[0]
    for row in range(len(newest)):
        true = swarm.positions[row] if row < 2 else swarm.state[row - 2]
        for i in range(size):
            newest[row, i] = true[i]
    for i in range(size if step and sensor.dropout else 0):
        missed[i] = uniform_draw(sensor.keys[2], step * size + i) < sensor.dropout
    for i in range(size):
        dx, dy = normal_pair(key, step * size + i)
        x, y = shown[0, i] + spread * dx, shown[1, i] + spread * dy
        if not missed[i]:
            positions[0, i], positions[1, i] = within_domain(sensor.frame, x, y) if spread else (x, y)
    for row in range(len(state)):
        for i in range(size):
            state[row, i] = state[row, i] if missed[i] else shown[2 + row, i]
    if sensor.state_noise:
        _add_state_noise(sensor, step)
