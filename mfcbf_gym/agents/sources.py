"""Where an agent comes from."""

import re
from typing import Literal

from mfcbf_gym import user_code
from mfcbf_gym.text import expanded

NAMES = {
    "nominal": "the paper's controller",
    "random": "uniform random actions",
    "adversary": "rushes the nearest hazard; bodies that have none rush each other",
    "feedback": "our best analytic law",
    "local-feedback": "our best analytic law that uses only each agent's own view",
    "strombom": "the collect-and-drive shepherd of Strömbom and others (2014)",
    "ppo-filtered": "PPO trained with the filter",
    "ppo-local": "PPO trained with the filter, on each agent's own view alone",
    "ppo-unfiltered": "PPO trained without it (Field and Density tasks)",
    "ppo-taught": "PPO distilled from the filter, to do without it (coverage's Field tasks; navigation)",
    "ppo-lagrangian": "PPO that met a limit on its cost, with no filter (coverage's Field tasks)",
}
Kind = Literal["name", "folder", "zip", "file", "module"]


def kind_of(source: str) -> Kind | None:
    """Return what a text names, or None if it names nothing that exists."""
    if source in NAMES:
        return "name"
    path = expanded(source)
    file = source.rpartition(":")[0]
    if source and path.is_dir():
        return "folder"
    if path.suffix.lower() == ".zip" and path.is_file():
        return "zip"
    if file.endswith(".py") and expanded(file).is_file():
        return "file"
    return "module" if re.fullmatch(r"[\w.]+:[\w.]+", source) and not file.endswith(".py") else None


def absolute(source: str) -> str:
    """Return the source as another process, in another folder, finds it."""
    if kind_of(source) == "file":
        return user_code.absolute(source)
    return str(expanded(source).resolve()) if kind_of(source) in ("folder", "zip") else source
