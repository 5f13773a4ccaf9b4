"""How agents act on each other: neighbours, contacts, the leaders' repulsion and flocks."""
