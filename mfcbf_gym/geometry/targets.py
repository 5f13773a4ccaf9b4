"""The density that a swarm is to reach: weights on a grid over the domain, or a union of shapes."""

import base64
import functools
import os
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Array, Document
from mfcbf_gym.geometry import grids, region, shapes, shares
from mfcbf_gym.geometry.domain import Domain, Frame
from mfcbf_gym.geometry.grids import Shape
from mfcbf_gym.geometry.pictures import read_picture
from mfcbf_gym.geometry.shapes import Hazard, Hazards

MOST_SIDE = 4096
TARGET_IS_COVERED = "target lies wholly in hazards, or off the floor, which leaves the agents no place"
_FORMATS = ("PNG", "PPM", "BMP", "JPEG")
_SAMPLED = 2**14  # cells: on a finer grid, shapes are sampled and not cut exactly


@dataclass(frozen=True)
class Weights:
    """Indexed [x, y], in [0, 1]. Unlike an array, it can be compared and hashed."""

    shape: Shape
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
    if values.size and (values.ndim != 2 or max(values.shape) > MOST_SIDE):
        raise ValueError(
            f"target must be an array indexed [x, y] of at most {MOST_SIDE} a side, a picture's path or a "
            f"list of shapes; got shape {values.shape}"
        )
    if np.any(values < 0):
        raise ValueError(f"target must not be negative, but holds {values.min():g}")
    if not values.any():
        raise ValueError("target is empty: it has no shape, no weight above 0 and no dark pixel")
    return Weights((values.shape[0], values.shape[1]), (values / values.max()).astype("<f4").tobytes())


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
