"""A site's coordinates round its picture, and a scale bar."""

import math

import numpy as np
import pygame

from mfcbf_gym.geometry.domain import Domain

GREY = (95, 95, 110)


def round_step(least: float) -> float:
    """Return the smallest of 1, 2 and 5 times a power of ten that is at least so large."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * each for each in (1, 2, 5, 10) if power * each >= least * (1 - 1e-9))


def ticks(low: float, high: float, most: float) -> list[tuple[float, str]]:
    """Return round coordinates, each with its share of the way from low to high."""
    step = round_step((high - low) / max(most, 1))
    values = step * np.arange(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1) + 0.0
    digits = max(math.ceil(math.log10(max(abs(low), abs(high)) / step)) + 1, 10)
    return [((value - low) / (high - low), f"{value:.{digits}g}") for value in values]


def margins(domain: Domain, font: pygame.font.Font) -> tuple[int, int]:
    """Return the room that `draw` needs to the left of the arena, and below it."""
    labels = [label for _, label in ticks(domain.corners[0, 1], domain.corners[1, 1], 6)]
    return max(font.size(label)[0] for label in labels) + 8, 2 * font.get_height() + 12


def draw(canvas: pygame.Surface, box: pygame.Rect, domain: Domain, font: pygame.font.Font) -> None:
    (left, bottom), (right, top) = domain.corners
    widest = max(font.size(label)[0] for _, label in ticks(left, right, 6))
    for share, label in ticks(left, right, min(box.width / (1.5 * widest), 8)):
        x = box.left + share * box.width
        text = font.render(label, True, GREY)
        pygame.draw.line(canvas, GREY, (x, box.bottom), (x, box.bottom + 5))
        canvas.blit(text, (min(x - text.width / 2, box.right - text.width + 4), box.bottom + 7))
    for share, label in ticks(bottom, top, min(box.height / (2 * font.get_height()), 6)):
        y = box.bottom - share * box.height
        text = font.render(label, True, GREY)
        pygame.draw.line(canvas, GREY, (box.left - 5, y), (box.left, y))
        canvas.blit(text, text.get_rect(midright=(box.left - 7, y)))
    length = round_step(domain.size[0] / 8)
    bar = pygame.Rect(0, 0, round(box.width * length / domain.size[0]), 3)
    bar.midright = box.right, box.bottom + 10 + 3 * font.get_height() // 2
    canvas.fill(GREY, bar)
    text = font.render(f"{length:g}", True, GREY)
    canvas.blit(text, text.get_rect(midright=(bar.left - 5, bar.centery)))
