"""The paper's shepherd: leaders track the density that holds the followers at rest in the goal.

Followers rest at ρ̄_F when their drift is D·∇log ρ̄_F. Their drift is −∇(φ ∗ ρ_L), so the leaders'
reference ρ̄_L is minus log ρ̄_F deconvolved by φ. The law is u = −12·∇(ρ_L·log(ρ_L/ρ̄_L)).
"""

import functools
import math

import numpy as np

from mfcbf_gym.agents.gridded import GridAgent
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.scenario.shepherding import ShepherdingScenario
from mfcbf_gym.swarm.interaction import leader_repulsion

GAIN = 12.0
BANDWIDTH = 0.5
CONCENTRATION = 9.0  # k of the goal's von Mises profile
FLOOR = 0.04  # the share of the leaders' reference that is spread evenly
CELLS = 50
_LONGEST_HOLD = 0.5  # an action held for longer gets a gain lower in proportion, or the leaders overshoot


@functools.lru_cache(maxsize=8)
def leader_reference(domain: Domain, goal: tuple[float, float], length: float, shape: grids.Shape) -> Array:
    """Return ρ̄_L as each cell's mass."""
    frame = domain.frame
    offsets = domain.offset(grids.centers(frame, shape).T - goal).T
    if domain.periodic:
        x, y = offsets * 2 * math.pi / np.array(domain.size)[:, None]
        log_profile = (CONCENTRATION * (np.cos(x) + np.cos(y)) + np.cos(x - y)).reshape(shape)
        kx, ky = (2 * math.pi * np.fft.fftfreq(shape[k], domain.size[k] / shape[k]) for k in range(2))
        spectrum = leader_repulsion.potential_spectrum(kx[:, None] ** 2 + ky**2, length)
        reference = -np.fft.ifft2(np.fft.fft2(log_profile) / spectrum).real.ravel()
    else:
        reference = balanced(frame, length, offsets, np.hypot(*offsets) ** 3)
    reference -= reference.min()
    return ((1 - FLOOR) * reference / reference.sum() + FLOOR / reference.size).reshape(shape)


def balanced(frame: grids.Frame, length: float, offsets: Array, weights: Array) -> Array:
    """Tilt leaders' weights, at (2, n) offsets from the goal, until their pushes cancel there.

    A room has no Fourier modes to deconvolve, and no symmetry that puts the point of rest in the goal.
    """
    pushes = leader_repulsion.repulsion(frame, length, -offsets)
    tilt = np.zeros(2)
    for _ in range(50):  # Newton's method on the convex log-partition function
        tilted = weights * np.exp(tilt @ pushes - (tilt @ pushes).max())
        tilted /= tilted.sum()
        net = pushes @ tilted
        hessian = (pushes * tilted) @ pushes.T - np.outer(net, net) + 1e-6 * np.eye(2)
        tilt -= np.clip(np.linalg.solve(hessian, net), -1, 1)
    return tilted


class NominalShepherd(GridAgent):
    """It never looks at the followers or the hazards."""

    def __init__(self, env: SwarmEnv, seed: int | None = None) -> None:
        super().__init__(env, CELLS)
        scenario = self._scenario
        assert isinstance(scenario, ShepherdingScenario)
        reference = leader_reference(self._domain, scenario.focus, scenario.push.length, self._shape)
        self._log_reference = np.log(reference, dtype=np.float32)
        # From masses to the densities of a domain of the paper's area, where the gain was tuned.
        gain = GAIN * self._length**2 / max(self._form.step_time / _LONGEST_HOLD, self._time)
        self._scale = -gain * reference.size / Domain().area

    def _velocities(self, seen: Parts) -> Array:
        smooth = grids.smooth(self._frame, self._masses(seen, "leaders"), BANDWIDTH * self._length) + 1e-30
        field = grids.gradient(self._frame, smooth * (np.log(smooth) - self._log_reference))
        return self._scale * self._sampled(field, seen)
