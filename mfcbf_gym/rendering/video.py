"""Write frames to MP4, GIF or PNG."""

import itertools
from collections.abc import Iterable
from pathlib import Path

import imageio.v2 as imageio
from PIL import Image

from mfcbf_gym.checks import Array
from mfcbf_gym.scenario import files

FORMATS = (".mp4", ".gif", ".png")


def write(path: Path, frames: Iterable[Array], fps: float) -> None:
    """A PNG takes the last frame."""
    with files.replacing(path) as partial:
        if path.suffix.lower() == ".mp4":
            with imageio.get_writer(partial, fps=fps, macro_block_size=2, quality=7) as writer:
                for frame in frames:
                    writer.append_data(frame)  # type: ignore[attr-defined]
        elif path.suffix.lower() == ".gif":
            images = (Image.fromarray(frame).quantize(48, Image.Quantize.FASTOCTREE) for frame in frames)
            pictures = list(images)
            ends = [10 * round(100 * k / fps) for k in range(len(pictures) + 1)]  # a GIF counts in hundredths
            durations = [end - start for start, end in itertools.pairwise(ends)]
            pictures[0].save(partial, save_all=True, append_images=pictures[1:], duration=durations, loop=0)
        else:
            *_, last = frames
            Image.fromarray(last).save(partial)
