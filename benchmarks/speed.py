"""Print the figures of speed and memory: all of them, or the named parts. Run it on an idle machine."""

import argparse
import os
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from benchmarks import commands, filters, scaling, steps, throughput
from benchmarks.tables import picture


def main(plot: Path) -> None:
    parts = {"steps": steps.run, "filters": filters.run, "scaling": lambda: scaling.run(plot)}
    parts |= {"throughput": throughput.run, "commands": commands.run}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for part in parser.parse_args().parts:
        parts[part]()


if __name__ == "__main__":
    main(picture("scaling.png"))
