"""Shortest paths for any agent: on a roadmap of the floor, on a grid, and for a fleet in traffic."""
