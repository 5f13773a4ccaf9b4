"""The physics: particles, their noise and interaction, and the Fokker-Planck step."""

from mfcbf_gym.geometry.domain import Domain

__all__ = ["Domain"]
