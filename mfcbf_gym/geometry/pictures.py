"""Read a picture of a site as numbers. Row 0 is its top."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfcbf_gym.checks import Array


class Picture(NamedTuple):
    channels: Array  # (rows, columns, 1 or 3) whole numbers
    white: int  # a channel's largest value
    opacity: Array | None  # 0 to 255, if the picture has any

    @property
    def grey(self) -> Array:
        """(rows, columns): colours count by their luma, as in ROS's map server."""
        from PIL import Image

        if self.channels.shape[2] == 1:
            return self.channels[..., 0]
        return np.asarray(Image.fromarray(self.channels).convert("L"))


def read_picture(path: Path, formats: Sequence[str], most_side: int, *, upright: bool = True) -> Picture:
    """`formats` are Pillow's names for those that may be opened.

    An `upright` picture is turned as its EXIF orientation says, and so is as a viewer shows it.
    """
    from PIL import Image

    Image.preinit()
    with path.open("rb") as file:
        start = file.read(16)
        for opener, accepts in (Image.OPEN[name] for name in formats):
            try:  # not by Image.open, which warns of a size that we allow
                if accepts is None or not accepts(start):
                    continue
                file.seek(0)
                image = opener(file, "")
                if max(image.size) <= most_side:
                    return _as_numbers(image, upright)
            except (OSError, SyntaxError, ValueError, EOFError, IndexError, TypeError, struct.error):
                break
            raise ValueError(f"{path.name} is too large: a side may have at most {most_side} pixels")
    raise ValueError(f"{path.name} is not a readable {' or '.join(formats).replace('PPM', 'PGM')} picture")


def _transparent_colour(image: Any) -> Array:
    """Pillow scales a PNG's pixels to 8 bits, but not the colour that it names as transparent."""
    colour = np.array(image.info["transparency"])
    stored_as = image.tile[0][3]
    white = {"1": 1, "L;2": 3, "L;4": 15}.get(stored_as, 255)
    return colour >> 8 if "16" in stored_as else colour * (255 // white) if colour.max() <= white else colour


def _as_numbers(image: Any, upright: bool) -> Picture:
    from PIL import ImageOps

    has_a_key = image.format == "PNG" and image.mode in ("1", "L", "RGB") and "transparency" in image.info
    clear = _transparent_colour(image) if has_a_key else image.info.get("transparency")
    if upright:
        ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith("I"):  # 16-bit grey, which Pillow would clip rather than scale
        grey = np.asarray(image).astype(np.uint16, copy=False)
        return Picture(grey[..., None], 65535, None if clear is None else np.uint8(255) * (grey != clear))
    if image.mode == "F":
        raise ValueError("floating-point pixels have no white")
    if has_a_key:
        channels = np.atleast_3d(image.convert("L" if image.mode == "1" else image.mode))
        return Picture(channels, 255, np.uint8(255) * (channels != clear).any(axis=2))
    if image.has_transparency_data:
        colours = np.asarray(image.convert("RGBA"))
        return Picture(colours[..., :3], 255, colours[..., 3])
    return Picture(np.atleast_3d(image.convert("L" if image.mode in ("1", "L") else "RGB")), 255, None)
