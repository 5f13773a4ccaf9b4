"""The density that a swarm is to reach: weights on a grid over the domain, or a union of shapes."""

import base64
import functools
import math
import os
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Array, Document
from mfcbf_gym.geometry import grids, region, shapes, shares
from mfcbf_gym.geometry.domain import Domain, Frame, folded
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.geometry.pictures import read_picture
from mfcbf_gym.geometry.shapes import Hazard, Hazards

MOST_SIDE = 4096
TARGET_IS_COVERED = "target lies wholly in hazards, or off the floor, which leaves the agents no place"
_FORMATS = ("PNG", "PPM", "BMP", "JPEG")
_CELLS_OF_A_DRIFT = 128  # along a square of the domain's area
_PARTICLES = 30_000
_FEWEST_FRAMES = 64
_MOST_FRAMES = 500
_MOST_STEPS_A_FRAME = 8
_SAMPLED = 2**14  # cells: on a finer grid, shapes are sampled and not cut exactly


@dataclass(frozen=True)
class Weights:
    """Indexed [x, y] or [t, x, y], in [0, 1]. Unlike an array, it can be compared and hashed."""

    shape: tuple[int, ...]
    content: bytes = field(repr=False)  # in single precision

    @property
    def values(self) -> Array:
        return np.frombuffer(self.content, "<f4").reshape(self.shape)

    def encoded(self) -> Document:
        return {"cells": list(self.shape), "weights": base64.b64encode(zlib.compress(self.content)).decode()}


Target = Weights | Hazards


def as_target(given: Any, domain: Domain) -> Target:
    """Take an array, a picture's path, a shape or a list of them, or encoded weights."""
    if isinstance(given, Weights):
        return given
    if isinstance(given, Hazard) or (
        isinstance(given, (list, tuple)) and any(isinstance(e, Hazard) for e in given)
    ):
        return _shapes([given] if isinstance(given, Hazard) else given, domain)
    if isinstance(given, (str, os.PathLike)):
        given = _darkness(given)
    elif isinstance(given, dict) and given.keys() == {"cells", "weights"}:
        content = zlib.decompressobj().decompress(base64.b64decode(given["weights"]), 4 * MOST_SIDE**2)
        given = np.frombuffer(content, "<f4").reshape(given["cells"])
    values = checks.real_array(
        "target", given.astype(float) if getattr(given, "dtype", None) == np.bool_ else given
    )
    if values.size and (
        values.ndim not in (2, 3) or max(values.shape) > MOST_SIDE or values.size > MOST_SIDE**2
    ):
        raise ValueError(
            f"target must be an array indexed [x, y] or [t, x, y], of at most {MOST_SIDE} a side and "
            f"{MOST_SIDE**2:,} weights, a picture's path or a list of shapes; got shape {values.shape}"
        )
    if np.any(values < 0):
        raise ValueError(f"target must not be negative, but holds {values.min():g}")
    if not values.any():
        raise ValueError("target is empty: it has no shape, no weight above 0 and no dark pixel")
    if values.ndim == 3 and not (filled := values.any(axis=(1, 2))).all():
        raise ValueError(f"target[{filled.argmin()}] is empty; each of its times needs a weight above 0")
    return Weights(values.shape, (values / values.max()).astype("<f4").tobytes())


def _shapes(given: Any, domain: Domain) -> Hazards:
    checks.count("the number of shapes in target", len(given), high=shapes.MOST_HAZARDS)
    found = tuple(shapes.as_shape(f"target[{k}]", each, domain) for k, each in enumerate(given))
    for k, shape in enumerate(found):
        if shapes.moves(shape):
            raise ValueError(f"target[{k}] cannot have a velocity")
        if mistake := shapes.likely_mistake(f"target[{k}]", shape, domain):
            raise ValueError(mistake)
    return found


def _darkness(source: str | os.PathLike[str]) -> Array:
    if not (path := text.expanded(source)).is_file():
        raise FileNotFoundError(f"target {str(source)!r} names no file")
    try:
        picture = read_picture(path, _FORMATS, MOST_SIDE)
    except ValueError as error:
        raise ValueError(f"target: {error}") from None
    opacity = 1 if picture.opacity is None else picture.opacity / 255
    return ((1 - picture.grey / picture.white) * opacity)[::-1].T


@functools.lru_cache(maxsize=2)
def in_time(target: Weights) -> Array:
    """Return the weights of a target that is given in time, each time's with the same sum."""
    return _in_unit_range(target.values / target.values.sum(axis=(1, 2), keepdims=True))


def _in_unit_range(frames: Array) -> Array:
    return checks.read_only((frames / frames.max()).astype(np.float32))


@functools.lru_cache(maxsize=2)
def carried(target: Target, flow: Flow, diffusion: float, horizon: float) -> Array:
    """Return the weights, indexed [t, x, y], of a target that drifts with a flow and spreads.

    It is followed as particles, since a grid would smear it. Like agents, they are reflected by walls.
    """
    frame = flow.frame
    shape = grids.shape_for(frame, math.sqrt(frame.area) / _CELLS_OF_A_DRIFT, high=4 * _CELLS_OF_A_DRIFT)
    fine = 4 * shape[0], 4 * shape[1]
    rng = np.random.default_rng(0)
    weights = on_grid(target, frame, fine).cumsum()
    cells = np.searchsorted(weights, weights[-1] * (np.arange(_PARTICLES) + 0.5) / _PARTICLES)
    cell = np.divide(frame.size, fine)
    points = grids.centers(frame, fine)[:, cells] + cell[:, None] * rng.uniform(-0.5, 0.5, (2, _PARTICLES))
    way = flow.bounds.speed * horizon / (4 * cell.min())  # in cells of the result
    intervals = min(max(math.ceil(way / 2), _FEWEST_FRAMES), _MOST_FRAMES)
    steps = min(math.ceil(way / 2 / intervals), _MOST_STEPS_A_FRAME) or 1
    dt = horizon / (intervals * steps)
    masses = np.ones(_PARTICLES)
    frames = [grids.deposit(frame, points, masses, shape).astype(np.float32)]
    for step in range(intervals * steps):
        points = points + dt * flow.mean_over(points, step * dt, dt)
        if diffusion:
            points += math.sqrt(2 * diffusion * dt) * rng.standard_normal(points.shape)
        points = folded(frame, points)
        if (step + 1) % steps == 0:
            frames.append(grids.deposit(frame, points, masses, shape).astype(np.float32))
    return _in_unit_range(np.array(frames).clip(0))


@functools.lru_cache(maxsize=8)
def on_grid(target: Target, frame: Frame, shape: grids.Shape) -> Array:
    """Return each cell's mean weight. Callers share the array."""
    if isinstance(target, Weights):
        return shares.of_pixels(target.values, shape)
    if shape[0] * shape[1] <= _SAMPLED:
        return shares.covered(frame, target, shape)
    weights = region.covered(region.pack(frame, target), shape, samples=3)
    cell = np.divide(frame.size, shape)
    for each in target:  # one that the samples may miss counts in the cell of its centre
        if np.all(each.size < cell):
            place = grids.cells_of(frame, shape, np.array([each.center]).T.copy())
            weights.flat[place] = max(weights.flat[place][0], np.prod(each.size / cell))
    if not weights.any():
        raise ValueError("target is too thin to show on a grid of the domain; widen its shapes")
    return weights
