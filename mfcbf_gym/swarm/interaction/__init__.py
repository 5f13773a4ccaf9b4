"""How agents act on each other: neighbours, contacts, the leaders' repulsion and flocks."""

from mfcbf_gym.swarm.interaction.leader_repulsion import (
    Repulsion,
    mesh_field,
    mesh_response,
    potential_spectrum,
    repulsion,
    tile_of,
    with_mirror_images,
)

__all__ = [
    "Repulsion",
    "mesh_field",
    "mesh_response",
    "potential_spectrum",
    "repulsion",
    "tile_of",
    "with_mirror_images",
]  # released under this path
