"""Modules that have moved still import under the paths that they were released with."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"mfcbf_gym.{old}": f"mfcbf_gym.{new}"
    for old, new in {
        "envs.coverage": "envs",
        "envs.engine": "envs.step",
        "envs.shepherding": "envs",
        "envs.world": "swarm.world",
        "experiments.arms": "experiments.candidates",
        "safety.assembly": "safety.overlap.tabulation",
        "safety.certificate": "safety.overlap.certificate",
        "safety.disk_lookup": "safety.overlap.disk_lookup",
        "safety.general": "safety.overlap.any_barriers",
        "safety.halfspace": "safety.solvers.halfspace",
        "safety.hazards": "geometry.shapes",
        "safety.indirect": "safety.overlap.through_leaders",
        "safety.potential": "safety.overlap.potential",
        "safety.region": "geometry.region",
        "safety.risk.build": "safety.risk.method",
        "safety.risk.detours": "safety.deadlock.boundary_following",
        "safety.risk.precedence": "safety.deadlock.priorities",
        "safety.sampled": "safety.overlap.sampled",
        "safety.shield": "safety.overlap.conditions",
        "safety.spline_lookup": "safety.overlap.spline_lookup",
        "safety.tables": "safety.overlap.tables",
        "scenario.tasks": "scenario",
        "swarm.checks": "checks",
        "swarm.compiled": "compiled",
        "swarm.domain": "geometry.domain",
        "swarm.grids": "geometry.grids",
        "wrappers.families": "wrappers.env_filter",
        "wrappers.guard": "wrappers.env_filter",
    }.items()
}


class Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
