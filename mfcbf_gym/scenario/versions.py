"""What a scenario's `version` means. It is resolved here, and all other code asks for a named convention."""

from typing import TYPE_CHECKING, NamedTuple

from mfcbf_gym import checks

if TYPE_CHECKING:
    from mfcbf_gym.scenario.settings import Scenario

VERSION = 2


class Conventions(NamedTuple):
    derives_defaults: bool  # from the site's own sizes and speeds, in place of the paper's numbers
    has_floor: bool  # starts, metrics, observations and plans keep to the floor that agents can reach
    round_speed_limit: bool  # `max_speed` limits the speed, and not each component of a velocity
    risk_by_default: bool  # the default filter of individuals is the risk filter, and not the paper's
    refuses_mistakes: bool  # a likely mistake is an error. Version 1 warns, since what it ran must still run


PAPER = Conventions(
    derives_defaults=False,
    has_floor=False,
    round_speed_limit=False,
    risk_by_default=False,
    refuses_mistakes=False,
)
SITE = Conventions(
    derives_defaults=True,
    has_floor=True,
    round_speed_limit=True,
    risk_by_default=True,
    refuses_mistakes=True,
)


def resolve(scenario: "Scenario") -> tuple[int, Conventions]:
    """Return the version and its conventions. It is 1 unless a setting or the task needs 2."""
    placed = [name for name in ("map", "origin", "layout") if getattr(scenario, name) is not None]
    needing = placed + ([scenario.task] if not scenario.paper else [])
    given = 1 + bool(needing) if scenario.version is ... else scenario.version
    version = checks.count("version", given, high=VERSION)
    needing += [name for name in scenario.needs_version_2 if getattr(scenario, name) is not None]
    if version == 1 and needing:
        hint = "; in version 1, give goal_center and goal_radius" if needing[0] == "goal" else ""
        raise ValueError(f"{needing[0]} needs version 2{hint}")
    return version, PAPER if version == 1 else SITE
