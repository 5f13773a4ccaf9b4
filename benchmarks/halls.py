"""The sites on which traffic is measured: a hall with shelves, a corridor with a bay, and a door."""

from typing import Any

import numpy as np

from mfcbf_gym.safety import Polygon

RADIUS = 0.25
FLEET: dict[str, Any] = {
    "agent_radius": RADIUS,
    "max_speed": 1.0,
    "dynamics": "unicycle",
    "dt": 0.075,
    "origin": (0, 0),
}


def box(left: float, bottom: float, right: float, top: float) -> Polygon:
    return Polygon([(left, bottom), (right, bottom), (right, top), (left, top)])


def hall(bodies: float, columns: int = 2, border: float = 3.0, **settings: Any) -> dict[str, Any]:
    """24 m square, with 16 shelves within a border. The aisles between them are so many bodies wide."""
    aisle, rows = 2 * RADIUS * bodies, 16 // columns
    length, depth = ((24 - 2 * border - (count - 1) * aisle) / count for count in (columns, rows))
    corners = [
        (border + i * (length + aisle), border + j * (depth + aisle)) for i, j in np.ndindex(columns, rows)
    ]
    shelves = [box(x, y, x + length, y + depth) for x, y in corners]
    return FLEET | {"size": (24, 24), "hazards": shelves, "n_agents": 150, "horizon": 300} | settings


def corridor(bay: float, bodies: float = 1.4, **settings: Any) -> dict[str, Any]:
    """10 m long, with a bay in its upper side at x = `bay`. Robots start and end on y = 0.5 + width/2."""
    width = 2 * RADIUS * bodies
    top = 0.5 + width
    walls = [box(0, 0, 10, 0.5), box(0, top, bay - 0.4, 2.5), box(bay + 0.4, top, 10, 2.5)]
    walls.append(box(bay - 0.4, top + 0.75, bay + 0.4, 2.5))
    return FLEET | {"size": (10, 2.5), "hazards": walls, "n_agents": 2, "horizon": 90} | settings


def door(bodies: float = 1.5, **settings: Any) -> dict[str, Any]:
    """Two rooms of 6 m by 6."""
    walls = [box(5.9, 0, 6.1, 3 - RADIUS * bodies), box(5.9, 3 + RADIUS * bodies, 6.1, 6)]
    return FLEET | {"size": (12, 6), "hazards": walls, "n_agents": 20, "horizon": 180} | settings


def swapping(settings: dict[str, Any], seed: int) -> dict[str, np.ndarray]:
    """Return the options of a reset in which half of the robots go each way."""
    rng = np.random.default_rng(seed)
    if settings["n_agents"] == 2:
        y = (0.5 + settings["hazards"][1].vertices[0][1]) / 2
        ends = np.c_[np.array([0.6, 9.4]) + rng.uniform(-0.15, 0.15, 2), [y, y]]
        return {"positions": ends, "goals": ends[::-1]}
    lattice = 0.8 + 1.1 * np.indices((4, 5)).reshape(2, -1).T
    left, right, to_right, to_left = (
        rng.permutation(lattice)[:10] * (side, 1) + (6 - 6 * side, 0) for side in (1, -1, -1, 1)
    )
    return {"positions": np.vstack([left, right]), "goals": np.vstack([to_right, to_left])}
