"""Read a ROS map or a MovingAI map. Whatever is not known to be free is a hazard, by default."""

import dataclasses
import math
import os
import reprlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import movingai
from mfcbf_gym.geometry.floor import Floor
from mfcbf_gym.geometry.pictures import read_picture
from mfcbf_gym.geometry.shapes import MOST_MASK_SIDE, Mask, Point

SUFFIXES = (".yaml", ".yml", ".map")
PICTURES = (".pgm", ".png", ".bmp", ".jpg", ".jpeg")
UNKNOWN = ("hazard", "free")  # what a scenario may take unknown pixels for
_KEYS = ("image", "resolution", "origin", "negate", "free_thresh", "occupied_thresh")
_FORMATS = ("PPM", "PNG", "BMP", "JPEG")
_WHITE = 0.05  # the largest occupancy of a pixel that a saver has surely seen to be free
_NOTABLE = 0.005  # of the floor
_STRAIGHT = 1e-6  # a yaw that is 0 but for rounding

# A pixel is one of these. GREY is free by the file's threshold, but is how savers write the unknown.
_FREE, _GREY, _UNKNOWN, _OCCUPIED = range(4)


class Map(NamedTuple):
    size: Point
    origin: Point
    mask: Mask | None  # None if all of it is free


@dataclasses.dataclass(frozen=True, eq=False)
class MapFile:
    """A map as it was read, before its unknown pixels are taken for one thing or the other."""

    name: str
    size: Point
    origin: Point
    kinds: Array  # of the pixels, the top row first
    grey: int | None  # the value, of 255, that most `_GREY` pixels have, if there is one
    is_new: bool = True  # whether no scenario has warned of it yet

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
        blocked = self.kinds >= {"hazard": _GREY, None: _UNKNOWN, "free": _OCCUPIED}[unknown]
        if blocked.all():
            raise ValueError(f"map {self.name}: no pixel is free; check negate and free_thresh")
        center = self.origin[0] + size[0] / 2, self.origin[1] + size[1] / 2
        return Map(size, self.origin, Mask(blocked, center=center, size=size) if blocked.any() else None)

    def unseen(self, shape: tuple[int, ...]) -> Array:
        """Return which cells of a grid over the map, indexed [x, y], are mostly grey or unknown."""
        unseen = ((self.kinds == _GREY) | (self.kinds == _UNKNOWN))[::-1].T
        x, y = ((2 * np.arange(n) + 1) * own // (2 * n) for n, own in zip(shape, unseen.shape, strict=True))
        return unseen[np.ix_(x, y)]

    def unseen_area(self, floor: Floor) -> float:
        return floor.area * float(self.unseen(floor.pixels.shape)[floor.pixels].mean())

    def warn_of_grey(self, floor: Floor) -> None:
        area = self.unseen_area(floor) if self.is_new and self.grey is not None else 0.0
        if area > _NOTABLE * floor.area:
            checks.warn(
                f"map {self.name}: the floor has an area of {floor.area:.4g}, of which "
                f"{floor.area - area:.4g} is white and {area:.4g} is grey {self.grey}. Its free_thresh makes "
                "that grey free, but savers write the unknown so. Under [domain], set "
                'unknown = "hazard", or "free" if it is floor'
            )


def read_map(source: str | os.PathLike[str]) -> Map:
    return read_map_file(source).resolved(None)


def read_map_file(source: str | os.PathLike[str]) -> MapFile:
    path = text.expanded(source)
    if not path.is_file():
        raise FileNotFoundError(f"map {str(source)!r} names no file")
    try:
        if path.suffix.lower() == ".map":
            kinds = np.where(movingai.read_blocked(path), _OCCUPIED, _FREE).astype(np.uint8)
            return MapFile(path.name, (float(kinds.shape[1]), float(len(kinds))), (0.0, 0.0), kinds, None)
        return _build(_parse(path), path)
    except ValueError as error:
        raise ValueError(f"map {path.name}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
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


def _build(document: dict[str, Any], path: Path) -> MapFile:
    resolution, origin = _number("resolution", document["resolution"], strict=True), document["origin"]
    if not isinstance(origin, list) or len(origin) != 3:
        raise ValueError(f"origin must be [x, y, yaw], got {reprlib.repr(origin)}")
    x, y, yaw = (_number("origin", each, low=-checks.LARGEST) for each in origin)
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
    picture = read_picture(image, _FORMATS, MOST_MASK_SIDE)
    rows, columns, channels = picture.channels.shape
    white = picture.white * channels
    grey = np.arange(white + 1)
    occupancy = np.round(255 * grey / white) / 100 if raw else (grey if int(negate) else white - grey) / white
    total = picture.channels[..., 0] if channels == 1 else picture.channels.sum(axis=2, dtype=np.uint16)
    between = occupancy < least_occupied if mode == "trinary" else occupancy > 1
    kind_of = np.where(occupancy <= most_free, _FREE, np.where(between, _UNKNOWN, _OCCUPIED)).astype(np.uint8)
    counts: Any = sum(np.bincount(strip.ravel(), minlength=white + 1) for strip in np.array_split(total, 64))
    if not raw and counts[occupancy <= min(_WHITE, most_free)].any():
        kind_of[(occupancy > _WHITE) & (occupancy <= most_free)] = _GREY
    kinds, greys = kind_of[total], counts * (kind_of == _GREY)
    if picture.opacity is not None:
        kinds[(picture.opacity < 255) & ((kinds != _OCCUPIED) | (picture.opacity == 0))] = _UNKNOWN
    usual = round(255 * int(greys.argmax()) / white) if 2 * greys.max() > greys.sum() else None
    return MapFile(path.name, (columns * resolution, rows * resolution), (x, y), kinds, usual)
