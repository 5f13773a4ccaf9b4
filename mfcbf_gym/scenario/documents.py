"""A scenario as plain data, for run folders, results and rollouts to store whole as JSON."""

import base64
import dataclasses
import enum
import os
import zlib
from typing import Any

import numpy as np

from mfcbf_gym import checks, migrations, user_code
from mfcbf_gym.checks import Document, Settings
from mfcbf_gym.geometry import forecasts
from mfcbf_gym.geometry.flow_tables import FlowTable
from mfcbf_gym.geometry.geojson import is_geojson
from mfcbf_gym.geometry.shapes import MOST_MASK_SIDE, Disk, Hazard, Mask, Polygon
from mfcbf_gym.geometry.targets import Weights
from mfcbf_gym.safety.base import Filter
from mfcbf_gym.safety.catalogue import options_of
from mfcbf_gym.scenario.coverage import CoverageScenario
from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.scenario.navigation import NavigationScenario
from mfcbf_gym.scenario.settings import Scenario
from mfcbf_gym.scenario.shepherding import ShepherdingScenario
from mfcbf_gym.scenario.user_task import TASK_NAME, UserScenario
from mfcbf_gym.swarm import Dynamics

SHAPES: dict[str, Any] = {"disk": Disk, "polygon": Polygon, "mask": Mask}
KINDS = {kind.task: kind for kind in (CoverageScenario, ShepherdingScenario, NavigationScenario)}


def kind_of(task: Any) -> tuple[type[Scenario], Settings]:
    """Return the class of a stored task's settings, and what it must be told. Nothing is imported."""
    if isinstance(task, str) and TASK_NAME.fullmatch(task):
        return UserScenario, {"task": task}
    return KINDS[checks.choice("task", task, KINDS)], {}


def encode(value: Any) -> Any:
    """Turn a scenario, or any part of one, into lists, dicts, numbers and strings."""
    if isinstance(value, Scenario):
        settings = {name: encode(each) for name, each in value.settings().items()}
        return {"task": value.task} | settings
    if isinstance(value, FilterSettings):
        return encode(value.given())
    if isinstance(value, dict) and isinstance(own := value.get("method"), Filter):
        parameters = {name: getattr(own, name) for name in options_of(type(own))}
        return encode(parameters | value | {"method": type(own)})
    if isinstance(value, Hazard):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        fields = {name: encode(getattr(value, name)) for name in names}
        return {"shape": next(name for name, kind in SHAPES.items() if isinstance(value, kind))} | fields
    if isinstance(value, Weights | FlowTable):
        return value.encoded()
    if isinstance(value, np.ndarray) and value.dtype == bool and value.ndim == 2:
        bits = base64.b64encode(zlib.compress(np.packbits(value).tobytes())).decode()
        return {"rows": value.shape[0], "columns": value.shape[1], "bits": bits}
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if isinstance(value, dict):
        return {name: encode(each) for name, each in value.items()}
    if isinstance(value, (tuple, list)):
        return [encode(each) for each in value]
    if isinstance(value, type):  # a user's task or filter
        return user_code.source_of(value)
    if isinstance(value, Dynamics):
        return encode(type(value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.value if isinstance(value, enum.Enum) else value


def decode_shape(document: Document) -> Hazard:
    fields = {name: value for name, value in document.items() if name != "shape"}
    if packed := fields.get("pixels"):
        unpacker = zlib.decompressobj()
        bits = unpacker.decompress(base64.b64decode(packed["bits"]), MOST_MASK_SIDE**2)
        if not unpacker.eof or len(bits) != -(-packed["rows"] * packed["columns"] // 8):
            raise ValueError("a mask's pixels are not whole")
        flat = np.unpackbits(np.frombuffer(bits, np.uint8))
        fields["pixels"] = flat[: packed["rows"] * packed["columns"]].reshape(packed["rows"], -1)
    return SHAPES[checks.choice("shape", document["shape"], SHAPES)](**fields)


def decode_shapes(settings: Settings) -> Settings:
    """Return the settings with each encoded shape as a shape."""

    def decoded(value: Any) -> Any:
        is_encoded = isinstance(value, dict) and "shape" in value and not is_geojson(value)
        return decode_shape(value) if is_encoded else value

    return {
        name: list(map(decoded, value))
        if name in ("hazards", "target") and isinstance(value, list)
        else decoded(value)
        for name, value in settings.items()
    }


def decode(document: Document) -> Scenario:
    settings = decode_shapes(migrations.scenario(document))
    kind, named = kind_of(settings.pop("task", None))
    if isinstance(settings.get("map"), str):
        raise ValueError("a stored scenario must hold its map's pixels, and not a path")
    if isinstance(settings.get("target"), str):
        raise ValueError("a stored scenario must hold its target's weights, and not a path")
    listed = [each for value in settings.values() for each in (value if isinstance(value, list) else [value])]
    if forecasts.names_files(settings.get("flow")) or any(map(is_geojson, listed)):
        raise ValueError("a stored scenario must hold its flow and its shapes, and not a path")
    return kind(**settings | named)


def check_version(kind: str, document: Any, current: int) -> None:
    """Refuse stored data that a later release wrote, or that has no version."""
    if not isinstance(document, dict) or "version" not in document:
        raise ValueError(f"{kind} has no version; this release writes version = {current}")
    if checks.count("version", document["version"]) > current:
        newer = f"format version {document['version']}, newer than {current}"
        raise ValueError(f"{kind} has {newer}; upgrade mfcbf-gym")
