"""Print the figures of speed and memory: all of them, or the named parts. Run it on an idle machine."""

import argparse
import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from benchmarks import commands, filters, scaling, steps, throughput

PARTS = {
    "filters": filters.run,
    "steps": steps.run,
    "risk": steps.risk,
    "moving": steps.moving,
    "own-task": steps.own_task,
    "scaling": scaling.run,
    "throughput": throughput.run,
    "start-up": commands.start_up,
    "reproduce": commands.reproduce,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    for part in parser.parse_args().parts:
        PARTS[part]()
