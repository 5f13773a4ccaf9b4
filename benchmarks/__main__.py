"""Print the figures of speed and memory. Run it on an idle machine."""

from benchmarks.speed import main
from benchmarks.tables import folder

folder("").mkdir(parents=True, exist_ok=True)
main(folder("scaling.png"))
