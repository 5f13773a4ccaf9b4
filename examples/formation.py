"""A task of your own: the swarm passes a row of hazards, and forms a ring.

mfcbf-gym render --task examples/formation.py:Formation --out formation.mp4
"""

from typing import ClassVar

import numpy as np

from mfcbf_gym.safety import Disk
from mfcbf_gym.tasks import State, Task


class Formation(Task):
    radius: float = 1.5  # a parameter: --set radius=1
    defaults: ClassVar = {
        "version": 2,
        "size": (10, 6),
        "max_speed": 1.0,
        "diffusion": 0.001,
        "horizon": 20,
        "n_agents": 200,
        "start": Disk((-3.5, 0), 1.2),
        "hazards": [(-0.8, -1.7, 0.5), (-0.8, 0, 0.5), (-0.8, 1.7, 0.5)],
    }

    def start(self, rng: np.random.Generator) -> None:
        """The ring lies somewhere in the right half, with a place for each agent."""
        self.center = self.scenario.domain.center + rng.uniform((0.2, -0.1), (0.3, 0.1)) * self.scenario.size
        self.places, self.outline = self.ring(self.scenario.n_agents), self.ring(36)

    def ring(self, count: int) -> np.ndarray:
        angles = np.linspace(-np.pi, np.pi, count, endpoint=False)
        return self.center + self.radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def measure(self, state: State) -> dict[str, float]:
        x, y = (state.positions - self.center).T
        gaps = np.abs(np.sqrt(x * x + y * y) - self.radius)
        near = gaps < 0.2 * self.radius
        sectors = np.bincount((np.arctan2(y[near], x[near]) * 6 / np.pi + 6).astype(int) % 12, minlength=12)
        return {"gap": gaps.mean(), "formed": np.minimum(sectors / len(gaps), 1 / 12).sum()}

    def reward(self, state: State, measures: dict[str, float]) -> float:
        return (measures["formed"] + 1 - measures["gap"] / max(self.scenario.size)) / 2

    def observe(self, state: State) -> dict[str, np.ndarray]:
        return {"ring": self.outline}

    def nominal(self, state: State) -> np.ndarray:
        """Each agent heads straight for its place, and leaves the hazards to the filter."""
        return 2 * (self.places - state.positions)
