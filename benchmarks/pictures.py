"""Draw the manual's pictures of episodes and sites."""

import sys

from benchmarks.tables import picture
from mfcbf_gym.cli import main

COMMANDS = {
    "check.png": "check office",
    "office.gif": "render --scenario office --filters default --set horizon=70 --speed 7 --fps 11 --size 720",
    "coverage.gif": "render --set horizon=30 --size 360",
    "robots.gif": "render --task navigation --speed 2.5 --fps 12 --size 340"
    " --set n_agents=100 dynamics=unicycle max_turn_rate=4 horizon=24",
    "slick.gif": "render --scenario slick --filters default --speed 5000 --fps 10 --size 720",
    "formation.gif": "render --task examples/formation.py:Formation --speed 3 --fps 10 --size 400",
    "paddock.gif": "render --scenario paddock --filters default --set horizon=540"
    " --speed 50 --fps 10 --size 560",
}

if __name__ == "__main__":
    sys.exit(max(main([*command.split(), "--out", str(picture(name))]) for name, command in COMMANDS.items()))
