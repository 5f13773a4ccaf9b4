"""Seed the global generators, which users' agents and tasks may draw from."""

import importlib.util
import random
import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np


class _SeedOnImport(MetaPathFinder):
    """torch takes seconds to import, so we wait for a user's code to do it, and seed it then."""

    seed = 0

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != "torch":
            return None
        sys.meta_path.remove(self)
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            sys.meta_path.insert(0, self)
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_seed(module: ModuleType) -> None:
                del spec.loader.exec_module
                execute(module)
                module.manual_seed(self.seed)

            spec.loader.exec_module = execute_and_seed
        return spec


_TORCH = _SeedOnImport()


def seed_globally(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    _TORCH.seed = seed % 2**64
    if sys.modules.get("torch"):
        sys.modules["torch"].manual_seed(_TORCH.seed)
    elif _TORCH not in sys.meta_path:
        sys.meta_path.insert(0, _TORCH)
