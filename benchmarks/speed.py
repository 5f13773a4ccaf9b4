"""Print the figures of speed and memory: all of them, or the named parts. Run it on an idle machine."""

import os
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from benchmarks import commands, filters, scaling, steps, throughput
from benchmarks.tables import parser_of, picture


def main(plot: Path) -> None:
    parts = {"steps": steps.run, "filters": filters.run, "scaling": lambda: scaling.run(plot)}
    parts |= {"throughput": throughput.run, "commands": commands.run}
    for part in parser_of(parts).parse_args().parts:
        parts[part]()


if __name__ == "__main__":
    main(picture("scaling.png"))
