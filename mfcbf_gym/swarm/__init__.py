"""The physics: particles and robots, their noise and interaction, and the Fokker-Planck step."""

from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.swarm.dynamics.own import Dynamics

__all__ = ["Domain", "Dynamics"]
