"""Paint scenes with pygame. It needs no display, and starts neither video nor audio."""

import math
from collections.abc import Sequence

import numpy as np
import pygame

from mfcbf_gym.checks import Array
from mfcbf_gym.rendering import arena, axes
from mfcbf_gym.rendering.arena import CUT_OFF, FRAME, GOAL, HAZARD, INK, ORANGE, PAPER
from mfcbf_gym.rendering.scene import Scene

SIZE = 512


def paint(
    scenes: Sequence[Scene],
    titles: Sequence[str] = ("",),
    size: int = SIZE,
    *,
    earlier: Sequence[Sequence[Scene]] = (),
    limits: bool = False,
) -> Array:
    """Return the scenes side by side as a (height, width, 3) image. Each is about `size` pixels wide.

    Trails lead through the `earlier` frames. With `limits`, a line leads from each agent to what limits it.
    """
    pygame.font.init()
    font, small = (pygame.font.Font(None, max(size // each, 16)) for each in (24, 30))
    domain = scenes[0].scenario.domain
    pad = max(size // 64, 4)
    on_site = scenes[0].scenario.conventions.has_floor
    left, below = axes.margins(domain, small) if on_site else (0, 0)
    scale = (size - 2 * pad - left) / max(domain.size[0], domain.size[1] / 1.5)
    extent = (max(round(domain.size[0] * scale), 1), max(round(domain.size[1] * scale), 1))
    line = font.get_height() + pad
    header = line * (3 if any(titles) else 2) + pad
    legend = _legend(scenes, limits, font, size * len(scenes) - 2 * pad)
    bottom = header + extent[1] + below
    canvas = pygame.Surface((size * len(scenes), (bottom + legend.get_height() + 2 * pad + 1) // 2 * 2))
    canvas.fill(PAPER)
    for k, (scene, title) in enumerate(zip(scenes, titles, strict=True)):
        box = pygame.Rect((k * size + (size + left - extent[0]) // 2, header), extent)
        canvas.blit(arena.draw(scene, extent, arena.Extras([frame[k] for frame in earlier], limits)), box)
        walls = not domain.periodic
        edge = 1 + 2 * walls
        pygame.draw.rect(canvas, INK if walls else FRAME, box.inflate(1 + edge, 1 + edge), edge)
        if on_site:
            axes.draw(canvas, box, domain, small)
        canvas.blit(font.render(title, True, INK), (k * size + pad, pad), (0, 0, size - 2 * pad, line))
        for row, words in enumerate(_status(scene)):
            status = font.render(words, True, INK)
            status = pygame.transform.smoothscale_by(status, min((size - 2 * pad) / status.width, 1))
            canvas.blit(status, (k * size + pad, header - (2 - row) * line))
    canvas.blit(legend, (pad, bottom + pad))
    pixels = np.frombuffer(pygame.image.tobytes(canvas, "RGB"), np.uint8)
    return pixels.reshape(canvas.get_height(), -1, 3).copy()


def _status(scene: Scene) -> tuple[str, str]:
    """Return a line for the task, and one for safety."""
    sizes = [group.size for group in scene.scenario.groups]
    inside, lost = np.average([(c.fraction_inside, c.fraction_lost) for c in scene.crowds], 0, sizes)
    collided = float(scene.crowds[0].fraction_collided)
    digits = max(2 - math.floor(math.log10(scene.scenario.horizon) + 1e-9), 0)
    first = f"collided {collided:.1%}" if math.isfinite(collided) else f"inside {inside:.1%}"
    task = f"t = {scene.time:.{digits}f}"
    if math.isfinite(scene.measure):
        task += (
            f"     {scene.measure_name} {scene.measure:.{0 if scene.measure >= 1000 else 3}f}".removesuffix(
                ".000"
            )
        )
    parts = [first, *([f"lost {lost:.1%}"] if math.isfinite(lost) else [])]
    if math.isfinite(scene.risk_bound):
        parts.append(f"risk bound {scene.risk_bound:.4f}")
    else:
        parts.append(f"H = {scene.barrier:+.1e}" if math.isfinite(scene.barrier) else "no filter")
    return task, "     ".join(parts)


def _legend(scenes: Sequence[Scene], limits: bool, font: pygame.font.Font, width: int) -> pygame.Surface:
    scenario = scenes[0].scenario
    styles = zip(scenario.groups, arena.styles(scenario), strict=True)
    entries = [(group.label, *style) for group, style in styles]
    if scenario.flock_model:
        entries.append(("leaders' range", "ring", arena.RANGE))
    if scenes[0].hazards:
        entries.append(("hazard", "patch", HAZARD))
    if len(scenes[0].crowds[0].goals):
        entries.append(("own goal", "ring", arena.GOAL_EDGE))
    if scenario.goal_shape or scenes[0].shapes:
        entries.append(("goal", "patch", GOAL))
    if getattr(scenario, "target", None):
        entries.append(("target density", "patch", GOAL))
    if scenario.water:
        entries.append(("flow", "line", arena.FLOW))
    if len(scenes[0].points):
        entries.append(("target", "ring", arena.GOAL_EDGE))
    if scenario.conventions.has_floor and scenario.floor.parts_cut_off:
        entries.append(("cut off", "patch", CUT_OFF))
    if any(len(crowd.positions) for crowd in scenes[0].crowds):
        entries.append(("lost" if math.isfinite(scenes[0].crowds[0].fraction_lost) else "inside", "dot", INK))
        if scenario.agent_radius:
            entries.append(("collided", "dot", arena.RED))
        if scenario.sensing.imperfect:
            entries.append(("reading", "ring", arena.READING))
        if any(math.isfinite(scene.barrier) for scene in scenes):
            entries.append(("correction", "line", ORANGE))
        if limits:
            entries.append(("what limits it", "line", INK))
    height = font.get_height()
    x = 0
    row = 0
    strip = pygame.Surface((width, 4 * (height + 2)))
    strip.fill(PAPER)
    for text, kind, colour in entries:
        label = font.render(text, True, INK)
        if x + 1.2 * height + label.get_width() > width:
            x = 0
            row = min(row + 1, 3)
        arena.marker(strip, kind, x + height / 2, row * (height + 2) + height / 2, height / 4.5, colour)
        strip.blit(label, (x + 1.2 * height, row * (height + 2)))
        x += round(1.9 * height) + label.get_width()
    return strip.subsurface((0, 0, width, (row + 1) * (height + 2)))
