"""The settings of followers that feel the leaders only within a range, and the model that follows."""

from collections.abc import Iterator
from typing import Any

from mfcbf_gym.swarm.dynamics.limits import Limits
from mfcbf_gym.swarm.interaction.flock import Flock

KEYS = {key: f"flock_{key}" for key in ("cohesion", "sight", "separation", "spacing")}  # in a file
SETTINGS = ("repulsion_range", "follower_speed", *KEYS.values())
_STEPS_TO_PART = 3  # that two followers take to cross their spacing, at least; with fewer a crowd jitters


def flocks(scenario: Any) -> bool:
    return any(getattr(scenario, name) is not None for name in KEYS.values())


def check(scenario: Any) -> None:
    """Any setting of the flock turns the others on, and leaves them to `defaults`."""
    if given := [name for name in SETTINGS if getattr(scenario, name) is not None]:
        if scenario.repulsion_range is None:
            raise ValueError(f"{given[0]} needs a repulsion_range, in place of the repulsion_length")
        if scenario.repulsion_length not in (None, ...):
            raise ValueError("repulsion_range takes the place of repulsion_length; give one or the other")
        scenario.settle("repulsion_length", None)
    for name in (*KEYS.values(), "follower_speed") if flocks(scenario) else ():
        scenario.settle(name, ... if getattr(scenario, name) is None else getattr(scenario, name))
    lengths = ("repulsion_range", "follower_speed", "flock_sight", "flock_spacing")
    scenario.check_numbers(*lengths, positive=True, optional=True)
    scenario.check_numbers("flock_cohesion", "flock_separation", optional=True)


def defaults(scenario: Any) -> Iterator[tuple[str, float]]:
    strength, reach, _ = scenario.repulsion
    yield "follower_speed", 0.75 * strength or scenario.max_speed
    yield "flock_cohesion", strength / 2
    yield "flock_sight", 0.75 * reach
    yield "flock_separation", strength
    yield "flock_spacing", reach / 20


def longest_step(scenario: Any) -> float:
    """Return the longest dt in which followers keep their spacing smoothly, and leaders cannot skip past."""
    crossing = scenario.repulsion_range / (10 * scenario.max_speed)
    if not scenario.flock_separation:
        return crossing
    return min(crossing, scenario.flock_spacing / (_STEPS_TO_PART * scenario.flock_separation))


def limits(scenario: Any) -> Limits:
    """Followers with no speed of their own get one that all leaders together cannot exceed."""
    speed = scenario.follower_speed or scenario.n_leaders * scenario.repulsion_strength or scenario.max_speed
    return Limits(speed, speed, True)


def model_of(scenario: Any) -> Flock:
    given = {key: getattr(scenario, name) or 0.0 for key, name in KEYS.items()}
    return Flock(scenario.domain.frame, limits(scenario), *scenario.repulsion[:2], **given)
