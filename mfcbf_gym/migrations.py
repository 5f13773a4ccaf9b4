"""Bring what earlier releases stored up to the present formats. Readers know only the present ones."""

from typing import Any

import numpy as np

from mfcbf_gym.checks import Document, Settings

# The settings of training that a run folder may lack, with the values that such a run had in effect.
_ADDED_SETTINGS: Settings = {
    "set": (),
    "correction_limit": None,
    "sharp": False,
    "method": None,
    "callback": None,
    "planner": False,
    "residual": False,
    "local": False,
    "imitation_steps": 0,
    "hyperparameters": (),
    "network_settings": (),
}


def scenario(document: Document) -> Document:
    """Walls did not mirror the leaders' repulsion in a stored scenario that does not say so."""
    if "repulsion_length" in document:
        return {"repulsion_mirrored": False} | document
    return document


def run(description: Document) -> Document:
    """Complete a run folder's settings.json. Before version 3, a policy padded a room as a torus."""
    settings = _ADDED_SETTINGS | description["settings"]
    settings.setdefault("network", "mlp" if settings["form"] == "agents" else "convolutional")
    joins_walls = description["scenario"].get("boundary") == "walls"
    return {"joins_walls": joins_walls} | description | {"settings": settings}


def risk_left(description: Document, risk: float, steps: int) -> Any:
    """Return what a run has not spent of its risk. One that did not record it spent it evenly."""
    unspent = risk * max(1 - steps / description["settings"]["steps"], 0)
    return description.get("risk_left", unspent)


def rollout(header: Document, arrays: dict[str, Any]) -> tuple[Document, dict[str, Any]]:
    """Before version 3, one had no velocities, binding, measure, flagged steps or safety margin."""
    if header["version"] < 2:
        arrays = _with_the_lost(arrays)
    if header["version"] > 2:
        return header, arrays
    added = {}
    for name, array in arrays.items():
        if "/corrections_" in name:
            for new in ("velocities", "binding"):
                added[name.replace("corrections", new)] = np.empty((len(array), 0, 2))
        elif name.endswith("/time"):
            added[name.replace("time", "measure")] = np.full(array.shape, np.nan)
            added[name.replace("time", "flagged_steps")] = np.zeros(array.shape)
    runs = [run | {"measure": "", "safety_margin": None} for run in header["runs"]]
    return header | {"runs": runs}, arrays | added


def _with_the_lost(arrays: dict[str, Any]) -> dict[str, Any]:
    """Version 1 knew who is inside, but not who was lost, and had no risk filter."""
    added = {}
    for name, array in arrays.items():
        if "/inside_" in name:
            added[name.replace("inside", "lost")] = array
        elif "/fraction_inside_" in name:
            added[name.replace("inside", "lost")] = np.full(array.shape, np.nan)
        elif name.endswith("/barrier"):
            added[name.replace("barrier", "risk_bound")] = np.full(array.shape, np.inf)
    return arrays | added


def lacks_a_checksum(episode: Document) -> bool:
    """Return whether a stored episode is of version 1, which had none."""
    return bool(episode["version"] == 1)


def checkpoint(state: Document) -> Document:
    """Complete a checkpoint's state. The first ones counted no touches, and no wall time."""
    return {"total_lost": 0, "total_collided": 0, "seconds": state["cpu_seconds"], "memories": {}} | state
