"""Read the MovingAI benchmarks (Sturtevant, 2012): a .map has a letter a cell, and a .scen a line a trip."""

import re
from pathlib import Path

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.shapes import MOST_MASK_SIDE

_FLOOR = b".GS"  # ground, and swamp
_BLOCKED = b"@OTW"  # out of bounds, trees, and water, which cannot be entered from land
_TRIP = re.compile(r"\d+\s+(\S.{0,4095}?)((?:\s+\d{1,9}){6})\s+[\d.,]+")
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


def read_trips(path: Path) -> tuple[str, tuple[int, int], list[list[int]]]:
    """Return the name of the map, its width and height, and each trip's start and goal as four numbers.

    A line has a bucket, the map, its width and height, those four numbers, and the shortest path's length.
    """
    maps = set()
    trips = []
    for number, line in enumerate(text.read_text(path).splitlines(), start=1):
        if found := _TRIP.fullmatch(line.strip()):
            width, height, *trip = map(int, found[2].split())
            maps.add((found[1], (width, height)))
            trips.append(trip)
        elif line.strip() and (trips or line.lower().split()[0] != "version"):
            raise ValueError(f"line {number} must have a bucket, a map, six whole numbers and a length")
    if len(maps) != 1:
        raise ValueError(f"it must have trips on one map, but names {len(maps)}")
    return *maps.pop(), trips
