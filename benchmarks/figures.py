"""Measure every table in docs/ and draw every picture, in place: `make figures`, on an idle machine.

Each part is a module that prints its tables. A rerun on the same code continues from the episodes and the
run folders under results/figures; delete that folder once the code has changed.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.tables import TABLE, TRIAL

ROOT = Path(__file__).parents[1]
PARTS = (
    "pictures",
    "speed",
    "multiagent",
    "sites",
    "robots",
    "rest",
    "traffic",
    "targets",
    "sensing",
    "flocks",
    "results",
    "baselines",
    "suite",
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.figures", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--trial", action="store_true", help="one seed and brief training; it changes no page"
    )
    options = parser.parse_args()
    os.environ.update({TRIAL: "1"} if options.trial else {}, PYTHONUTF8="1")
    for name in options.parts:
        tables = run(name)
        if not options.trial:
            splice(tables, ROOT / "docs")
