"""A site as `mfcbf-gym check` draws it: the floor, the safety margin, the narrow passages and one start."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import clearance, grids, region, shares
from mfcbf_gym.geometry import floor as floors
from mfcbf_gym.geometry.clearance import Passage
from mfcbf_gym.geometry.shapes import Hazard, Hazards, Mask, moves
from mfcbf_gym.rendering import arena
from mfcbf_gym.safety.risk.escape_table import look_ahead_for
from mfcbf_gym.safety.risk.look_ahead import can_escape
from mfcbf_gym.scenario import Scenario

_MARGIN = (255, 226, 130)
UNSEEN = (190, 205, 235)
_TRAPPED = (200, 165, 225)


def _colour(colour: arena.Colour) -> Any:
    return tuple(channel / 255 for channel in colour)


def trapped(scenario: Scenario, hazards: Hazards, shape: grids.Shape) -> Array:
    """Return the cells in which the flow or moving hazards leave agents too little room to stay safe."""
    escapes = look_ahead_for(scenario.world("agents", hazards), hazards)
    return ~can_escape(escapes, grids.centers(scenario.domain.frame, shape), 0.0).reshape(shape)


def _layers(scenario: Scenario, hazards: Hazards, margin: float) -> list[tuple[str, arena.Colour, Array]]:
    """Return each layer's name, colour and pixels, the lowest first."""
    floor = scenario.floor_among(hazards)
    frame = scenario.domain.frame
    shape = floors.raster_shape(frame, floors.PIXELS)
    masks = [h for h in hazards if isinstance(h, Mask)]

    def under(shapes: list[Hazard]) -> Array:
        return region.covered(region.pack(frame, shapes), shape, samples=1) > 0

    off = shares.of_pixels(floor.pixels, shape) < 0.999
    edge = clearance.pixel_size(frame, shape)
    covered = (shares.covered(frame, masks, shape) > 1e-3) | under([h for h in hazards if h not in masks])
    everywhere = dataclasses.replace(floor, pixels=np.ones((1, 1), bool))
    gaps = clearance.clearance(everywhere, hazards, shape, max(margin, edge), scenario.agent_radius > 0)
    near = (
        "the flock's radius" if scenario.flock_model else ("a radius and " if scenario.agent_radius else "")
    )
    layers = [("goal", arena.GOAL, under([scenario.goal_shape]))] if scenario.goal_shape else []
    if (target := scenario.target_on(shape)) is not None:
        layers.append(("target, above its mean", arena.GOAL, target >= target.mean()))
    if scenario.map_file:
        layers.append(("unknown, and taken as floor", UNSEEN, scenario.map_file.unseen(shape) & ~off))
    name = "hazard" + (" at time 0" if any(map(moves, hazards)) else "")
    layers.append(("no escape from here, at time 0", _TRAPPED, trapped(scenario, hazards, shape) & ~off))
    layers.append(
        (f"within {near}" + ("the safety margin" if not scenario.flock_model else ""), _MARGIN, gaps < margin)
    )
    layers.append(("cut off", arena.CUT_OFF, off & ~covered & (gaps >= edge)))
    return [*layers, (name, arena.HAZARD_EDGE, covered | (off & (gaps < edge)))]


def draw(
    scenario: Scenario, hazards: Hazards, starts: list[Array], margin: float, passages: list[Passage]
) -> Figure:
    layers = _layers(scenario, hazards, margin)
    low, high = scenario.domain.corners
    width, height = scenario.size
    picture = np.full((*layers[0][2].shape, 3), 255, np.uint8)
    for _, colour, where in layers:
        picture[where] = colour
    figure = Figure(figsize=(11, min(max(10 * height / width, 2), 11) + 1.6), layout="compressed")
    axes = figure.subplots()
    least = scenario.floor_among(hazards).area / 1000
    axes.imshow(picture.swapaxes(0, 1), origin="lower", extent=(low[0], high[0], low[1], high[1]))
    handles: list[Artist] = [Patch(color=_colour(c), label=name) for name, c, where in layers if where.any()]
    for group, (_, colour), points in zip(scenario.groups, arena.styles(scenario), starts, strict=True):
        label = f"{group.label} at the start"
        x, y = points[:5000].T
        handles.append(axes.scatter(x, y, s=4, color=_colour(colour), label=label))
    if water := scenario.water:
        spacing = max(scenario.size) / arena.FLOW_ARROWS
        points = grids.centers(water.frame, grids.shape_for(water.frame, spacing, low=1))
        scale = (water.bounds.speed or 1.0) / spacing
        style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": scale, "width": 0.002}
        t = water.times[
            np.square(water.velocities[water.times <= scenario.horizon]).sum(axis=(1, 2)).argmax()
        ]
        axes.quiver(*points, *water.mean_over(points, t, 0.0), color=_colour(arena.FLOW), **style)
        handles.append(Patch(color=_colour(arena.FLOW), label=f"flow at its strongest, at time {t:.3g}"))
    for closing, label in ((True, "too narrow, and shuts off floor"), (False, "too narrow")):
        if places := [(each.x, each.y) for each in passages if (each.area_behind > least) == closing]:
            x, y = np.transpose(places)
            ring: dict[str, Any] = {"s": 160, "lw": 1.4} if closing else {"s": 50, "lw": 0.7}
            handles.append(axes.scatter(x, y, label=label, fc="none", ec="black", **ring))
    axes.set(xlabel="x", ylabel="y", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 12))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure
