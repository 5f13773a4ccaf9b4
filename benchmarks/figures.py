"""Measure every table in docs/ and draw every picture, in place: `make figures`, on an idle machine.

Each part is a module that prints its tables. A rerun skips the parts that have finished, and within a part
reuses the episodes and the run folders under results/figures. Once the code has changed, pass --afresh.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks import tables
from benchmarks.tables import TABLE, TRIAL
from mfcbf_gym.scenario import files

ROOT = Path(__file__).parents[1]
PARTS = (
    "runs",
    "pictures",
    "speed",
    "multiagent",
    "sites",
    "robots",
    "rest",
    "traffic",
    "trips",
    "fleets",
    "targets",
    "coverage",
    "sensing",
    "faults",
    "calibration",
    "flows",
    "replays",
    "flocks",
    "results",
    "baselines",
    "suite",
    "tracks",
    "learning",
)


def splice(printed: str, docs: Path) -> None:
    """Put each printed table in the place of the one of that name."""
    new = {found[1]: found[0] for found in TABLE.finditer(printed)}
    pages = {page: page.read_text(encoding="utf-8") for page in docs.glob("*.md")}
    if homeless := new.keys() - {name for text in pages.values() for name in TABLE.findall(text)}:
        raise ValueError(f"no page has a place for the table {min(homeless)}")
    for page, text in pages.items():
        page.write_text(TABLE.sub(lambda old: new.get(old[1], old[0]), text), encoding="utf-8")


def run(part: str) -> str:
    command, lines = [sys.executable, "-m", f"benchmarks.{part}"], []
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout or ():
            lines.append(line)
            print(line, end="", flush=True)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed")
    return "".join(lines)


def make(parts: list[str] | None, docs: Path | None) -> None:
    """Run the given parts, or else all that have not finished, and put their tables into the `docs`."""
    for name in parts or PARTS:
        record = tables.folder("parts") / f"{name}.md"
        if parts or not record.exists():
            record.parent.mkdir(parents=True, exist_ok=True)
            printed = run(name)
            with files.replacing(record) as partial:
                partial.write_text(printed, encoding="utf-8")
        else:
            print(f"{name} has finished, in {record}")
        if docs:
            splice(record.read_text(encoding="utf-8"), docs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.figures", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="run these, even if they have finished")
    parser.add_argument("--afresh", action="store_true", help="first delete all that earlier runs have kept")
    parser.add_argument(
        "--trial", action="store_true", help="one seed and brief training; it changes no page"
    )
    options = parser.parse_args()
    os.environ.update({TRIAL: "1"} if options.trial else {}, PYTHONUTF8="1")
    if options.afresh:
        shutil.rmtree(tables.folder(""), ignore_errors=True)
    make(options.parts, None if options.trial else ROOT / "docs")
