"""The rules of the layout that import-linter cannot see."""

import ast
import collections
import re
from pathlib import Path

import mfcbf_gym

ROOT = Path(mfcbf_gym.__file__).parent
ENTRY_POINTS = ("__init__", "built_in", "vector")


def test_no_package_reads_anothers_underscore_names():
    defined, used = collections.defaultdict(set), []
    for path in ROOT.rglob("*.py"):
        package = path.relative_to(ROOT).parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
                defined[node.name].add(package)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                defined[getattr(node, "attr", getattr(node, "id", None))].add(package)
            elif isinstance(node, ast.ImportFrom):
                used += [(package, each.name, False) for each in node.names]
            if isinstance(node, ast.Attribute):
                used.append((package, node.attr, ast.unparse(node.value) in ("self", "cls", "super()")))
    assert len(used) > 1000
    foreign = {
        (package, name)
        for package, name, own in used
        if re.match(r"_[a-z]", name, re.IGNORECASE) and defined[name] and package not in defined[name]
    }
    assert not foreign


def test_the_envs_name_a_task_only_where_gymnasium_finds_it():
    for path in set((ROOT / "envs").glob("*.py")) - {ROOT / "envs" / f"{name}.py" for name in ENTRY_POINTS}:
        assert not re.search("coverage|shepherd|navigation", path.read_text("utf-8"), re.IGNORECASE), path
