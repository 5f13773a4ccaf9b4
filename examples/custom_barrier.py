"""Write a barrier of your own, and hold it beside the one for the hazards."""

import gymnasium as gym
import numpy as np

from mfcbf_gym.safety import BarrierTerms
from mfcbf_gym.wrappers import SafetyFilterWrapper


class StayNearTheAxis:
    """H = mean cos y − 0.5. Its first variation is δH = cos y."""

    def evaluate(self, positions: np.ndarray, weights: np.ndarray, t: float) -> BarrierTerms:
        y = positions[:, 1]
        gradient = np.stack([np.zeros_like(y), -np.sin(y)], axis=1)
        return BarrierTerms(value=weights @ np.cos(y) - 0.5, gradient=gradient, laplacian=-np.cos(y))


env = SafetyFilterWrapper(gym.make("mfcbf/CoverageField-v0"), barriers=[StayNearTheAxis()], rate=1.0)
env.reset(seed=0)
truncated = False
while not truncated:
    *_, truncated, info = env.step(np.zeros(env.action_space.shape))

nearness = np.cos(env.unwrapped.positions[:, 1]).mean()
print(f"mean cos y: {nearness:.2f}; inside: {info['cost']:.1%}")
