"""Maps of our own, drawn in code at any resolution. `python -m benchmarks.maps` redraws the shipped one."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mfcbf_gym.scenario.reader import SHIPPED

FREE, UNKNOWN, OCCUPIED = 254, 205, 0


class Sheet:
    """A picture to draw on in metres, with y upward from its lower-left corner."""

    def __init__(self, width: float, height: float, resolution: float) -> None:
        self.height, self.resolution = height, resolution
        self.image = Image.new("L", (round(width / resolution), round(height / resolution)), UNKNOWN)
        self.pen = ImageDraw.Draw(self.image)

    def _pixels(self, *places: float) -> list[float]:
        return ((np.reshape(places, (-1, 2)) * [1, -1] + [0, self.height]) / self.resolution).ravel().tolist()

    def area(self, *corners: float, grey: int = OCCUPIED) -> None:
        self.pen.polygon(self._pixels(*corners), grey)

    def box(self, left: float, bottom: float, right: float, top: float, grey: int = OCCUPIED) -> None:
        self.area(left, bottom, right, bottom, right, top, left, top, grey=grey)

    def wall(self, *corners: float, thickness: float = 0.15) -> None:
        self.pen.line(self._pixels(*corners), OCCUPIED, max(round(thickness / self.resolution), 1), "curve")

    def disk(self, x: float, y: float, radius: float) -> None:
        self.pen.ellipse(self._pixels(x - radius, y + radius, x + radius, y - radius), OCCUPIED)

    def save(self, path: Path, origin: tuple[float, float] = (0.0, 0.0)) -> Path:
        """Write the picture and its YAML file, and return the latter."""
        self.image.save(path.with_suffix(".png"), optimize=self.image.width < 1000)
        keys = f"image: {path.stem}.png\nresolution: {self.resolution}\norigin: {[*origin, 0.0]}\n"
        path.with_suffix(".yaml").write_text(keys + "negate: 0\nfree_thresh: 0.196\noccupied_thresh: 0.65\n")
        return path.with_suffix(".yaml")


def office(resolution: float = 0.05) -> Sheet:
    """32 by 18 m: a hall, a corridor between offices, a locked store, and a slot too narrow to use."""
    sheet, shell = Sheet(32, 18, resolution), (0.5, 0.5, 31.5, 0.5, 31.5, 17.5, 4.5, 17.5, 0.5, 13.5)
    sheet.area(*shell, grey=FREE)
    sheet.wall(*shell, *shell[:4], thickness=0.3)
    for y, end in ((7.8, 0.5), (10.2, 17.5)):
        for left in (11, 16, 21):
            sheet.wall(left, end, left, y, left + 5, y)
            sheet.box(left + 0.6, y - 0.2, left + 1.8, y + 0.2, FREE)
            sheet.box(left + 2.6, (y + end) / 2 - 1.1, left + 3.5, (y + end) / 2 + 1.1)
        sheet.wall(26, end, 26, y)
    sheet.wall(26, 3.5, 31.5, 3.5)
    sheet.wall(28.5, 0.5, 28.5, 3.5)
    sheet.box(26.6, 3.3, 27.8, 3.7, FREE)
    sheet.wall(27.5, 14, 29.3, 14, thickness=0.05)
    sheet.wall(29.45, 14, 31.5, 14, thickness=0.05)
    sheet.disk(28.8, 9, 1.1)
    sheet.area(4, 11.2, 7.2, 14.4, 8, 13.6, 4.8, 10.4)
    for x in (3.5, 7.5):
        for y in (6, 8.5):
            sheet.disk(x, y, 0.12)
    return sheet


def store(resolution: float = 0.04) -> Sheet:
    """40 by 64 m: aisles of racks, slanted counters, posts, and a fence one pixel thick."""
    sheet, rng = Sheet(40, 64, resolution), np.random.default_rng(0)
    sheet.box(0.6, 0.6, 39.4, 63.4, FREE)
    for x in range(4, 36, 4):
        for bottom in (20, 34):
            sheet.box(x, bottom, x + 1.2, bottom + 11)
    for x in range(14, 36, 5):
        sheet.wall(x, 6, x + 3, 12, thickness=0.8)
    sheet.wall(0.6, 49, 33, 49, thickness=0)
    sheet.wall(18, 49, 18, 60, thickness=0)
    for x, y in rng.uniform((2, 50), (38, 62), (25, 2)):
        sheet.disk(x, y, 0.08)
    return sheet


def maze(resolution: float = 0.05) -> Sheet:
    """24 by 24 m: three rings of wall, each with one door, on the side opposite the last."""
    sheet = Sheet(24, 24, resolution)
    sheet.box(0.2, 0.2, 23.8, 23.8, FREE)
    for ring, radius in enumerate((3, 6, 9)):
        angles = np.pi * ring + np.linspace(0.6 / radius, 2 * np.pi - 0.6 / radius, 90)
        sheet.wall(*(12 + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)).ravel(), thickness=0.1)
    return sheet


DRAWINGS: dict[str, Callable[..., Sheet]] = {"office": office, "store": store, "maze": maze}

if __name__ == "__main__":
    office().save(SHIPPED / "office", origin=(-4.0, -3.0))
