"""Train policies with Stable-Baselines3, with the filter on or off. Only `train` needs the rl extra."""

import os

from mfcbf_gym import checks
from mfcbf_gym.agents.training.settings import TrainSettings

__all__ = ["TrainSettings", "train"]


def train(
    settings: TrainSettings, folder: str | os.PathLike[str], *, resume: bool = False, progress: bool = True
) -> None:
    """Train into a new run folder, or with `resume` continue the one that holds these settings."""
    checks.extra("rl", "stable_baselines3")
    from mfcbf_gym.agents.training.loop import Trainer

    Trainer(settings, folder, resume=resume).run(progress=progress)
