from benchmarks.speed import main
from benchmarks.tables import folder

folder("").mkdir(parents=True, exist_ok=True)
main(folder("scaling.png"))
