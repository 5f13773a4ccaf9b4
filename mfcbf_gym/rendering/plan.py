"""A site as `mfcbf-gym check` draws it: the floor, the safety margin, the narrow passages and one start."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import clearance, region, shares
from mfcbf_gym.geometry import floor as floors
from mfcbf_gym.geometry.clearance import Passage
from mfcbf_gym.geometry.shapes import Hazard, Mask, moves
from mfcbf_gym.rendering import arena
from mfcbf_gym.scenario import Scenario, files

_SAFETY_MARGIN = (255, 226, 130)
UNSEEN = (190, 205, 235)


def _colour(colour: arena.Colour) -> Any:
    return tuple(channel / 255 for channel in colour)


def write(
    path: Path,
    title: str,
    scenario: Scenario,
    hazards: tuple[Hazard, ...],
    starts: Sequence[Array],
    safety_margin: float,
    passages: Sequence[Passage],
) -> None:
    floor, (low, high) = scenario.floor_among(hazards), scenario.domain.corners
    frame, shape = floor.frame, floors.raster_shape(floor.frame, floors.PIXELS)
    off = shares.of_pixels(floor.pixels, shape) < 0.999
    covered = shares.covered(frame, [hazard for hazard in hazards if isinstance(hazard, Mask)], shape) > 1e-3
    covered |= (
        region.covered(region.pack(frame, [h for h in hazards if not isinstance(h, Mask)]), shape, samples=1)
        > 0
    )
    edge = clearance.pixel_size(frame, shape)
    gaps = clearance.clearance(
        dataclasses.replace(floor, pixels=np.ones((1, 1), bool)),
        hazards,
        shape,
        max(safety_margin, edge),
        scenario.agent_radius > 0,
    )
    layers = [
        (
            "within the flock's radius"
            if scenario.flock
            else "within a radius and the safety margin"
            if scenario.agent_radius
            else "within the safety margin",
            _SAFETY_MARGIN,
            gaps < safety_margin,
        ),
        ("cut off", arena.CUT_OFF, off & ~covered & (gaps >= edge)),
        (
            "hazard" + " at time 0" * any(map(moves, hazards)),
            arena.HAZARD_EDGE,
            covered | (off & (gaps < edge)),
        ),
    ]
    if scenario.map_file:
        layers.insert(
            0, ("grey or unknown, and taken as floor", UNSEEN, scenario.map_file.unseen(shape) & ~off)
        )
    if scenario.goal_shape:
        layers.insert(
            0,
            (
                "goal",
                arena.GOAL,
                region.covered(region.pack(frame, [scenario.goal_shape]), shape, samples=1) > 0,
            ),
        )
    picture = np.full((*shape, 3), 255, np.uint8)
    for _, colour, where in layers:
        picture[where] = colour
    figure = Figure(figsize=(11, min(max(10 * frame.height / frame.width, 2), 11) + 1.6), layout="compressed")
    axes = figure.subplots()
    axes.imshow(picture.swapaxes(0, 1), origin="lower", extent=(low[0], high[0], low[1], high[1]))
    handles: list[Any] = [
        Patch(color=_colour(colour), label=name) for name, colour, where in layers if where.any()
    ]
    names = [group.label for group in scenario.groups]
    for name, (_, colour), points in zip(names, arena.styles(scenario), starts, strict=True):
        handles.append(
            axes.scatter(
                points[:5000, 0], points[:5000, 1], s=4, color=_colour(colour), label=f"{name} at the start"
            )
        )
    for closing, label, size, width in (
        (True, "too narrow, and shuts off floor", 160, 1.4),
        (False, "too narrow", 50, 0.7),
    ):
        if places := [
            (each.x, each.y) for each in passages if (each.area_behind > floor.area / 1000) == closing
        ]:
            style: dict[str, Any] = {
                "s": size,
                "linewidths": width,
                "facecolors": "none",
                "edgecolors": "black",
            }
            handles.append(axes.scatter(*np.transpose(places), label=label, **style))
    axes.set(xlabel="x", ylabel="y", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 12))
    figure.suptitle(title, parse_math=False)
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    with files.replacing(path) as partial:
        figure.savefig(partial, dpi=130)
