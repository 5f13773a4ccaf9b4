"""Read a ROS map or a MovingAI map. Whatever is not known to be free is a hazard, by default."""

import math
import os
import reprlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Array, Document
from mfcbf_gym.geometry import grids, movingai
from mfcbf_gym.geometry.pictures import read_picture
from mfcbf_gym.geometry.shapes import MOST_MASK_SIDE, Mask, Point

SUFFIXES = (".yaml", ".yml", ".map")
PICTURES = (".pgm", ".png", ".bmp", ".jpg", ".jpeg")
_KEYS = ("image", "resolution", "origin", "negate", "free_thresh", "occupied_thresh")
_FORMATS = ("PPM", "PNG", "BMP", "JPEG")
_WHITE = 0.1  # the largest occupancy that is nearer to white than to the savers' grey for the unknown
_STRAIGHT = 1e-6  # a yaw that is 0 but for rounding

_FREE, _UNKNOWN, _OCCUPIED = range(3)  # the kinds of pixel


class Map(NamedTuple):
    size: Point
    origin: Point
    mask: Mask | None  # None if all of it is free


@dataclass(frozen=True, eq=False)
class MapFile:
    """A map as it was read, before its unknown pixels are taken for one thing or the other."""

    name: str
    size: Point
    origin: Point
    kinds: Array  # of the pixels, the top row first

    def __deepcopy__(self, memo: object) -> "MapFile":
        return self

    def resolved(self, unknown: str | None, resolution: float | None = None) -> Map:
        in_cells = self.name.lower().endswith(".map")
        if resolution is not None and not in_cells:
            raise ValueError(
                f"map_resolution applies only to a .map file; {self.name} has a resolution of its own"
            )
        if unknown is not None and in_cells:
            raise ValueError(f"unknown applies only to a ROS map; {self.name} has no unknown cells")
        size = self.size[0] * (resolution or 1.0), self.size[1] * (resolution or 1.0)
        blocked = self.kinds >= (_OCCUPIED if unknown == "free" else _UNKNOWN)
        if blocked.all():
            raise ValueError(f"map {self.name}: no pixel is free; check negate and free_thresh")
        center = self.origin[0] + size[0] / 2, self.origin[1] + size[1] / 2
        return Map(size, self.origin, Mask(blocked, center=center, size=size) if blocked.any() else None)

    def unseen(self, shape: tuple[int, ...]) -> Array:
        """Return which cells of a grid over the map, indexed [x, y], are mostly unknown."""
        return grids.nearest_cells(self.kinds[::-1].T, shape) == _UNKNOWN

    @property
    def has_unknown(self) -> bool:
        return bool((self.kinds == _UNKNOWN).any())


def read_map_file(source: str | os.PathLike[str]) -> MapFile:
    path = text.expanded(source)
    if not path.is_file():
        raise FileNotFoundError(f"map {str(source)!r} names no file")
    try:
        if path.suffix.lower() == ".map":
            kinds = np.where(movingai.read_blocked(path), _OCCUPIED, _FREE).astype(np.uint8)
            return MapFile(path.name, (float(kinds.shape[1]), float(len(kinds))), (0.0, 0.0), kinds)
        return _build(_parse(path), path)
    except ValueError as error:
        raise ValueError(f"map {path.name}: {error}") from None


def _parse(path: Path) -> Document:
    from mfcbf_gym.geometry.plain_yaml import read_keys

    if path.suffix.lower() in PICTURES:
        raise ValueError("this is a picture; name the map's YAML file, which gives its scale")
    document = read_keys(text.with_slashes(text.read_text(path), "image"), (*_KEYS, "mode"))
    if not document:
        raise ValueError(f"it must hold the keys {', '.join(_KEYS)}")
    for key in _KEYS:
        if document.get(key) is None:
            raise ValueError(f"the key {key} is missing")
    return document


def _number(name: str, value: Any, **bounds: Any) -> float:
    """PyYAML takes 5e-2 for a string."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise ValueError(f"{name} must be a number with a decimal point, got {value!r:.30}") from None
    return checks.number(name, value, **bounds)


def _build(document: Document, path: Path) -> MapFile:
    resolution = _number("resolution", document["resolution"], strict=True)
    origin = document["origin"]
    if not isinstance(origin, list) or len(origin) != 3:
        raise ValueError(f"origin must be [x, y, yaw], got {reprlib.repr(origin)}")
    x, y = (_number("origin", each, low=-checks.LARGEST) for each in origin[:2])
    unset = str(origin[2]).lstrip("+-.").lower() == "nan"  # as ROS 1 saves a map that has no orientation
    yaw = 0.0 if unset else _number("the yaw in origin", origin[2], low=-checks.LARGEST)
    if abs(math.remainder(yaw, 2 * math.pi)) > _STRAIGHT:
        raise ValueError(f"origin has a yaw of {yaw:g}; turn the picture, and set the yaw to 0")
    negate = document["negate"]
    if negate not in (0, 1, "0", "1"):
        raise ValueError(f"negate must be 0 or 1, got {reprlib.repr(negate)}")
    most_free = _number("free_thresh", document["free_thresh"], high=1.0)
    least_occupied = _number("occupied_thresh", document["occupied_thresh"], high=1.0)
    if most_free > least_occupied:
        raise ValueError("free_thresh must be at most occupied_thresh")
    mode = document.get("mode", "trinary")
    mode = checks.choice("mode", mode.lower() if isinstance(mode, str) else mode, ("trinary", "scale", "raw"))
    if (raw := mode == "raw") and int(negate):
        raise ValueError("negate has no meaning in mode raw; set it to 0")
    image = text.file_beside(path.parent, "image", document["image"])
    picture = read_picture(image, _FORMATS, MOST_MASK_SIDE, upright=False)  # the map server turns none
    pixels = picture.grey
    white = picture.white
    grey = np.arange(white + 1)
    occupancy = np.round(255 * grey / white) / 100 if raw else (grey if int(negate) else white - grey) / white
    between = occupancy < least_occupied if mode == "trinary" else occupancy > 1
    kind_of = np.where(occupancy <= most_free, _FREE, np.where(between, _UNKNOWN, _OCCUPIED)).astype(np.uint8)
    shown = pixels if picture.opacity is None else pixels[picture.opacity == 255]
    if not raw and shown.size and occupancy[[shown.min(), shown.max()]].min() <= _WHITE:
        # Nav2 saves a free_thresh by which its own unknown grey would be free.
        kind_of[(occupancy > _WHITE) & (occupancy <= most_free)] = _UNKNOWN
    kinds = kind_of[pixels]
    if picture.opacity is not None:
        kinds[(picture.opacity < 255) & ((kinds != _OCCUPIED) | (picture.opacity == 0))] = _UNKNOWN
    rows, columns = kinds.shape
    return MapFile(path.name, (columns * resolution, rows * resolution), (x, y), kinds)
