"""The physics: the domain, particles, their interaction, density estimates and the Fokker-Planck step."""

from mfcbf_gym.swarm.domain import Domain

__all__ = ["Domain"]
