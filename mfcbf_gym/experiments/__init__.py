"""Rollouts over seeds, their statistics and their reports. The commands are the interface to this package."""
