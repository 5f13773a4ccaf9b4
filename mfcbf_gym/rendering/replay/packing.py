"""Turn a run's scenes into the data that the page reads.

A *series* holds some numbers for each frame, in 16 bits. It is stored as the changes from frame to frame,
with the high bytes apart from the low ones, since that compresses best.
"""

import base64
import io
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from mfcbf_gym.checks import Array, Document
from mfcbf_gym.geometry import grids, region, shares
from mfcbf_gym.geometry.flows import Flow
from mfcbf_gym.geometry.shapes import Disk, Hazard, Hazards, Polygon
from mfcbf_gym.rendering.scene import Crowd, Scene
from mfcbf_gym.scenario import Scenario

_LEVELS = 65_534  # of a series. The code 0 stands for NaN
_COARSE = 250  # levels, for what is only drawn
_OF_SPEEDS = 8000
_MASK_SIDE = 2048
_TARGET_CELLS = 96, 256  # along the longer side, if it moves and if not
_ARROWS = 28  # of a flow, along the longer side


class Run(NamedTuple):
    title: str
    scenes: Sequence[Scene]
    steps: int  # that the scenes were chosen from
    flow: Flow | None = None  # in place of the scenario's


def series(frames: Sequence[Any], levels: int = _LEVELS) -> Document | None:
    """Return None if there is no finite number. Frames that have fewer than others are filled with NaN."""
    values = np.full((len(frames), max(map(np.size, frames))), np.nan)
    for row, frame in zip(values, frames, strict=True):
        row[: np.size(frame)] = np.ravel(frame)
    finite = np.isfinite(values)
    if not finite.any():
        return None
    low, high = values[finite].min(), values[finite].max()
    step = (high - low) / levels or 1.0
    if low < 0 < high:  # so that 0 stays 0
        step *= levels / (levels - 1)
        low = step * np.floor(low / step)
    codes = np.where(finite, np.round((values - low) / step) + 1, 0).astype("<u2")
    changes = np.diff(codes, axis=0, prepend=np.zeros_like(codes[:1]))
    planes = changes.T.copy().view(np.uint8).reshape(-1, 2).T
    content = base64.b64encode(zlib.compress(planes.tobytes(), 3)).decode()
    return {"low": float(low), "step": float(step), "width": values.shape[1], "content": content}


def _points(frames: Sequence[Array], corner: Array) -> Document | None:
    """From the domain's corner, x and y have about the same range."""
    return series([points - corner for points in frames])


def _shape(shape: Hazard) -> Document:
    """Its parts are given from its centre."""
    if isinstance(shape, Disk):
        return {"radius": shape.radius}
    if isinstance(shape, Polygon):
        return {"vertices": np.subtract(shape.vertices, shape.center).tolist()}
    rows, columns = (min(each, _MASK_SIDE) for each in shape.pixels.shape)
    picture = Image.fromarray(shares.of_pixels(shape.pixels, (rows, columns)) > 0)
    picture.save(buffer := io.BytesIO(), format="png", transparency=0)
    return {
        "size": shape.size,
        "picture": "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode(),
    }


def _shapes(scenes: Sequence[Scene], lists: Sequence[Hazards]) -> Document:
    """Return the different shapes, which of them each frame has, and where."""
    domain = scenes[0].scenario.domain
    numbers: dict[Hazard, int] = {}
    shown = [[numbers.setdefault(shape, len(numbers)) for shape in shapes] for shapes in lists]
    centers = [
        region.centers_at(region.pack(domain.frame, shapes), scene.time) - domain.corners[0]
        for scene, shapes in zip(scenes, lists, strict=True)
    ]
    changes = [k for k in range(len(shown)) if not k or shown[k] != shown[k - 1]]
    return {
        "shapes": list(map(_shape, numbers)),
        "from": [(k, shown[k]) for k in changes],
        "centers": series(centers),
    }


def _crowd(frames: Sequence[Crowd], label: str, radius: float, corner: Array) -> Document:
    def column(name: str) -> list[Array]:
        return [getattr(frame, name) for frame in frames]

    has_velocities = len(frames[-1].velocities) == len(frames[-1].positions)
    limiting = [frame.binding - frame.positions for frame in frames] if has_velocities else [()]
    return {
        "label": label,
        "radius": radius,
        "count": max(map(len, column("positions"))),
        "positions": _points(column("positions"), corner),
        "readings": _points(column("readings"), corner),
        "goals": _points(column("goals"), corner),
        "velocities": series(column("velocities"), _OF_SPEEDS),
        "corrections": series(column("corrections"), _OF_SPEEDS),
        "toBinding": series(limiting),
        "headings": series(column("headings"), _COARSE // 4),
        "lost": series(column("lost"), 1),
        "collided": series(column("collided"), 1),
        "heat": series([heat / (heat + 1.5) for heat in column("heat")], _COARSE),
        "heatShape": frames[0].heat.shape,
    }


def _figures(values: Any) -> list[float | None]:
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in values]


def _target(scenario: Scenario, times: list[float]) -> Document | None:
    moves = scenario.moving_target is not None
    shape = grids.shape_for(scenario.domain.frame, max(scenario.size) / _TARGET_CELLS[not moves], low=2)
    frames: list[Any] = [scenario.target_on(shape, t) for t in (times if moves else [0.0])]
    if frames[0] is None:
        return None
    return {
        "shape": shape,
        "moves": moves,
        "values": series([np.sqrt(each / each.max()) for each in frames], _COARSE // 4),
    }


def _flow(flow: Flow, times: list[float]) -> Document | None:
    if not flow:
        return None
    shape = grids.shape_for(flow.frame, max(flow.frame.size) / _ARROWS, low=1)
    points = grids.centers(flow.frame, shape)
    arrows = [flow.mean_over(points, t, 0.0).T / (flow.bounds.speed or 1.0) for t in times]
    return {"shape": shape, "values": series(arrows, _COARSE)}


def _correction(scene: Scene) -> float:
    """Return the root mean square over all agents, or NaN if they show as a heat map."""
    corrections = np.vstack([crowd.corrections for crowd in scene.crowds]).astype(float)
    return float(np.sqrt(2 * np.nanmean(corrections**2))) if np.isfinite(corrections).any() else np.nan


def packed(run: Run) -> Document:
    scenes = run.scenes
    first = scenes[0]
    scenario = first.scenario
    corner = scenario.domain.corners[0]
    times = [scene.time for scene in scenes]
    sizes = [group.size for group in scenario.groups]
    goal = tuple(filter(None, [scenario.goal_shape]))
    crowds = zip(*(scene.crowds for scene in scenes), strict=True)
    return {
        "title": run.title,
        "steps": run.steps,
        "corner": corner.tolist(),
        "size": scenario.domain.size,
        "periodic": scenario.domain.periodic,
        "maxSpeed": scenario.motion("agents")[1],
        "margin": _figures([first.safety_margin])[0],
        "times": times,
        "measureName": first.measure_name,
        "measure": _figures(scene.measure for scene in scenes),
        "correction": _figures(map(_correction, scenes)),
        "riskBound": _figures(scene.risk_bound for scene in scenes),
        "flagged": _figures(scene.flagged_steps for scene in scenes),
        "lost": _figures(np.dot([each.fraction_lost for each in scene.crowds], sizes) for scene in scenes),
        "collided": _figures(scene.crowds[0].fraction_collided * sizes[0] for scene in scenes),
        "inside": _figures(
            np.average([each.fraction_inside for each in scene.crowds], 0, sizes) for scene in scenes
        ),
        "hazards": _shapes(scenes, [scene.hazards for scene in scenes]),
        "goals": _shapes(scenes, [goal + tuple(scene.shapes) for scene in scenes]),
        "points": _points([scene.points for scene in scenes], corner),
        "target": _target(scenario, times),
        "flow": _flow(run.flow or scenario.water, times),
        "crowds": [
            _crowd(frames, group.label, group.radius, corner)
            for frames, group in zip(crowds, scenario.groups, strict=True)
        ],
    }
