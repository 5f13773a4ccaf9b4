"""Read a ROS map: a YAML file and its picture. Whatever is not known to be free is a hazard."""

import os
import reprlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.geometry.pictures import read_picture
from mfcbf_gym.geometry.shapes import MOST_MASK_SIDE, Mask, Point

_KEYS = ("image", "resolution", "origin", "negate", "free_thresh", "occupied_thresh")
_FORMATS = ("PPM", "PNG", "BMP", "JPEG")


class Map(NamedTuple):
    size: Point
    origin: Point
    mask: Mask | None  # None if all of it is free


def read_map(source: str | os.PathLike[str]) -> Map:
    path = text.expanded(source)
    if not path.is_file():
        raise FileNotFoundError(f"map {str(source)!r} names no file")
    try:
        return _build(_parse(path), path.parent)
    except ValueError as error:
        raise ValueError(f"map {path.name}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    import yaml

    if path.suffix.lower() in (".pgm", ".png", ".bmp", ".jpg", ".jpeg"):
        raise ValueError("this is a picture; name the map's YAML file, which gives its scale")
    content = text.with_slashes(text.read_text(path), "image").expandtabs(1)
    try:
        document, tree = yaml.safe_load(content), yaml.compose(content, yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or "it cannot be parsed"
        raise ValueError(
            f"not plain YAML: {cause}" + (f", in line {mark.line + 1}" if mark else "")
        ) from None
    if tree is None or not isinstance(document, dict):
        raise ValueError(f"it must hold the keys {', '.join(_KEYS)}")
    for key in _KEYS:
        if document.get(key) is None:
            raise ValueError(f"the key {key} is missing")
        if sum(name.value == key for name, _ in tree.value) > 1:
            raise ValueError(f"the key {key} is given twice")
    return document


def _number(name: str, value: Any, **bounds: Any) -> float:
    """PyYAML takes 5e-2 for a string."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise ValueError(
                f"{name} must be a number with a decimal point, got {reprlib.repr(value)}"
            ) from None
    return checks.number(name, value, **bounds)


def _build(document: dict[str, Any], folder: Path) -> Map:
    resolution, origin = _number("resolution", document["resolution"], strict=True), document["origin"]
    if not isinstance(origin, list) or len(origin) != 3:
        raise ValueError(f"origin must be [x, y, yaw], got {reprlib.repr(origin)}")
    x, y, yaw = (_number("origin", each, low=-checks.LARGEST) for each in origin)
    if yaw:
        raise ValueError(f"origin has a yaw of {yaw:g}; turn the picture, and set the yaw to 0")
    negate = document["negate"]
    if negate not in (0, 1, "0", "1"):
        raise ValueError(f"negate must be 0 or 1, got {reprlib.repr(negate)}")
    most_free = _number("free_thresh", document["free_thresh"], high=1.0)
    if most_free > _number("occupied_thresh", document["occupied_thresh"], high=1.0):
        raise ValueError("free_thresh must be at most occupied_thresh")
    mode = document.get("mode", "trinary")
    raw = (
        checks.choice("mode", mode.lower() if isinstance(mode, str) else mode, ("trinary", "scale", "raw"))
        == "raw"
    )
    if raw and int(negate):
        raise ValueError("negate has no meaning in mode raw; set it to 0")
    picture = read_picture(text.file_beside(folder, "image", document["image"]), _FORMATS, MOST_MASK_SIDE)
    rows, columns, channels = picture.channels.shape
    white = picture.white * channels
    grey = np.arange(white + 1)
    occupancy = np.round(255 * grey / white) / 100 if raw else (grey if int(negate) else white - grey) / white
    total = picture.channels[..., 0] if channels == 1 else picture.channels.sum(axis=2, dtype=np.uint16)
    blocked = (occupancy > most_free)[total]
    if picture.opacity is not None:
        blocked |= picture.opacity < 255
    if blocked.all():
        raise ValueError("no pixel is free; check negate and free_thresh")
    size = columns * resolution, rows * resolution
    center = x + size[0] / 2, y + size[1] / 2
    return Map(size, (x, y), Mask(blocked, center=center, size=size) if blocked.any() else None)
