"""Write frames to MP4, GIF or PNG."""

import contextlib
import itertools
import signal
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from PIL import Image

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.scenario import files

FORMATS = (".mp4", ".gif", ".png")
_LONGEST_GIF_FRAME = 655_350  # milliseconds


def write(path: Path, frames: Iterable[Array], fps: float) -> None:
    """A PNG takes the last frame."""
    with files.replacing(path) as partial:
        if path.suffix.lower() == ".mp4":
            _encode(partial, iter(frames), fps)
        elif path.suffix.lower() == ".gif":
            if 1000 / fps > _LONGEST_GIF_FRAME:
                raise ValueError("speed or fps is too low: a GIF cannot hold a frame for so long")
            images = (Image.fromarray(frame).quantize(48, Image.Quantize.FASTOCTREE) for frame in frames)
            pictures = list(images)
            ends = [10 * round(100 * k / fps) for k in range(len(pictures) + 1)]  # a GIF counts in hundredths
            durations = [end - start for start, end in itertools.pairwise(ends)]
            pictures[0].save(partial, save_all=True, append_images=pictures[1:], duration=durations, loop=0)
        else:
            *_, last = frames
            Image.fromarray(last).save(partial)


def _encode(path: Path, frames: Iterator[Array], fps: float) -> None:
    """Run ffmpeg ourselves, since imageio's writer never looks at how it ended."""
    from imageio_ffmpeg import get_ffmpeg_exe

    first = next(frames)
    source = f"-f rawvideo -pix_fmt rgb24 -s {first.shape[1]}x{first.shape[0]} -r {fps:.6f} -i -"
    options = f"-loglevel error -y {source} -vcodec libx264 -pix_fmt yuv420p -crf 15".split()
    try:
        command = [get_ffmpeg_exe(), *options, str(path.absolute())]
    except RuntimeError as error:
        raise OSError(str(error)) from None
    with tempfile.TemporaryFile() as log:
        encoder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        assert encoder.stdin is not None
        try:
            whole = False
            with contextlib.suppress(BrokenPipeError), encoder.stdin:
                for frame in itertools.chain([first], frames):
                    encoder.stdin.write(frame.tobytes())
                encoder.stdin.flush()
                whole = True
            status = encoder.wait()
        finally:
            encoder.kill()
            encoder.wait()
        log.seek(0)
        complaint = log.read(300).decode(errors="replace").strip()
    if status or not whole or (complaint and not _is_complete(path)):
        cause = complaint or (signal.strsignal(-status) if status < 0 else f"status {status}")
        raise OSError(f"the video encoder failed: {cause}")
    if complaint:
        checks.warn(f"the video is whole, but its encoder said: {complaint}")


def _is_complete(path: Path) -> bool:
    """ffmpeg may end with status 0 on a full disk. An MP4 is a row of boxes, and its index is one."""
    size = path.stat().st_size
    place = 0
    kinds = set()
    with path.open("rb") as file:
        while place < size:
            file.seek(place)
            head = file.read(16)
            length = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4])
            kinds.add(head[4:8])
            place += length or size
    return place == size and b"moov" in kinds
