"""A scenario as plain data, for run folders, results and rollouts to store whole as JSON."""

import base64
import dataclasses
import zlib
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.geometry.shapes import MOST_MASK_SIDE, Disk, Hazard, Mask, Polygon
from mfcbf_gym.scenario.filtering import FilterSettings
from mfcbf_gym.scenario.tasks import TASKS, Scenario

SHAPES: dict[str, Any] = {"disk": Disk, "polygon": Polygon, "mask": Mask}


def encode(value: Any) -> Any:
    """Turn a scenario, or any part of one, into lists, dicts, numbers and strings."""
    if isinstance(value, Scenario):
        return {"task": value.task} | {name: encode(each) for name, each in value._settings().items()}
    if isinstance(value, FilterSettings):
        return {name: encode(each) for name, each in value.given().items()}
    if isinstance(value, Hazard):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return {"shape": type(value).__name__.lower()} | {
            name: encode(getattr(value, name)) for name in names
        }
    if isinstance(value, np.ndarray):
        bits = base64.b64encode(zlib.compress(np.packbits(value).tobytes())).decode()
        return {"rows": value.shape[0], "columns": value.shape[1], "bits": bits}
    return [encode(each) for each in value] if isinstance(value, tuple) else value


def decode_shape(document: dict[str, Any]) -> Hazard:
    fields = {name: value for name, value in document.items() if name != "shape"}
    if packed := fields.get("pixels"):
        bits = zlib.decompressobj().decompress(base64.b64decode(packed["bits"]), MOST_MASK_SIDE**2)
        flat = np.unpackbits(np.frombuffer(bits, np.uint8))
        fields["pixels"] = flat[: packed["rows"] * packed["columns"]].reshape(packed["rows"], -1)
    return SHAPES[checks.choice("shape", document["shape"], SHAPES)](**fields)


def decode(document: dict[str, Any]) -> Scenario:
    settings = dict(document)
    for name, value in document.items():
        if name.endswith(("start", "map", "goal")) and value is not None:
            settings[name] = decode_shape(value)
        elif name == "hazards" and value is not None:
            settings[name] = [decode_shape(each) for each in value]
    return TASKS[checks.choice("task", settings.pop("task"), TASKS)](**settings)


def check_version(kind: str, document: Any, current: int) -> None:
    """Refuse stored data that a later release wrote, or that has no version."""
    if not isinstance(document, dict) or "version" not in document:
        raise ValueError(f"{kind} has no version; this release writes version = {current}")
    if checks.count("version", document["version"]) > current:
        raise ValueError(
            f"{kind} has format version {document['version']}, newer than {current}; upgrade mfcbf-gym"
        )
