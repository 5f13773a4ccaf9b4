"""How agents act on each other: neighbours, contacts, the leaders' repulsion and flocks."""

from mfcbf_gym.swarm.interaction.leader_repulsion import *  # noqa: F403  released under this path
