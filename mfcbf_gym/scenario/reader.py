"""Read a scenario from TOML. A file is data alone: nothing in it is ever run."""

import codecs
import os
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_gym import checks
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry.shapes import MOST_MASK_SIDE, Hazard, Point
from mfcbf_gym.scenario.documents import SHAPES, check_version
from mfcbf_gym.scenario.tasks import TASKS, Scenario

VERSION = 1
SHIPPED = Path(__file__).parent / "shipped"
MOST_FILE_BYTES = 1_000_000
MOST_MASK_BYTES = 20_000_000
MOST_MASKS = 16

# Each table's keys, and the settings that they stand for.
_SHARED = {
    "domain": {"size": "size", "boundary": "boundary"},
    "time": {"horizon": "horizon", "dt": "dt", "decision_interval": "decision_interval"},
    "grids": {"observation": "observation_grid", "action": "action_grid", "density": "density_grid"},
    "random_hazards": {"count": "n_hazards"}
    | {key: f"hazard_{key}" for key in ("radius", "distance", "gap", "speed")},
}
_TABLES = {
    "coverage": _SHARED
    | {
        "agents": {"count": "n_agents", "diffusion": "diffusion", "max_speed": "max_speed", "start": "start"},
    },
    "shepherding": _SHARED
    | {
        "leaders": {"count": "n_leaders", "max_speed": "max_speed", "start": "leader_start"},
        "followers": {"count": "n_followers", "diffusion": "diffusion", "start": "follower_start"},
        "goal": {"center": "goal_center", "radius": "goal_radius"},
        "repulsion": {"strength": "repulsion_strength", "length": "repulsion_length"},
    },
}
_SHAPE_KEYS = {  # required, optional
    "disk": (("center", "radius"), ("velocity",)),
    "polygon": (("vertices",), ("velocity",)),
    "mask": (("path",), ("center", "size", "velocity")),
}


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Read a TOML file, or a shipped scenario by its name. docs/scenarios.md gives the format."""
    path = Path(source).expanduser()
    if not path.is_file():
        if str(source) not in shipped_scenarios():
            raise FileNotFoundError(
                f"no scenario file {path}; the shipped ones are {', '.join(shipped_scenarios())}"
            )
        path = shipped_scenarios()[str(source)]
    try:
        return _build(_parse(path), path.parent)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MOST_FILE_BYTES:
        raise ValueError(f"a scenario file may have at most {MOST_FILE_BYTES:,} bytes")
    text = re.sub(r"\r\n?", "\n", _decode(path.read_bytes()))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its arrays or tables are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = (
            text.split("\n")[int(place[1]) - 1].strip()[:80] if place else text.rstrip().split("\n")[-1][:80]
        )
        comma = "; write a decimal point, not a decimal comma" if re.search(r"=\s*-?\d+,\d", line) else ""
        raise ValueError(f"{error}: {line!r}{comma}") from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:  # TOML starts with an ASCII character, so a zero beside it can only be UTF-16
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8") from None


def _build(document: dict[str, Any], folder: Path) -> Scenario:
    if "version" in document:  # a newer file's keys are no mistake
        check_version("the file", document, VERSION)
    loose = ["version", "task", "description", "start_clearance", "hazards", "filter"]
    checks.known("key", document, [*loose, *_TABLES["coverage"] | _TABLES["shepherding"]])
    check_version("the file", document, VERSION)
    task = checks.choice("task", document.get("task"), TASKS)
    checks.known(f"{task} key", document, [*loose, *_TABLES[task]])
    settings: dict[str, Any] = {
        key: document[key] for key in ("start_clearance", "filter") if key in document
    }
    places: dict[str, str] = {}
    for table, keys in _TABLES[task].items():
        entries = _table(table, document.get(table, {}))
        checks.known(f"[{table}] key", entries, keys)
        settings |= {keys[key]: value for key, value in entries.items()}
        places |= {keys[key]: f"{table}.{key}" for key in entries}
    size = checks.pair("domain.size", settings.get("size", Scenario.size), above=0.0)
    for name in [name for name in settings if name.endswith("start")]:
        everywhere = settings[name] == "everywhere"
        settings[name] = None if everywhere else _shape(places[name], settings[name], folder, size)
    if "hazards" in document:
        listed = document["hazards"]
        if not isinstance(listed, list) or "random_hazards" in document:
            raise ValueError("give each hazard a [[hazards]] table of its own, or else give [random_hazards]")
        masks = sum("path" in each for each in listed if isinstance(each, dict))
        checks.count("the number of masks", masks, low=0, high=MOST_MASKS)
        settings["hazards"] = [_shape(f"hazards[{k}]", each, folder, size) for k, each in enumerate(listed)]
    try:
        return TASKS[task](**settings)
    except ValueError as error:  # name the setting as the file does
        raise ValueError(re.sub(r"^\w+", lambda word: places.get(word[0], word[0]), str(error))) from None


def _table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a table, got {value!r:.60}")
    return value


def _shape(name: str, value: Any, folder: Path, size: Point) -> Hazard:
    fields = dict(_table(name, value))
    try:
        checks.known("key", fields, ["shape", "center", "radius", "vertices", "path", "size", "velocity"])
        kind = checks.choice("shape", fields.pop("shape", None), SHAPES)
        required, optional = _SHAPE_KEYS[kind]
        checks.known(f"{kind} key", fields, required + optional)
        if missing := [key for key in required if key not in fields]:
            raise ValueError(f"a {kind} needs {missing[0]}")
        if kind == "mask":
            fields = {"size": size, "pixels": _read_mask(folder, fields.pop("path"))} | fields
        return SHAPES[kind](**fields)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _read_mask(folder: Path, name: Any) -> Array:
    """Dark pixels are hazards; light and transparent ones are free."""
    from PIL import Image

    path = folder / name.replace("\\", "/") if isinstance(name, str) else None
    if path is None or not path.is_file():
        raise ValueError(f"path {name!r} names no file; it is relative to {folder}")
    too_large = ValueError(
        f"path {name!r}: a mask may have {MOST_MASK_SIDE} pixels a side and {MOST_MASK_BYTES:,} bytes"
    )
    if path.stat().st_size > MOST_MASK_BYTES:
        raise too_large
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=["PNG"]) as image:
            if max(image.size) > MOST_MASK_SIDE:
                raise too_large
            if image.mode.startswith("I"):  # 16-bit grey, which Pillow would clip rather than scale
                return np.asarray(image) < 2**15
            grey, opacity = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), -1, 0)
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, SyntaxError):
        raise ValueError(f"path {name!r} is not a readable PNG") from None
    return (grey < 128) & (opacity >= 128)
