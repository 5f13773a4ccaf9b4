"""Modules that have moved still import under the paths that they were released with."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"mfcbf_gym.{old}": f"mfcbf_gym.{new}"
    for old, new in {
        "safety.hazards": "geometry.shapes",
        "safety.region": "geometry.region",
        "swarm.checks": "checks",
        "swarm.compiled": "compiled",
        "swarm.domain": "geometry.domain",
        "swarm.grids": "geometry.grids",
    }.items()
}


class Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
