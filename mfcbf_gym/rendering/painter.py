"""Paint scenes with pygame. It needs no display, and starts neither video nor audio."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pygame

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.observations import hazard_centers
from mfcbf_gym.geometry import region
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Disk, Hazard, Polygon
from mfcbf_gym.rendering.scene import Crowd, Scene
from mfcbf_gym.scenario import ShepherdingScenario

Colour = tuple[int, int, int]
PAPER, INK, FRAME = (255, 255, 255), (35, 35, 45), (170, 170, 180)
MAGENTA, BLUE, ORANGE = (225, 0, 200), (20, 70, 220), (255, 140, 0)
HAZARD, GOAL, GOAL_RIM = (250, 176, 166), (190, 235, 190), (40, 150, 60)
SIZE = 512
_FINE = 2  # the arena is drawn this many times too large and shrunk, which smooths its edges
_ARROW_TIME, _LONGEST_ARROW = 0.4, 0.05  # an arrow is the correction times a time, up to a share of the arena


def paint(scenes: Sequence[Scene], titles: Sequence[str] = ("",), size: int = SIZE) -> Array:
    """Return the scenes side by side as a (height, width, 3) image. Each is about `size` pixels wide."""
    pygame.font.init()
    font = pygame.font.Font(None, max(size // 24, 16))
    extent, pad = scenes[0].scenario.size, max(size // 64, 4)
    scale = (size - 2 * pad) / max(extent[0], extent[1] / 1.5)
    arena = (max(round(extent[0] * scale), 1), max(round(extent[1] * scale), 1))
    line = font.get_height() + pad
    header = line * (2 if any(titles) else 1) + pad
    legend = _legend(scenes, font, size * len(scenes) - 2 * pad)
    canvas = pygame.Surface(
        (size * len(scenes), (header + arena[1] + legend.get_height() + 2 * pad + 1) // 2 * 2)
    )
    canvas.fill(PAPER)
    for k, (scene, title) in enumerate(zip(scenes, titles, strict=True)):
        box = pygame.Rect((k * size + (size - arena[0]) // 2, header), arena)
        canvas.blit(pygame.transform.smoothscale(_Arena(scene, arena).draw(), arena), box)
        walls = not scene.scenario.domain.periodic
        pygame.draw.rect(
            canvas, INK if walls else FRAME, box.inflate(2 + 2 * walls, 2 + 2 * walls), 1 + 2 * walls
        )
        canvas.blit(font.render(title, True, INK), (k * size + pad, pad), (0, 0, size - 2 * pad, line))
        canvas.blit(font.render(_status(scene), True, INK), (k * size + pad, header - line))
    canvas.blit(legend, (pad, header + arena[1] + pad))
    return (
        np.frombuffer(pygame.image.tobytes(canvas, "RGB"), np.uint8)
        .reshape(canvas.get_height(), -1, 3)
        .copy()
    )


def _status(scene: Scene) -> str:
    sizes = [group.size for group in scene.scenario._groups]
    inside = np.average([crowd.fraction_inside for crowd in scene.crowds], weights=sizes)
    barrier = f"H = {scene.barrier:+.1e}" if math.isfinite(scene.barrier) else "no filter"
    return f"t = {scene.time:.1f}     inside {inside:.1%}     {barrier}"


def _marker(surface: pygame.Surface, kind: str, x: float, y: float, radius: float, colour: Colour) -> None:
    if kind == "diamond":
        reach = 1.7 * radius
        pygame.draw.polygon(surface, colour, [(x - reach, y), (x, y - reach), (x + reach, y), (x, y + reach)])
    elif kind == "line":
        pygame.draw.line(surface, colour, (x - 2 * radius, y), (x + 2 * radius, y), 2)
    elif kind == "patch":
        surface.fill(colour, (x - 2 * radius, y - 2 * radius, 4 * radius, 4 * radius))
    else:
        pygame.draw.circle(surface, colour, (x, y), radius)


def _legend(scenes: Sequence[Scene], font: pygame.font.Font, width: int) -> pygame.Surface:
    entries = [("agents", "dot", MAGENTA), ("hazard", "patch", HAZARD)]
    if len(scenes[0].crowds) == 2:
        entries = [
            ("leaders", "diamond", BLUE),
            ("followers", "dot", MAGENTA),
            entries[1],
            ("goal", "patch", GOAL),
        ]
    if any(len(crowd.positions) for crowd in scenes[0].crowds):
        entries.append(("inside", "dot", INK))
        entries += [("correction", "line", ORANGE)] * any(math.isfinite(scene.barrier) for scene in scenes)
    height, x, row = font.get_height(), 0, 0
    strip = pygame.Surface((width, 4 * (height + 2)))
    strip.fill(PAPER)
    for text, kind, colour in entries:
        label = font.render(text, True, INK)
        if x + 1.2 * height + label.get_width() > width:
            x, row = 0, min(row + 1, 3)
        _marker(strip, kind, x + height / 2, row * (height + 2) + height / 2, height / 4.5, colour)
        strip.blit(label, (x + 1.2 * height, row * (height + 2)))
        x += round(1.9 * height) + label.get_width()
    return strip.subsurface((0, 0, width, (row + 1) * (height + 2)))


class _Arena:
    def __init__(self, scene: Scene, pixels: tuple[int, int]) -> None:
        self.scene, self.domain = scene, scene.scenario.domain
        self.surface = pygame.Surface((_FINE * pixels[0], _FINE * pixels[1]))
        self.extent = np.array(self.surface.get_size())
        self.scale = self.extent / self.domain.size * [1, -1]

    def draw(self) -> pygame.Surface:
        scene, scenario = self.scene, self.scene.scenario
        self.surface.fill(PAPER)
        if isinstance(scenario, ShepherdingScenario):
            self._shape(
                Disk(scenario.goal_center, scenario.goal_radius), np.array(scenario.goal_center), GOAL
            )
        centers = hazard_centers(region.pack(self.domain._frame, scene.hazards), scene.time)
        for hazard, center in zip(scene.hazards, centers, strict=True):
            self._shape(hazard, center, HAZARD)
        styles = [("diamond", BLUE), ("dot", MAGENTA)][-len(scene.crowds) :]
        for crowd, (kind, colour) in reversed(list(zip(scene.crowds, styles, strict=True))):
            if crowd.heat.size:
                self._heat(crowd.heat, colour)
            else:
                self._dots(crowd, kind, colour)
        if isinstance(scenario, ShepherdingScenario):  # a heat map would hide the goal
            for _, x, y in self._copies(
                np.array([scenario.goal_center]), scenario.goal_radius * self.scale[0]
            ):
                pygame.draw.circle(
                    self.surface, GOAL_RIM, (x, y), scenario.goal_radius * self.scale[0], _FINE + 1
                )
        return self.surface

    def _copies(self, points: Array, reach: float) -> Iterator[tuple[int, float, float]]:
        """Yield each point's index and pixel, and again for each image within `reach` of the arena."""
        pixels = points * self.scale + self.extent / 2
        for shift in _shifts(self.domain):
            moved = pixels + shift * self.extent
            visible = np.flatnonzero(np.all((moved > -reach) & (moved < self.extent + reach), axis=1))
            yield from zip(
                visible.tolist(), moved[visible, 0].tolist(), moved[visible, 1].tolist(), strict=True
            )

    def _shape(self, shape: Hazard, center: Array, colour: Colour) -> None:
        for _, x, y in self._copies(center[None], shape.radius * self.scale[0]):
            if isinstance(shape, Disk):
                pygame.draw.circle(self.surface, colour, (x, y), shape.radius * self.scale[0])
            elif isinstance(shape, Polygon):
                corners = np.subtract(shape.vertices, shape.center) * self.scale + (x, y)
                pygame.draw.polygon(self.surface, colour, corners.tolist())
            else:
                size = np.ceil(np.abs(shape.size * self.scale)).tolist()
                stamp = pygame.transform.scale(_tinted(shape.pixels.T, colour), size)
                self.surface.blit(stamp, stamp.get_rect(center=(x, y)))

    def _heat(self, density: Array, colour: Colour) -> None:
        """Opacity rises with the density. A border of one cell lets the smooth scaling cross the edges."""
        padded = np.pad(density / (density + 1.5), 1, mode="wrap" if self.domain.periodic else "edge")[
            :, ::-1
        ]
        cell = self.extent / density.shape
        stamp = pygame.transform.smoothscale(_tinted(padded, colour), (self.extent + cell).round().tolist())
        self.surface.blit(stamp, (-cell / 2).tolist())

    def _dots(self, crowd: Crowd, kind: str, colour: Colour) -> None:
        radius = max(self.extent.max() / 200, 2.5)
        arrows, longest = crowd.corrections * self.scale * _ARROW_TIME, _LONGEST_ARROW * self.extent.max()
        lengths = np.linalg.norm(arrows, axis=1)
        shown = lengths > radius
        arrows = arrows[shown] * np.minimum(longest / lengths[shown], 1)[:, None]
        for i, x, y in self._copies(crowd.positions[shown], longest):
            pygame.draw.line(
                self.surface,
                ORANGE,
                (x, y),
                (x + arrows[i, 0], y + arrows[i, 1]),
                max(round(radius * 0.7), 2),
            )
        for i, x, y in self._copies(crowd.positions, 2 * radius):
            _marker(self.surface, kind, x, y, radius, INK if crowd.inside[i] else colour)


@functools.cache
def _shifts(domain: Domain) -> Array:
    return np.array(list(itertools.product((-1, 0, 1) if domain.periodic else (0,), repeat=2)))


def _tinted(opacity: Array, colour: Colour) -> pygame.Surface:
    surface = pygame.Surface(opacity.shape, pygame.SRCALPHA)
    surface.fill(colour)
    pygame.surfarray.pixels_alpha(surface)[:] = (255 * opacity).astype(np.uint8)
    return surface
