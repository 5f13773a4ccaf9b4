"""Small changes to the way that a robot heads, for the robots near it and for its own turning circle."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import kernel
from mfcbf_gym.compiled.vectors import at, clip, heading_at, norm, put, rotated, seen_along, unit
from mfcbf_gym.geometry.domain import Frame
from mfcbf_gym.swarm.interaction.neighbours import offset

AHEAD = 6.4  # radii. A robot steers round a neighbour that is within this, and the next to either side
_ASIDE = 3.2
_SWERVE = 0.11  # radians, for each radius that the neighbour is nearer than `AHEAD`


@kernel
def round_others(
    frame: Frame, places: Array, others: Array, ways: Array, left: Array, radius: float
) -> Array:
    """Return the (2, N) ways that robots at these places head along, turned away from others before them.

    `others` has a row of each robot's nearest ones, and then −1. It ignores any beyond the way `left`.
    """
    turned = np.empty_like(ways)
    for i in range(left.size):
        angle = 0.0
        for j in others[i]:
            if j >= 0:
                to_it = offset(frame, places, j, i)
                ahead, aside = seen_along(to_it, unit(at(ways, i)))
                if 0 < ahead < left[i] and abs(aside) < _ASIDE * radius:
                    angle -= _SWERVE * (AHEAD - norm(to_it) / radius) * np.sign(aside)
        put(turned, i, rotated(at(ways, i), heading_at(clip(angle, 1.0))))
    return turned


def to_turn_in_time(ways: Array, headings: Array, turn_rate: float) -> Array:
    """Return the speeds along the (2, N) ways at which each unicycle's circle leads through its way's end."""
    aims = (1, 1j) @ ways / ((1, 1j) @ headings)  # complex numbers, as each robot sees its own
    return turn_rate * abs(aims) ** 3 / (2 * abs(aims.real * aims.imag) + 1e-300)
