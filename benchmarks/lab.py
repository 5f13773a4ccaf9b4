"""A lab in plain NumPy, which shares no code with the envs: robots, a tracker that errs, and a wind."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.safety import Domain, ModelWarning

Fault = Callable[[int, np.ndarray, np.random.Generator], np.ndarray]
Wind = Callable[[int, np.ndarray, np.ndarray], np.ndarray | complex]

DT, RADIUS, SPEED = 0.02, 0.1, 0.5
ROBOTS = {
    "single integrators": {},
    "double integrators": {"dynamics": "double_integrator", "max_acceleration": 5.0},
    "unicycles": {"dynamics": "unicycle", "max_turn_rate": 4.0},
    "differential drives": {
        "dynamics": "unicycle",
        "max_turn_rate": 4.0,
        "max_acceleration": 2.0,
        "max_turn_acceleration": 20.0,
    },
}


class Robots:
    """Positions, velocities and headings are complex numbers. Commands beyond a motor's reach are cut."""

    def __init__(self, positions: np.ndarray, settings: dict[str, Any], rng: np.random.Generator) -> None:
        self.positions = positions
        self.settings = settings
        self.velocities = np.zeros_like(positions)
        self.headings = np.exp(2j * np.pi * rng.random(positions.size))
        self.speeds = np.zeros((positions.size, 2))

    def state(self, rng: np.random.Generator, noise: float, radius: float) -> np.ndarray:
        """Return the columns of the readings that follow x and y."""
        if self.settings.get("dynamics") != "unicycle":
            return np.empty((self.positions.size, 0))
        return pairs(
            self.headings * np.exp(1j * rng.normal(0, noise / (radius or RADIUS), self.headings.size))
        )

    def drive(self, commands: np.ndarray, dt: float = DT) -> np.ndarray:
        """Return the velocities of a step. The commands are as `calibrate` takes them."""
        settings = self.settings
        if "dynamics" not in settings:
            return commands @ (1, 1j)
        if settings["dynamics"] == "double_integrator":
            before = self.velocities
            self.velocities = before + dt * settings["max_acceleration"] * (commands @ (1, 1j))
            return before
        most = dt * np.array(
            [settings.get(each) or np.inf for each in ("max_acceleration", "max_turn_acceleration")]
        )
        self.speeds += (commands * (SPEED, settings["max_turn_rate"]) - self.speeds).clip(-most, most)
        velocities = self.speeds[:, 0] * self.headings
        self.headings = self.headings * np.exp(1j * dt * self.speeds[:, 1])
        return velocities


def pairs(numbers: np.ndarray) -> np.ndarray:
    return np.stack([numbers.real, numbers.imag], axis=-1)


def ring(count: int, radius: float | np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return radius * np.exp(2j * np.pi * (np.arange(count) + rng.uniform(0, 0.2, count)) / count)


def least_distances(starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return those of straight paths from the origin."""
    along = (-(starts * steps.conj()).real / (abs(steps) ** 2 + 1e-300)).clip(0, 1)
    return abs(starts + along * steps)


class Run(NamedTuple):
    touched: int
    arrived: float  # the share
    rejected: np.ndarray  # (steps, N)
    faulty: np.ndarray  # the same, of the readings that the tracker spoilt
    results: list
    warnings: list
    path: np.ndarray
    shield: object


def run(
    kind: type,
    starts: np.ndarray,
    goals: np.ndarray,
    steps: int,
    seed: int,
    *,
    hazards: Sequence[tuple[float, float, float]] = (),
    size: float = 8,
    fault: Fault | None = None,
    wind: Wind | None = None,
    noise: float | None = None,
    **settings: Any,
) -> Run:
    """Drive robots straight to their goals behind a filter, and count touches from their true paths.

    Args:
        hazards: rows of x, y and a radius.
        fault: changes the readings, given the step, them and a generator.
        wind: gives the disturbance, from the step, the positions and the way to the nearest thing.
        noise: of the readings, if that is not the declared one.
        **settings: what the filter is told.
    """
    rng = np.random.default_rng([seed, 1])
    settings = {"agent_radius": RADIUS, "diffusion": 0.0, "dt": DT, "max_speed": SPEED} | settings
    radius = settings["agent_radius"]
    noise = settings.get("position_noise", 0) if noise is None else noise
    late = round(settings.get("delay", 0) / DT)
    shield = kind(hazards, domain=Domain(size=(size, size), boundary="walls"), horizon=steps * DT, **settings)
    robots = Robots(starts, settings, rng)
    centers, radii = np.reshape(hazards, (-1, 3))[:, :2] @ (1, 1j), np.reshape(hazards, (-1, 3))[:, 2]
    touched = np.zeros(starts.size, bool)
    apart = np.where(np.eye(starts.size, dtype=bool) | (radius == 0), 1e6, 0)
    log, faulty, results, path = [], [], [], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        for step in range(steps):
            here = robots.positions
            path.append(here)
            log.append(np.hstack([pairs(here), robots.state(rng, noise, radius)]))
            good = log[max(step - late, 0)].copy()
            good[:, :2] += rng.normal(0, noise, (starts.size, 2))
            readings = fault(step, good.copy(), rng) if fault else good
            faulty.append((readings != good).any(axis=1))
            result = shield.apply(readings, 2 * (pairs(goals) - readings[:, :2]))
            results.append(result)
            offsets = np.hstack([here[:, None] - centers, here[:, None] - here + apart])
            room = np.r_[radii + radius, np.full(starts.size, 2 * radius)]
            moves = DT * robots.drive(result.velocities if result.commands is None else result.commands)
            moves = moves + rng.normal(0, np.sqrt(2 * settings["diffusion"] * DT), (starts.size, 2)) @ (1, 1j)
            if wind:
                nearest = offsets[np.arange(starts.size), (abs(offsets) - room).argmin(axis=1)]
                moves = moves + DT * wind(step, here, -nearest / abs(nearest))
            relative = moves[:, None] - np.r_[np.zeros(centers.size), moves]
            touched |= (least_distances(offsets, relative) < room).any(axis=1)
            robots.positions = here + moves
            touched |= (radius > 0) & (abs(pairs(robots.positions)).max(axis=1) > size / 2 - radius)
    arrived = np.mean(abs(robots.positions - goals) < 2 * RADIUS)
    rejected = np.array([each.rejected for each in results])
    messages = [str(each.message) for each in caught]
    return Run(touched.sum(), arrived, rejected, np.array(faulty), results, messages, np.array(path), shield)


# Faults of a tracker. Those that happen once do so as a ring of radius 3 crosses.
CROSSING = 290  # steps


def outliers(step: int, readings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    wrong = rng.random(len(readings)) < 0.01
    readings[wrong, :2] = rng.uniform(-4, 4, (wrong.sum(), 2))
    return readings


def swapped(frames: int = 3) -> Fault:
    def fault(step: int, readings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if CROSSING <= step < CROSSING + frames:
            readings[[0, 3]] = readings[[3, 0]]
        return readings

    return fault


def frozen(rows: list[int] | slice, frames: int = 50) -> Fault:
    kept = []

    def fault(step: int, readings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if CROSSING - 60 <= step < CROSSING - 60 + frames:
            readings[rows] = kept[-1][rows]
        kept[:] = [readings.copy()]
        return readings

    return fault


def toward_the_nearest(step: int, positions: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    return 0.3 * SPEED * nearest


def steady(step: int, positions: np.ndarray, nearest: np.ndarray) -> complex:
    return 0.3 * SPEED * np.exp(0.5j)
