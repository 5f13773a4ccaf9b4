"""Analytic controllers and trained policies. All of them follow Stable-Baselines3's `predict`."""

from mfcbf_gym.agents.base import Agent
from mfcbf_gym.agents.catalogue import make_agent
from mfcbf_gym.agents.per_agent import PerAgent

__all__ = ["Agent", "PerAgent", "make_agent"]
