"""A run folder's format. All that we read back is JSON and plain arrays; nothing is unpickled.

settings.json     the format's version, the settings, the scenario, the packages' versions and the risk left
checkpoint.npz    weights, optimiser moments and a JSON state, replaced as one
"""

import dataclasses
import json
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import mfcbf_gym
from mfcbf_gym import checks, migrations
from mfcbf_gym.agents.training.settings import TrainSettings
from mfcbf_gym.checks import Array, Document, Settings
from mfcbf_gym.scenario import Scenario, documents, files

VERSION = 5
_PACKAGES = ("gymnasium", "numba", "numpy", "stable-baselines3", "torch")


def describe(settings: Settings, scenario: Scenario, joins_walls: bool) -> Document:
    packages = {name: metadata.version(name) for name in _PACKAGES} | {"mfcbf-gym": mfcbf_gym.__version__}
    described = {"version": VERSION, "settings": settings, "scenario": documents.encode(scenario)}
    return described | {"joins_walls": joins_walls, "packages": packages}


def read_run(folder: Path) -> tuple[Settings, Scenario]:
    """Return a run's complete settings and its scenario."""
    path = folder / "settings.json"
    if not path.is_file():
        raise ValueError(f"{folder} is not a run folder: it has no settings.json")
    description = files.read_json(path)
    documents.check_version(f"the run folder {folder}", description, VERSION)
    if not {"settings", "scenario"} <= description.keys():
        raise ValueError(f"{folder} is not a run folder: its settings.json is not a training run's")
    with files.damage_in(path):
        stored = migrations.run(description)["settings"]
        settings = {field.name: stored[field.name] for field in dataclasses.fields(TrainSettings)}
        return vars(TrainSettings(**settings)), documents.decode(description["scenario"])


def of_seed(parent: Path, seed: int) -> Path:
    """Return the run folder of one of several training seeds."""
    return parent / f"seed-{seed}"


def runs_within(parent: Path) -> list[Path]:
    """Return the run folders that `of_seed` names, unless the parent is one itself."""
    if (parent / "settings.json").exists():
        return []
    return sorted(path.parent for path in parent.glob("seed-*/settings.json"))


def joins_walls(folder: Path) -> bool:
    """Whether the policy pads a room as a torus."""
    return bool(migrations.run(files.read_json(folder / "settings.json"))["joins_walls"])


def risk_left(folder: Path, risk: float, steps: int) -> float:
    """Return what a run that has taken so many steps has not spent."""
    description = files.read_json(folder / "settings.json")
    with files.damage_in(folder / "settings.json"):
        return checks.number("risk_left", migrations.risk_left(description, risk, steps))


def write_checkpoint(folder: Path, arrays: dict[str, Any], state: dict[str, Any]) -> None:
    with files.replacing(folder / "checkpoint.npz") as partial:
        np.savez_compressed(partial, state=np.frombuffer(json.dumps(state).encode(), np.uint8), **arrays)


def read_checkpoint(folder: Path) -> tuple[dict[str, Array], Document]:
    path = folder / "checkpoint.npz"
    if not path.is_file():
        raise ValueError(f"{folder} has no checkpoint yet")
    with files.damage_in(path):
        arrays = files.read_arrays(path)
        return arrays, json.loads(arrays.pop("state").tobytes())
