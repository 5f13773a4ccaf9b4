"""Read a map of the MovingAI benchmarks (Sturtevant, 2012): a short header, and a letter for each cell."""

from pathlib import Path

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.shapes import MOST_MASK_SIDE

_FLOOR = b".GS"  # ground, and swamp
_BLOCKED = b"@OTW"  # out of bounds, trees, and water, which cannot be entered from land
_MOST_BYTES = (MOST_MASK_SIDE + 2) ** 2 + 1000


def read_blocked(path: Path) -> Array:
    """Return which cells are blocked, the top row first."""
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"it is too large: a side may have at most {MOST_MASK_SIDE} cells")
    lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
    numbered = [(number, line.strip()) for number, line in enumerate(lines, start=1) if line.strip()]
    words = [line.lower().split() for _, line in numbered[:4]]
    if [b"map"] not in words:
        raise ValueError("it must start with the lines type, height, width and map")
    first = words.index([b"map"]) + 1
    header = {each[0]: each[-1] for each in words[:first]}
    rows = numbered[first:]
    height, width = (_count(name, header.get(name.encode(), b"")) for name in ("height", "width"))
    if len(rows) != height:
        raise ValueError(f"its height is {height}, but it has {len(rows)} rows")
    for number, row in rows:
        if len(row) != width:
            raise ValueError(f"its width is {width}, but line {number} has {len(row)} cells")
        if odd := row.translate(None, _FLOOR + _BLOCKED):
            known = " ".join((_FLOOR + _BLOCKED).decode())
            raise ValueError(
                f"line {number} has the terrain {odd[:1].decode('latin-1')!r}; the letters are {known}"
            )
    blocked = np.isin(np.frombuffer(b"".join(row for _, row in rows), np.uint8), list(_BLOCKED))
    if blocked.all():
        raise ValueError("no cell is free")
    return blocked.reshape(height, width)


def _count(name: str, word: bytes) -> int:
    if not word.isdigit():
        raise ValueError(f"its header must give the {name}, as a whole number")
    return checks.count(name, int(word), high=MOST_MASK_SIDE)
