import ast
import graphlib
from pathlib import Path

import mfcbf_gym

ROOT = Path(mfcbf_gym.__file__).parents[1]


def imported_by(path):
    """Yield the package's files that one imports, at its top, in a function or only for the type checker."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mfcbf_gym"):
            stem = ROOT / node.module.replace(".", "/")
            for alias in node.names:
                files = stem / f"{alias.name}.py", stem / alias.name / "__init__.py", stem.with_suffix(".py")
                yield next(filter(Path.exists, files), stem / "__init__.py")


def test_no_import_leads_round_in_a_circle():
    graph = {path: set(imported_by(path)) for path in (ROOT / "mfcbf_gym").rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
