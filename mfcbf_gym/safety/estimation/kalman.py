"""The Kalman filter of one agent, at the time of its reading. Vectors of the plane are complex numbers.

The error has two parts: e, of the position, and w. Under known commands, a step changes them by

    e ← e + a·w + slip,      w ← w + slip of the state.

With inertia, w is the velocity's error and a = dt. For a unicycle the true heading is the estimate's times
1 + w, and a is the step's displacement. Other dynamics have no w. The errors are the same in all directions,
so three numbers hold their covariance.

A disturbance adds a part to e that is bounded and not Gaussian, the *bias*. It grows by the drift of each
step, and a reading shrinks it as it does the rest of e. The gain is then raised, to keep the sum of both
small (Noack, Pfaff and Hanebeck, 2012).
"""

import functools
import math
from typing import NamedTuple

from mfcbf_gym.compiled import inlined
from mfcbf_gym.safety.risk.model_check import HARMLESS
from mfcbf_gym.swarm.dynamics.robots import Kinematics
from mfcbf_gym.swarm.sensing import Sensing

# Of a reading's standard deviation: the least slip in a step. With none, readings would come to be ignored.
_LEAST_SLIP = 0.05
_LEAST_HEADING_SLIP = 0.01
_BIAS_AS_DEVIATION = 0.5  # the gain treats a bias as a standard deviation of this share of it
_MISSES_ALLOWED_FOR = 2  # readings in a row, before the growing bias makes agents retreat
_STEPS_IN_A_JAM = 4
_UNKNOWN = 1e15  # a length beyond which an error grows no further, so that it stays finite
_SETTLING = 300  # steps


class Noise(NamedTuple):
    """Variances, of each coordinate."""

    reading: float
    state_reading: float  # infinite if the state is not read
    slip: float  # in a step
    state_slip: float
    drift: float = 0.0  # no variance, but the most way that the disturbance adds in a step
    stretch: float = 1.0  # nor is this, but the most that a flow's shear multiplies an error by in a step


class Covariance(NamedTuple):
    position: float
    cross: complex  # the mean of e·conj(w)/2
    state: float
    bias: float


def noise_of(
    sensing: Sensing, diffusion: float, dt: float, kinematics: Kinematics, reads_velocities: bool = True
) -> Noise:
    """A robot with inertia whose velocity is not read follows its commands, and slips as others do.

    Where the motion is not ideal, neither are the turns, so the heading mostly follows its readings.
    """
    harmless = (HARMLESS * kinematics.limits.speed * dt) ** 2 + kinematics.rounding**2  # and never 0
    reading = sensing.position_noise**2 + harmless
    step = 2 * diffusion * dt
    least = _LEAST_SLIP**2 * reading + harmless
    state = sensing.state_noise(kinematics) ** 2
    bounded = kinematics.disturbance * dt, 1 + kinematics.flow.shear * dt
    if kinematics.lag and reads_velocities:
        return Noise(reading, state, least, step / kinematics.lag**2, *bounded)
    if kinematics.lag:
        return Noise(reading, math.inf, max(step, least), 0.0, *bounded)
    heading_slip = _LEAST_HEADING_SLIP**2 * state if kinematics.is_ideal else state
    return Noise(reading, state, max(step, least), heading_slip, *bounded)


@inlined
def _squared(number: complex) -> float:
    return number.real**2 + number.imag**2


@inlined
def of_one_reading(noise: Noise) -> Covariance:
    return Covariance(noise.reading, 0j, noise.state_reading if noise.state_reading < math.inf else 0.0, 0.0)


@inlined
def predicted(before: Covariance, a: complex, noise: Noise) -> Covariance:
    position, cross, state, bias = before
    position += 2 * (a.conjugate() * cross).real + _squared(a) * state + noise.slip
    position = min(position * noise.stretch**2, _UNKNOWN**2)
    bias = min(bias * noise.stretch + noise.drift, _UNKNOWN)
    return Covariance(position, cross + a * state, state + noise.state_slip, bias)


@inlined
def corrected(
    before: Covariance, of_position: complex, of_state: complex, noise: Noise
) -> tuple[Covariance, complex, complex]:
    """From a reading's innovations, return the covariance and the estimates of e and w."""
    position, cross, state, bias = before
    total = position + (_BIAS_AS_DEVIATION * bias) ** 2 + noise.reading
    kept = noise.reading / total  # 1 less the gain
    e = (1 - kept) * of_position
    w = 0j
    if not bias:  # which must not leak into the state
        w = cross.conjugate() / total * of_position
        state = max(state - _squared(cross) / total, 0.0)
    position = kept**2 * position + (1 - kept) ** 2 * noise.reading
    cross = kept * cross
    if state > 0 and noise.state_reading < math.inf:
        gain = 1 / (state + noise.state_reading)
        left = of_state - w
        e = e + cross * gain * left
        w = w + state * gain * left
        position = max(position - _squared(cross) * gain, 0.0)
        cross = cross * (noise.state_reading * gain)
        state = state * noise.state_reading * gain
    return Covariance(position, cross, state, kept * bias), e, w


@inlined
def variance_now(then: Covariance, late: int, dt: float, kinematics: Kinematics, noise: Noise) -> float:
    """Return the most that the body's or the steered point's variance is within the step, less its noise."""
    lag = kinematics.lag
    slip = late * noise.slip
    if lag:  # the velocity's slip of k steps ago acts for the time τ + k·dt
        lever = lag + (late + 1) * dt
        squares = late * (lag**2 + lag * dt * (late + 1) + dt**2 * (late + 1) * (2 * late + 1) / 6)
        slip += noise.slip + noise.state_slip * squares
    else:
        lever = kinematics.offset + (late + 1) * dt * kinematics.fastest
        slip += noise.state_slip * late * lever**2
    variance = then.position + 2 * lever * math.sqrt(_squared(then.cross)) + lever**2 * then.state + slip
    return variance * noise.stretch ** (2 * late + 2)


@functools.lru_cache(maxsize=32)
def settled(noise: Noise, dt: float, kinematics: Kinematics, dropout: float) -> Covariance:
    """Return the covariance at full speed, after many readings and then the mean number of missed ones."""
    covariance = of_one_reading(noise)
    a = dt * (1 if kinematics.lag else kinematics.limits.speed)
    for _ in range(_SETTLING):
        covariance = corrected(predicted(covariance, a, noise), 0j, 0j, noise)[0]
    for _ in range(math.ceil(dropout / (1 - dropout))):
        covariance = predicted(covariance, a, noise)
    return covariance


def to_allow_for(variance: float, diffusion: float, dt: float) -> float:
    """Return the variance that the solver allows for. A jam cannot part at once, so noise adds up in it."""
    return max(variance, _STEPS_IN_A_JAM * 2 * diffusion * dt)


def usual_errors(
    sensing: Sensing, diffusion: float, dt: float, kinematics: Kinematics, reads_velocities: bool = True
) -> tuple[float, float]:
    """Return the variance and the bias of an estimate that the solver allows for."""
    noise = noise_of(sensing, diffusion, dt, kinematics, reads_velocities)
    covariance = settled(noise, dt, kinematics, sensing.dropout)
    late = sensing.steps_late(dt)
    variance = to_allow_for(variance_now(covariance, late, dt, kinematics, noise), diffusion, dt)
    return variance, covariance.bias + (late + _MISSES_ALLOWED_FOR) * noise.drift


def settled_variance(sensing: Sensing, diffusion: float, dt: float, kinematics: Kinematics) -> float:
    """Return that of an estimate in an env."""
    noise = noise_of(sensing, diffusion, dt, kinematics)
    covariance = settled(noise, dt, kinematics, sensing.dropout)
    return variance_now(covariance, sensing.steps_late(dt), dt, kinematics, noise)
