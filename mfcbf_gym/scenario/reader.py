"""Read a scenario from TOML. A file is data alone: nothing in it is ever run."""

import os
import re
import tomllib
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Array, Document, Settings
from mfcbf_gym.geometry import forecasts, maps, movingai
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.pictures import read_picture
from mfcbf_gym.geometry.shapes import Hazard
from mfcbf_gym.scenario.defaults import VERSION
from mfcbf_gym.scenario.documents import KINDS, SHAPES, check_version, kind_of
from mfcbf_gym.scenario.keywords import DEFAULT
from mfcbf_gym.scenario.navigation import NavigationScenario
from mfcbf_gym.scenario.settings import Scenario
from mfcbf_gym.scenario.user_task import UserScenario
from mfcbf_gym.swarm.dynamics.catalogue import DYNAMICS

SHIPPED = Path(__file__).parent / "shipped"
_SUITES = Path(__file__).parents[1] / "experiments" / "suites"
MOST_MASK_SIDE = 2048
MOST_MASK_BYTES = 20_000_000
MOST_MASKS = 16
MOST_DOTS = 16  # in one key, since tomllib's memory grows with their square
_DOTTED = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MOST_DOTS + 1}}}"""
)
_LIGHT = 0.805  # of white, in every channel: just above the grey that ROS maps use for the unknown

_SHAPE_KEYS = {  # required, optional
    "disk": (("center", "radius"), ("velocity",)),
    "polygon": (("vertices",), ("velocity",)),
    "mask": (("path",), ("center", "size", "velocity")),
    "geojson": (("path",), ()),
}


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Read a TOML or .scen file, a shipped scenario by name, or a suite's task, as in v2/lifelong."""
    return read_scenario(source, None)


def read_scenario(source: str | os.PathLike[str], unknown: str | None) -> Scenario:
    """`unknown` takes the place of the file's, before the starts are checked against the map."""
    path = text.expanded(source)
    if not path.is_file():
        named = shipped_scenarios() | {
            f"{each.parent.name}/{each.stem}": each for each in sorted(_SUITES.glob("*/*.toml"))
        }
        if (name := path.as_posix()) not in named:
            raise FileNotFoundError(f"no scenario file {path}; the shipped ones are {', '.join(named)}")
        path = named[name]
    try:
        if path.suffix.lower() == ".scen":
            return _of_trips(path)
        document = _parse(path)
        if unknown is not None and isinstance(document.get("domain"), dict):
            document["domain"]["unknown"] = unknown
        return _build(document, path.parent)
    except (ValueError, FileNotFoundError) as error:
        raise ValueError(f"{path}: {error}") from None


def _of_trips(path: Path) -> Scenario:
    """Read a MovingAI .scen file. Its map lies at the path that it gives, or else beside it."""
    name, size, trips = movingai.read_trips(path)
    beside = PureWindowsPath(name).name
    file = maps.read_map_file(
        text.file_beside(path.parent, "map", name if (path.parent / name).is_file() else beside)
    )
    if file.size != size:
        raise ValueError(
            f"it is for {size[0]} × {size[1]} cells, but {beside} has {file.size[0]:g} × {file.size[1]:g}"
        )
    return NavigationScenario(map=file, trips=trips, max_speed=1.0)


def _parse(path: Path) -> Document:
    if path.suffix.lower() in maps.SUFFIXES + maps.PICTURES:
        raise ValueError(
            "this is a map; `mfcbf-gym check` on its YAML or .map file prints a scenario to start from"
        )
    content = text.with_slashes(text.read_text(path), "path|map|target|flow")
    if _DOTTED.search(content):
        raise ValueError(f"a key may have at most {MOST_DOTS} dots")
    try:
        try:
            return tomllib.loads(content)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text.with_plain_spaces(content))
    except RecursionError:
        raise ValueError("its arrays or tables are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = (content.split("\n")[int(place[1]) - 1] if place else content.strip().split("\n")[-1]).strip()[
            :80
        ]
        comma = "; write a decimal point, not a decimal comma" if re.search(r"=\s*-?\d+,\d", line) else ""
        raise ValueError(f"{error}: {line!r}{comma}") from None


def _keys_of(kind: type[Scenario]) -> list[str]:
    """Return those that a file may have at its top level."""
    loose = [name for name in kind.loose if name != "parameters" or kind is UserScenario]
    return ["task", "description", *loose, *(table.in_file for table in kind.tables())]


def _build(document: Settings, folder: Path) -> Scenario:
    if "version" in document:  # a newer file's keys are no mistake
        check_version("the file", document, VERSION)
    checks.known(
        "key",
        document,
        dict.fromkeys(key for kind in (*KINDS.values(), UserScenario) for key in _keys_of(kind)),
    )
    check_version("the file", document, VERSION)
    kind, named = kind_of(document.get("task"))
    checks.known(f"{document['task']} key", document, _keys_of(kind))
    settings = {name: document[name] for name in kind.loose if name in document}
    places: dict[str, str] = {}  # each setting's name in the file
    for table in kind.tables():
        name = table.in_file
        entries = _table(name, document.get(name, {}))
        if name == "goal" and "shape" in entries:
            continue
        settings.pop(name, None)
        keywords = {key.removeprefix(f"{name}_"): keyword for key, keyword in table.keywords.items()}
        if name == "flock" and name in document:
            entries = {"spacing": DEFAULT} | entries  # an empty table asks for a flock too
        checks.known(f"[{name}] key", entries, keywords)
        settings |= {keywords[key]: value for key, value in entries.items()}
        places |= {keyword: f"{name}.{key}" for key, keyword in keywords.items()}
    if "hazards" in document:
        if not isinstance(document["hazards"], list) or "random_hazards" in document:
            raise ValueError("give each hazard a [[hazards]] table of its own, or else give [random_hazards]")
        masks = sum("path" in each for each in document["hazards"] if isinstance(each, dict))
        checks.count("the number of masks", masks, low=0, high=MOST_MASKS)
    elif "random_hazards" in document and document["version"] > 1 and "n_hazards" not in settings:
        raise ValueError("[random_hazards] needs a count")
    try:
        checks.choice("dynamics", settings.get("dynamics", DYNAMICS[0]), DYNAMICS)
        scenario = kind.from_keywords(_with_files(settings, folder), named)
    except ValueError as error:  # name the setting as the file does
        raise ValueError(re.sub(r"^\w+", lambda word: places.get(word[0], word[0]), str(error))) from None
    if scenario.hazards and not scenario.conventions.has_floor:
        try:
            scenario.check_reach()
        except ValueError as error:
            checks.warn(str(error))
    return scenario


def _with_files(settings: Settings, folder: Path) -> Settings:
    """Turn the tables of shapes into shapes, and read the map and the masks."""
    if forecasts.names_files(settings.get("flow")):
        settings["flow"] = forecasts.read_flow(settings["flow"], folder)
    if isinstance(settings.get("flow"), forecasts.Forecast):
        domain = settings["flow"].domain
    elif "map" in settings:
        if settings.keys() & {"size", "origin"}:
            raise ValueError("map gives the size and the origin; leave those out")
        file = maps.read_map_file(text.file_beside(folder, "map", settings["map"]))
        size = np.multiply(file.size, checks.positive("map_resolution", settings.get("map_resolution", 1.0)))
        settings["map"] = file
        domain = Domain(size=tuple(size), origin=file.origin)
    else:
        domain = Domain(**{key: settings[key] for key in ("size", "origin") if key in settings})
    for name in [name for name in settings if name.endswith("start") or name == "goal"]:
        everywhere = settings[name] == "everywhere"
        settings[name] = None if everywhere else _shape(name, settings[name], folder, domain)
    if isinstance(settings.get("target"), str):
        settings["target"] = text.file_beside(folder, "target", settings["target"])
    for name in ("hazards", "target"):
        if isinstance(listed := settings.get(name), list) and (
            name == "hazards" or dict in map(type, listed)
        ):
            settings[name] = [_shape(f"{name}[{k}]", each, folder, domain) for k, each in enumerate(listed)]
    return settings


def _table(name: str, value: Any) -> Document:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a table, got {value!r:.60}")
    return value


def _shape(name: str, value: Any, folder: Path, domain: Domain) -> Hazard | Document:
    """The scenario reads GeoJSON itself, once it knows its site."""
    fields = dict(_table(name, value))
    try:
        checks.known("key", fields, ["shape", "center", "radius", "vertices", "path", "size", "velocity"])
        kind = checks.choice("shape", fields.pop("shape", None), _SHAPE_KEYS)
        required, optional = _SHAPE_KEYS[kind]
        checks.known(f"{kind} key", fields, required + optional)
        if missing := [key for key in required if key not in fields]:
            raise ValueError(f"a {kind} needs {missing[0]}")
        if kind == "geojson":
            return {"shape": kind, "path": text.file_beside(folder, "path", fields["path"])}
        if kind == "mask":
            pixels = _read_mask(text.file_beside(folder, "path", fields.pop("path")))
            fields = {"size": domain.size, "center": domain.center, "pixels": pixels} | fields
        return SHAPES[kind](**fields)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _read_mask(path: Path) -> Array:
    """Pixels that are nearly white, or mostly transparent, are free."""
    if path.stat().st_size > MOST_MASK_BYTES:
        raise ValueError(f"{path.name} is too large: a mask may have at most {MOST_MASK_BYTES:,} bytes")
    channels, white, opacity = read_picture(path, ["PNG"], MOST_MASK_SIDE)
    marked = (channels.min(axis=2) < _LIGHT * white) & (True if opacity is None else opacity >= 128)
    if unclear := int((marked & (channels.max(axis=2) > white / 2)).sum()):
        checks.warn(f"{path.name} has {unclear:,} grey or coloured pixels, which count as hazards")
    return marked
