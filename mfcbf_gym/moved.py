"""Modules that have moved still import under the paths that they were released with."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"mfcbf_gym.{old}": f"mfcbf_gym.{new}"
    for old, new in {
        "agents.drove": "agents.shepherding.flock_route",
        "agents.each": "agents.learning.per_agent",
        "agents.feedback_coverage": "agents.coverage.feedback",
        "agents.feedback_shepherd": "agents.shepherding.feedback",
        "agents.floor_coverage": "agents.coverage.on_site",
        "agents.ground": "planning.roadmap",
        "agents.layers": "agents.learning.layers",
        "agents.navigator": "agents.navigation",
        "agents.nominal_shepherd": "agents.shepherding.nominal",
        "agents.pace": "agents.scales",
        "agents.parcels": "agents.shepherding.clusters",
        "agents.posts": "agents.shepherding.target_points",
        "agents.sheepdog": "agents.shepherding.sheepdog",
        "agents.strombom": "agents.shepherding.strombom",
        "agents.trained": "agents.learning.trained",
        "agents.training.ledger": "agents.training.log",
        "agents.training.taught": "agents.training.distillation",
        "envs.coverage": "envs",
        "envs.engine": "envs.step",
        "envs.forms": "envs.action_modes",
        "envs.readings": "envs.audit",
        "envs.shepherding": "envs",
        "envs.world": "swarm.world",
        "experiments.arms": "experiments.candidates",
        "geometry.pieces": "geometry.obstacles",
        "safety.assembly": "safety.overlap.tabulation",
        "safety.certificate": "safety.overlap.certificate",
        "safety.disk_lookup": "safety.overlap.disk_lookup",
        "safety.general": "safety.overlap.any_barriers",
        "safety.halfspace": "safety.solvers.halfspace",
        "safety.hazards": "geometry.shapes",
        "safety.indirect": "safety.overlap.through_leaders",
        "safety.potential": "safety.overlap.potential",
        "safety.region": "geometry.region",
        "safety.restraint": "safety.flock_filter",
        "safety.risk.account": "safety.risk.bound",
        "safety.risk.budget": "safety.risk.points",
        "safety.risk.build": "safety.risk.method",
        "safety.risk.choice": "safety.risk.projection",
        "safety.risk.crowd": "safety.risk.robots",
        "safety.risk.detours": "safety.deadlock.boundary_following",
        "safety.risk.filter": "safety.standalone.filters",
        "safety.risk.precedence": "safety.deadlock.priorities",
        "safety.risk.rows": "safety.risk.constraints",
        "safety.risk.terms": "safety.risk.constraints",
        "safety.sampled": "safety.overlap.sampled",
        "safety.shield": "safety.overlap.conditions",
        "safety.spline_lookup": "safety.overlap.spline_lookup",
        "safety.tables": "safety.overlap.tables",
        "scenario.tasks": "scenario",
        "swarm.checks": "checks",
        "swarm.compiled": "compiled",
        "swarm.contacts": "swarm.interaction.contacts",
        "swarm.domain": "geometry.domain",
        "swarm.double_integrator": "swarm.dynamics.double_integrator",
        "swarm.drift": "swarm.interaction.drift",
        "swarm.flock": "swarm.interaction.flock",
        "swarm.fokker_planck": "swarm.dynamics.fokker_planck",
        "swarm.grids": "geometry.grids",
        "swarm.limits": "swarm.dynamics.limits",
        "swarm.navigation": "planning.fast_sweeping",
        "swarm.neighbours": "swarm.interaction.neighbours",
        "swarm.own_dynamics": "swarm.dynamics.own",
        "swarm.pairs": "swarm.interaction.pairs",
        "swarm.robots": "swarm.dynamics.robots",
        "swarm.unicycle": "swarm.dynamics.unicycle",
        "wrappers.families": "wrappers.env_filter",
        "wrappers.guard": "wrappers.env_filter",
    }.items()
}


class Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
