"""Trained policies as agents, and the layers of their networks. `training` makes them."""
