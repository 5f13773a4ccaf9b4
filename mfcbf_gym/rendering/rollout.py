"""Rollouts as NPZ files: the scenes of one or more runs side by side. docs/rendering.md gives the format."""

import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_gym import migrations
from mfcbf_gym.checks import Document
from mfcbf_gym.rendering.scene import Crowd, Scene
from mfcbf_gym.scenario import Scenario, documents, files

VERSION = 3
_FIGURES = "time", "barrier", "risk_bound", "measure", "flagged_steps"


def _stored(scenario: Scenario, crowd: int) -> list[str]:
    """Of the fields that have a default, `readings` needs imperfect sensing, and most others robots."""
    has = dict.fromkeys(Crowd._field_defaults, scenario.has_robots and crowd == 0)
    has |= {"readings": scenario.sensing.imperfect, "velocities": True, "binding": True}
    return [name for name in Crowd._fields if has.get(name, True)]


def _pack(scenes: Sequence[Scene]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return one run's scenes as a JSON header, and as arrays with a row for each frame.

    Only `points` holds all frames' rows end to end, and `points_ends` splits them.
    """
    first = scenes[0]
    arrays = {key: np.array([getattr(scene, key) for scene in scenes]) for key in _FIGURES}
    for k in range(len(first.crowds)):
        for name in _stored(first.scenario, k):
            arrays[f"{name}_{k}"] = np.array([getattr(scene.crowds[k], name) for scene in scenes])
    header = {"scenario": documents.encode(first.scenario), "hazards": documents.encode(first.hazards)}
    header["measure"] = first.measure_name
    header["safety_margin"] = None if np.isnan(first.safety_margin) else first.safety_margin
    if any(scene.shapes or len(scene.points) for scene in scenes):  # a user's task draws them
        drawings = list(dict.fromkeys(scene.shapes for scene in scenes))
        header["drawings"] = documents.encode(drawings)
        arrays["drawing"] = np.array([drawings.index(scene.shapes) for scene in scenes])
        arrays["points"] = np.vstack([scene.points for scene in scenes])
        arrays["points_ends"] = np.cumsum([len(scene.points) for scene in scenes])
    return header, arrays


def _unpack(header: Document, arrays: Mapping[str, Any]) -> list[Scene]:
    scenario = documents.decode(header["scenario"])
    hazards = tuple(map(documents.decode_shape, header["hazards"]))
    columns = [
        {name: arrays[f"{name}_{k}"] for name in _stored(scenario, k)} for k in range(len(scenario.groups))
    ]
    drawn: list[Any] = [()] * len(arrays["time"])
    if "drawings" in header:
        drawings = [tuple(map(documents.decode_shape, shapes)) for shapes in header["drawings"]]
        points = np.split(arrays["points"], arrays["points_ends"][:-1])
        drawn = [(drawings[k], each) for k, each in zip(arrays["drawing"], points, strict=True)]
    scenes = []
    margin = np.nan if header["safety_margin"] is None else header["safety_margin"]
    for k, figures in enumerate(np.transpose([arrays[key] for key in _FIGURES]).tolist()):
        crowds = tuple(Crowd(**{name: each[k] for name, each in crowd.items()}) for crowd in columns)
        fields = dict(zip(_FIGURES, figures, strict=True)) | dict(
            zip(("shapes", "points"), drawn[k], strict=False)
        )
        fields |= {"measure_name": header["measure"], "safety_margin": margin}
        scenes.append(Scene(scenario, hazards, crowds=crowds, **fields))
    return scenes


def save(path: Any, titles: Sequence[str], frames: Sequence[Sequence[Scene]]) -> None:
    """Write frames, each a scene for every title, to a path or to an open binary file."""
    runs = []
    stored: dict[str, Any] = {}
    for k, title in enumerate(titles):
        header, arrays = _pack([frame[k] for frame in frames])
        runs.append(header | {"title": title})
        stored |= {f"run{k}/{name}": array for name, array in arrays.items()}
    stored["header"] = np.frombuffer(json.dumps({"version": VERSION, "runs": runs}).encode(), np.uint8)
    if isinstance(path, Path):
        with files.replacing(path) as partial, partial.open("wb") as file:
            np.savez_compressed(file, **stored)
    else:
        np.savez_compressed(path, **stored)


def load(path: Any) -> tuple[list[str], list[tuple[Scene, ...]]]:
    """Return the titles and the frames that `save` wrote."""
    with files.damage_in(path, "is not a whole rollout from mfcbf-gym render --save"):
        arrays = files.read_arrays(path if isinstance(path, io.BytesIO) else Path(path))
        header = json.loads(arrays["header"].tobytes())
        documents.check_version(f"the rollout {path}", header, VERSION)
        header, arrays = migrations.rollout(header, arrays)
        runs = [
            _unpack(run, {name.removeprefix(f"run{k}/"): array for name, array in arrays.items()})
            for k, run in enumerate(header["runs"])
        ]
        return [run["title"] for run in header["runs"]], list(zip(*runs, strict=True))
