"""Floors in the manner of the MovingAI benchmarks, drawn from a seed. A cell is a unit of length wide."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from mfcbf_gym.geometry import movingai
from mfcbf_gym.safety import Mask

_FINE = 8  # pixels a cell, of the floor that is turned


def _walls(rooms: int, side: int, spare_doors: float, door: int, rng: np.random.Generator) -> np.ndarray:
    """Return square rooms that a random spanning tree of doors joins, with a chance of each other door."""
    pitch = side + 1
    blocked = np.zeros((rooms * pitch + 1,) * 2, bool)
    blocked[::pitch] = blocked[:, ::pitch] = True
    part = np.arange(rooms**2).reshape(rooms, rooms)
    walls = [(i, j, axis) for i in range(rooms - 1) for j in range(rooms) for axis in range(2)]
    for i, j, axis in rng.permutation(walls):
        parts = part.T if axis else part
        if parts[i, j] != parts[i + 1, j] or rng.random() < spare_doors:
            part[part == parts[i + 1, j]] = parts[i, j]
            start = j * pitch + 1 + rng.integers(side - door + 1)
            (blocked.T if axis else blocked)[(i + 1) * pitch, start : start + door] = False
    return blocked


def rooms(rng: np.random.Generator) -> np.ndarray:
    return _walls(6, 7, 0.5, 1, rng)


def maze(rng: np.random.Generator) -> np.ndarray:
    return _walls(7, 4, 0.0, 4, rng)


def aisles(rng: np.random.Generator) -> np.ndarray:
    """Shelves of two cells by six to ten, with aisles of one, and an open area at each end."""
    length = int(rng.integers(6, 11))
    shelf = np.pad(np.ones((2, length), bool), ((0, 1), (0, 1)))
    shelves = np.pad(np.tile(shelf, (int(rng.integers(8, 12)), 4)), ((1, 0), (8, 7)))
    return np.pad(shelves, 1, constant_values=True)


def turned(rng: np.random.Generator) -> np.ndarray:
    """Rooms with doors of two cells, at an angle to the axes."""
    fine = np.kron(_walls(5, 7, 0.5, 2, rng), np.ones((_FINE, _FINE)))
    return ndimage.rotate(fine, rng.uniform(15, 40), order=1, cval=1.0) > 0.5


FLOORS = {each.__name__: each for each in (rooms, maze, aisles, turned)}


def drawn(name: str, seed: int) -> tuple[Mask, np.ndarray]:
    """Return a floor as a `map`, and the middles of the cells that are free all over, as (n, 2)."""
    blocked = FLOORS[name](np.random.default_rng(seed))
    fine = _FINE if name == "turned" else 1
    size = np.array(blocked.shape[::-1]) / fine
    roomy = ~ndimage.maximum_filter(blocked[::-1].T, fine + 2 * (fine > 1))[
        fine // 2 :: fine, fine // 2 :: fine
    ]
    return Mask(blocked, center=tuple(size / 2), size=tuple(size)), np.argwhere(roomy) + 0.5


def read(path: str) -> tuple[str, np.ndarray]:
    """Return the same of a MovingAI .map file."""
    return path, np.argwhere(~movingai.read_blocked(Path(path))[::-1].T) + 0.5
