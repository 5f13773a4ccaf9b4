"""Send an agent that a hazard stalls along its boundary, or if that leads no nearer, let it come to rest."""

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import ZERO, Vector, at, cross, norm, put, rotated
from mfcbf_gym.safety.deadlock.lookahead import DOWNHILL, side_to_take
from mfcbf_gym.safety.deadlock.memory import SLOW, Memory, intended
from mfcbf_gym.safety.risk import constraints as cs
from mfcbf_gym.safety.risk.constraints import ConstraintBuilder, Constraints, normal_of, rows_of, violation
from mfcbf_gym.safety.risk.projection import project
from mfcbf_gym.swarm.dynamics.limits import limited
from mfcbf_gym.swarm.particles import Population

_CORNERS = 3  # that one step may follow a boundary round
_STALLED = 0.25  # of its nominal velocity: an agent that gains less by sliding has stalled
_SETTLED = 0.05  # and one that is stuck stops
_BETWEEN_LOOKS = 10  # steps


@inlined
def _most_violated(constraints: Constraints, i: int, velocities: Array, least: float) -> int:
    """Return the hazard's constraint that a velocity violates most, by over `least`, or −1."""
    worst = -1
    for row in rows_of(constraints, i):
        if constraints.partners[row] == cs.HAZARD and violation(constraints, row, velocities, i) > least:
            worst = row
            least = violation(constraints, row, velocities, i)
    return worst


@inlined
def look_ahead(builder: ConstraintBuilder, memory: Memory, i: int, preferred: float, t: float) -> float:
    side = side_to_take(builder, memory, i, preferred, t)
    memory.stuck[i] = abs(side) < 1
    memory.look_in[i] = _BETWEEN_LOOKS
    return side


@kernel
def follow_boundaries(
    builder: ConstraintBuilder,
    memory: Memory,
    swarm: Population,
    constraints: Constraints,
    t: float,
    out: Array,
) -> None:
    """Change the nominal velocities in `out`. An agent keeps its side until it would slide on by itself."""
    table = constraints.table
    limits = builder.kinematics.limits
    sides = memory.sides
    for i in range(sides.size):
        last = constraints.starts[i]
        ahead = False
        while last < constraints.starts[i + 1] and constraints.partners[last] < 0:
            ahead |= (
                constraints.partners[last] == cs.HAZARD
                and normal_of(constraints, last) @ at(memory.directions, i) <= 0
            )
            last += 1
        sides[i] *= ahead
        if _most_violated(constraints, i, out, 0.0) < 0:
            continue
        wanted, guess = intended(memory, swarm, i)
        wanted = limited(wanted, limits)
        if guess:
            put(out, i, wanted)
        row = _most_violated(constraints, i, out, 0.0)
        if row < 0:
            continue
        sliding = project(table, range(constraints.starts[i], last), builder.log_level, wanted, limits)
        speed = norm(wanted)
        lean = cross(normal_of(constraints, row), wanted)
        if sliding @ wanted >= _STALLED * speed**2 and sides[i] * lean >= 0:
            sides[i] = 0
            continue
        preferred = -1.0 if lean < -1e-9 * speed else 1.0
        if memory.look_in[i] <= 0 or not (sides[i] or memory.stuck[i]):
            sides[i] = look_ahead(builder, memory, i, np.sign(sides[i] or preferred), t)
        driven = len(builder.boundaries.moving) > 0 and table[row, cs.LOWER_BOUND] > SLOW * limits.speed
        if memory.stuck[i] and driven:
            sides[i] = preferred  # a hazard that drives it back must be dodged
        if abs(sides[i]) == DOWNHILL and sides[i] * lean <= 0:
            sides[i] = 0
        if not sides[i]:
            put(out, i, sliding if sliding @ wanted >= _SETTLED * speed**2 else ZERO)
            continue
        side = np.sign(sides[i])
        alone = last == constraints.starts[i + 1]
        memory.detour_left[i] -= alone * memory.dt * speed * min(builder.kinematics.sideways or 1.0, 1.0)
        for _ in range(_CORNERS):
            lower_bound = table[row, cs.LOWER_BOUND]
            lost = min(violation(constraints, row, out, i), speed + lower_bound)
            tangent = side * max(np.sqrt(max(speed**2 - lower_bound**2, 0.0)), lost)
            put(out, i, rotated(Vector(lower_bound, tangent), normal_of(constraints, row)))
            row = _most_violated(constraints, i, out, 0.1 * speed)
            if row < 0:
                break
