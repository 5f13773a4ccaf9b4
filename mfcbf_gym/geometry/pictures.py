"""Read a picture of a site as numbers. Row 0 is its top."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array


class Picture(NamedTuple):
    channels: Array  # (rows, columns, 1 or 3) whole numbers
    white: int  # a channel's largest value
    opacity: Array | None  # 0 to 255, if the picture has any


def read_picture(path: Path, formats: Sequence[str], most_side: int) -> Picture:
    """`formats` are Pillow's names for those that may be opened."""
    from PIL import Image

    too_large = ValueError(f"{path.name} is too large: a side may have at most {most_side} pixels")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=list(formats)) as image:
            if max(image.size) > most_side:
                raise too_large
            if image.mode.startswith("I"):  # 16-bit grey, which Pillow would clip rather than scale
                grey, clear = np.asarray(image).astype(np.uint16, copy=False), image.info.get("transparency")
                return Picture(
                    grey[..., None], 65535, None if clear is None else np.uint8(255) * (grey != clear)
                )
            if image.mode == "F":
                raise OSError
            if image.has_transparency_data:
                colours = np.asarray(image.convert("RGBA"))
                return Picture(colours[..., :3], 255, colours[..., 3])
            return Picture(np.atleast_3d(image.convert("L" if image.mode in "1L" else "RGB")), 255, None)
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        if error is too_large:
            raise
        names = " or ".join(formats).replace("PPM", "PGM")
        raise ValueError(f"{path.name} is not a readable {names} picture") from None
