"""Print figures as the manual's tables. A comment names each, here and in the page that holds it."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Collection
from pathlib import Path

_ROOT = Path(__file__).parents[1]
TRIAL = "MFCBF_FIGURES_TRIAL"  # set, it cuts the seeds and the training short
TABLE = re.compile(r"^<!-- figures: (\S+) -->\n(?:\|.*\n)*", re.MULTILINE)


def seeds(count: int) -> range:
    return range(1 if TRIAL in os.environ else count)


def table(name: str, *header: str) -> None:
    print(f"\n<!-- figures: {name} -->")
    row(*header)
    row(*["---"] * len(header))


def row(*cells: object) -> None:
    print("|", " | ".join(str(cell).replace("\n", " ") for cell in cells), "|", flush=True)


def rounded(value: float, digits: int = 2) -> str:
    """Return so many significant digits, with no exponent."""
    return f"{float(f'{value:.{digits}g}'):,.6f}".rstrip("0").rstrip(".").replace("inf", "–")


def show(what: str, value: float, unit: str, digits: int = 2) -> None:
    row(what, f"{rounded(value, digits)} {unit}")


def folder(name: str) -> Path:
    """Return where a part keeps its work."""
    return _ROOT / "results" / ("trial" if TRIAL in os.environ else "figures") / name


def picture(name: str) -> Path:
    path = folder(name) if TRIAL in os.environ else _ROOT / "docs" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def parser_of(parts: Collection[str]) -> argparse.ArgumentParser:
    """Return a module's command line. Its `--parts` names some of the parts, and by default all."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    return parser


def run_parts(*parts: Callable[[], object]) -> None:
    """Be the command line of a module: call the functions that `--parts` names, or else all."""
    named = {part.__name__: part for part in parts}
    for name in parser_of(named).parse_args().parts:
        named[name]()
