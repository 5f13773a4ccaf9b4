"""Seed the global generators, which users' agents and tasks may draw from."""

import importlib.util
import random

import numpy as np


def seed_globally(seed: int) -> None:
    """Seed Python's, NumPy's, and torch's if it is installed. The user's code may import it at any time."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if importlib.util.find_spec("torch"):
        import torch

        torch.manual_seed(seed % 2**64)
