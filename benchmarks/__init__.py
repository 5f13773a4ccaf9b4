"""Measurements behind the manual's figures. `python -m benchmarks` prints those of speed and memory."""
