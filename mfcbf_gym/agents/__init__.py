"""Analytic controllers and trained policies. All of them follow Stable-Baselines3's `predict`."""

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.catalogue import make_agent

__all__ = ["Agent", "make_agent"]
