"""Paint the domain and all that is in it."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pygame

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids, region, shares
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.floor import Floor
from mfcbf_gym.geometry.grids import Shape
from mfcbf_gym.geometry.shapes import Disk, Hazard, Hazards, Mask, Polygon, moves
from mfcbf_gym.rendering.scene import Crowd, Scene
from mfcbf_gym.scenario import Scenario

Colour = tuple[int, int, int]
PAPER = (255, 255, 255)
INK = (35, 35, 45)
FRAME = (170, 170, 180)
MAGENTA = (225, 0, 200)
BLUE = (20, 70, 220)
ORANGE = (255, 140, 0)
HAZARD = (250, 176, 166)
GOAL = (190, 235, 190)
GOAL_EDGE = (40, 150, 60)
GOAL_LINE = (125, 195, 135)
TRAIL = (165, 175, 200)
READING = (120, 120, 120)
HAZARD_EDGE = (205, 85, 70)
CUT_OFF = (222, 222, 228)
RED = (230, 0, 0)
RANGE = (120, 155, 240)
FLOW = (110, 165, 185)
FLOW_ARROWS = 28  # along the longer side
_ARROW = -0.5, 0.5, 0.25 + 0.15j, 0.5, 0.25 - 0.15j  # the line that draws one of length 1
_FINE = 2  # the arena is drawn this many times too large and shrunk, which smooths its edges
_ARROW_TIME, _LONGEST_ARROW = 0.4, 0.05  # an arrow is the correction times a time, up to a share of the arena


class Extras(NamedTuple):
    """What a picture shows only if it is asked to."""

    earlier: Sequence[Scene] = ()  # the scenes through which trails lead, the oldest first
    limits: bool = False  # whether a line leads from each agent to what limits it


def draw(scene: Scene, pixels: Shape, extras: Extras) -> pygame.Surface:
    return pygame.transform.smoothscale(_Arena(scene, pixels, extras).draw(), pixels)


def styles(scenario: Scenario) -> list[tuple[str, Colour]]:
    """Return each population's marker and colour."""
    both = [("dot" if scenario.has_robots else "diamond", BLUE), ("dot", MAGENTA)]
    return both[: len(scenario.groups)] if scenario.has_robots else both[-len(scenario.groups) :]


def marker(surface: pygame.Surface, kind: str, x: float, y: float, radius: float, colour: Colour) -> None:
    if kind == "diamond":
        reach = 1.7 * radius
        pygame.draw.polygon(surface, colour, [(x - reach, y), (x, y - reach), (x + reach, y), (x, y + reach)])
    elif kind == "line":
        pygame.draw.line(surface, colour, (x - 2 * radius, y), (x + 2 * radius, y), 2)
    elif kind == "ring":
        pygame.draw.circle(surface, colour, (x, y), 1.5 * radius, 1)
    elif kind == "patch":
        surface.fill(colour, (x - 2 * radius, y - 2 * radius, 4 * radius, 4 * radius))
    else:
        pygame.draw.circle(surface, colour, (x, y), radius)


class _Arena:
    def __init__(self, scene: Scene, pixels: Shape, extras: Extras) -> None:
        self.scene = scene
        self.extras = extras
        self.domain = scene.scenario.domain
        self.surface = pygame.Surface((_FINE * pixels[0], _FINE * pixels[1]))
        self.extent = np.array(self.surface.get_size())
        self.scale = self.extent / self.domain.size * [1, -1]
        self.dot = max(self.extent.max() / 200, 2.5)  # its radius

    def draw(self) -> pygame.Surface:
        scene = self.scene
        scenario = self.scene.scenario
        goals = [*filter(None, [scenario.goal_shape]), *scene.shapes]
        hazards = scene.hazards
        self.surface.fill(PAPER)
        if scenario.conventions.has_floor:
            still = tuple(h for h in hazards if not moves(h))
            hazards = tuple(filter(moves, hazards))
            self.surface.blit(_site(scenario.floor_among(still), still, self.surface.get_size()))
        target = scenario.target_on((self.extent[0] // _FINE, self.extent[1] // _FINE), scene.time)
        if goals or target is not None:
            background = self.surface
            self.surface = self.surface.copy()
            if target is not None:
                shade = _tinted(np.sqrt(target[:, ::-1] / target.max()), GOAL)  # so that thin parts show
                self.surface.blit(pygame.transform.smoothscale(shade, self.extent.tolist()))
            for goal in goals:
                self._shape(goal, np.array(goal.center), GOAL)
            background.set_colorkey(PAPER)  # hazards lie over the goal
            self.surface.blit(background)
        centers = region.centers_at(region.pack(self.domain.frame, hazards), scene.time)
        for hazard, center in zip(hazards, centers, strict=True):
            self._shape(hazard, center, HAZARD)
        if scenario.water:
            self._flow()
        for _, x, y in self._copies(scene.points, reach := max(self.extent.max() / 130, 4)):
            pygame.draw.circle(self.surface, GOAL_EDGE, (x, y), reach, _FINE)
        if flock := scenario.flock_model:
            for _, x, y in self._copies(scene.crowds[0].positions, reach := flock.range * self.scale[0]):
                pygame.draw.circle(self.surface, RANGE, (x, y), reach, _FINE)
        for before, after in itertools.pairwise([*self.extras.earlier, scene]):
            for old, new in zip(before.crowds, after.crowds, strict=True):
                self._lines(new.positions, old.positions, TRAIL, _FINE)
        for crowd, (kind, colour) in reversed(list(zip(scene.crowds, styles(scenario), strict=True))):
            if crowd.heat.size:
                self._heat(crowd.heat, colour)
            elif len(crowd.headings):
                self._robots(crowd, colour)
            else:
                self._dots(crowd, kind, colour)
            if self.extras.limits and len(crowd.binding):
                limited = ~np.isnan(crowd.binding[:, 0])
                self._lines(crowd.positions[limited], crowd.binding[limited], INK, _FINE)
            reach = max(scenario.agent_radius * self.scale[0], 1.3 * self.dot)
            for _, x, y in self._copies(crowd.readings, reach):
                pygame.draw.circle(self.surface, READING, (x, y), reach, _FINE)
        for goal in goals:  # a heat map would hide them
            if not isinstance(goal, Mask):
                self._shape(goal, np.array(goal.center), GOAL_EDGE, _FINE + 1)
        return self.surface

    def _copies(self, points: Array, reach: float) -> Iterator[tuple[int, float, float]]:
        """Yield each point's index and pixel, and again for each image within `reach` of the arena."""
        pixels = (points - self.domain.center) * self.scale + self.extent / 2
        for shift in _shifts(self.domain):
            moved = pixels + shift * self.extent
            visible = np.flatnonzero(np.all((moved > -reach) & (moved < self.extent + reach), axis=1))
            yield from zip(visible.tolist(), *moved[visible].T.tolist(), strict=True)

    def _lines(self, starts: Array, ends: Array, colour: Colour, width: int) -> None:
        """Draw the shortest ways between (n, 2) points."""
        ways = self.domain.offset(ends - starts) * self.scale
        for i, x, y in self._copies(starts, np.abs(ways).max(initial=0) + 1):
            pygame.draw.line(self.surface, colour, (x, y), (x + ways[i, 0], y + ways[i, 1]), width)

    def _shape(self, shape: Hazard, center: Array, colour: Colour, line: int = 0) -> None:
        for _, x, y in self._copies(center[None], shape.radius * self.scale[0]):
            if isinstance(shape, Disk):
                pygame.draw.circle(self.surface, colour, (x, y), shape.radius * self.scale[0], line)
            elif isinstance(shape, Polygon):
                corners = np.subtract(shape.vertices, shape.center) * self.scale + (x, y)
                pygame.draw.polygon(self.surface, colour, corners.tolist(), line)
            else:
                size = np.ceil(np.abs(shape.size * self.scale)).tolist()
                stamp = pygame.transform.scale(_tinted(shape.pixels.T, colour), size)
                self.surface.blit(stamp, stamp.get_rect(center=(x, y)))

    def _flow(self) -> None:
        """The fastest water gets an arrow that reaches to the next."""
        water = self.scene.scenario.water
        spacing = max(self.domain.size) / FLOW_ARROWS
        points = grids.centers(water.frame, grids.shape_for(water.frame, spacing, low=1))
        velocities = water.mean_over(points, self.scene.time, 0.0).T
        arrows = (velocities * self.scale * 0.9 * spacing / (water.bounds.speed or 1.0)) @ (1, 1j)
        for i, x, y in self._copies(points.T, 0.0):
            corners = complex(x, y) + arrows[i] * np.array(_ARROW)
            pygame.draw.lines(self.surface, FLOW, False, np.c_[corners.real, corners.imag].tolist(), _FINE)

    def _heat(self, density: Array, colour: Colour) -> None:
        """Opacity rises with the density. A border of one cell lets the smooth scaling cross the edges."""
        padded = np.pad(density / (density + 1.5), 1, "wrap" if self.domain.periodic else "edge")[:, ::-1]
        cell = self.extent / density.shape
        stamp = pygame.transform.smoothscale(_tinted(padded, colour), (self.extent + cell).round().tolist())
        self.surface.blit(stamp, (-cell / 2).tolist())

    def _dots(self, crowd: Crowd, kind: str, colour: Colour) -> None:
        self._corrections(crowd, _LONGEST_ARROW * self.extent.max())
        for i, x, y in self._copies(crowd.positions, 2 * self.dot):
            marker(self.surface, kind, x, y, self.dot, INK if crowd.lost[i] else colour)

    def _robots(self, crowd: Crowd, colour: Colour) -> None:
        """Bodies are to scale. Robots that have none are dots, with a heading that juts out."""
        body = self.scene.scenario.agent_radius * self.scale[0]
        radius, line = (max(body, 1.5), max(round(body / 4), 1)) if body else (self.dot, _FINE)
        if len(crowd.goals):
            self._lines(crowd.positions, crowd.goals, GOAL_LINE, _FINE)
            for _, x, y in self._copies(crowd.goals, 2 * radius):
                pygame.draw.circle(self.surface, GOAL_EDGE, (x, y), 1.35 * radius + 1, max(line - 1, 1))
        self._corrections(crowd, 2.5 * radius)
        noses = crowd.headings * (1, -1) * radius * (1 if body else 2)
        for i, x, y in self._copies(crowd.positions, 2 * radius):
            own = RED if crowd.collided[i] else INK if crowd.lost[i] else colour
            marker(self.surface, "dot", x, y, radius, own)
            if noses[i].any():
                pygame.draw.line(self.surface, PAPER if body else own, (x, y), noses[i] + (x, y), line)

    def _corrections(self, crowd: Crowd, longest: float) -> None:
        arrows = crowd.corrections * self.scale * _ARROW_TIME * self.scene.scenario.units.time
        lengths = np.linalg.norm(arrows, axis=1)
        width = max(round(min(self.dot, longest / 5) * 0.7), 2)
        shown = lengths > self.dot
        arrows = arrows[shown] * np.minimum(longest / lengths[shown], 1)[:, None]
        for i, x, y in self._copies(crowd.positions[shown], longest):
            pygame.draw.line(self.surface, ORANGE, (x, y), (x + arrows[i, 0], y + arrows[i, 1]), width)


@functools.cache
def _shifts(domain: Domain) -> Array:
    return np.array(list(itertools.product((-1, 0, 1) if domain.periodic else (0,), repeat=2)))


def _tinted(opacity: Array, colour: Colour) -> pygame.Surface:
    surface = pygame.Surface(opacity.shape, pygame.SRCALPHA)
    surface.fill(colour)
    pygame.surfarray.pixels_alpha(surface)[:] = (255 * opacity).astype(np.uint8)
    return surface


@functools.lru_cache(maxsize=4)
def _site(floor: Floor, still: Hazards, pixels: Shape) -> pygame.Surface:
    """Paint what stands still. The floor's boundary is drawn in, so that the thinnest wall shows."""
    from scipy import ndimage

    off = 1 - shares.of_pixels(floor.pixels, pixels)
    covered = shares.covered(floor.frame, [hazard for hazard in still if isinstance(hazard, Mask)], pixels)
    others = region.pack(floor.frame, [hazard for hazard in still if not isinstance(hazard, Mask)])
    covered = covered + region.covered(others, pixels, samples=1)
    colours = np.where(covered[..., None] > 0.3, HAZARD, CUT_OFF)
    colours[off < 1e-3] = PAPER
    colours[(off >= 1e-3) & ndimage.binary_dilation(off < 1e-3, iterations=_FINE)] = HAZARD_EDGE
    return pygame.surfarray.make_surface(colours[:, ::-1].astype(np.uint8))
