"""No state of the cache changes a result."""

import ast
import errno
import os
from pathlib import Path

import pytest

from mfcbf_gym import compiled
from mfcbf_gym.compiled import Record, cache


class Braking(Record):
    speed: float


class Coasting(Record):
    other: float
    speed: float


def speed_of(record):
    return record.speed


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that acts as a new process does, and gives its results and how much it compiled."""
    monkeypatch.setattr(compiled, "_CACHE", tmp_path)

    def start():
        kernel = compiled._dispatcher(speed_of)
        return [kernel(Braking(0.0)), kernel(Coasting(7.0, 1.0))], sum(kernel.stats.cache_misses.values())

    return start


def swap(first, second):
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])


def flip_a_bit(path, _):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "bad"),
    [
        (swap, 2),
        (flip_a_bit, 1),
        (lambda path, _: path.write_bytes(b""), 1),
        (lambda path, _: path.write_bytes(path.read_bytes()[:-100]), 1),
    ],
    ids=["swapped", "flipped", "empty", "cut"],
)
def test_a_bad_entry_is_compiled_again_and_replaced(start, tmp_path, damage, bad):
    assert start() == ([0, 1], 2)
    damage(*tmp_path.rglob("*.nbc"))
    assert start() == ([0, 1], bad)
    assert start() == ([0, 1], 0)


def test_a_full_disk_is_done_without(start, tmp_path, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert (start(), list(tmp_path.iterdir())) == (([0, 1], 2), [])


def test_older_folders_are_pruned_and_other_peoples_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    files = [f"{k:016x}/envs_ab/step.decide-1.py311.nbi" for k in range(9)]
    for age, name in enumerate([*files, "other_ab/f.nbc", f"{'f' * 16}/thesis.tex"]):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
        os.utime(tmp_path / name.split("/")[0], (1000 - age,) * 2)
    kept = {cache.choose_folder().name, *(f"{k:016x}" for k in range(3)), "other_ab", "f" * 16}
    assert {path.name for path in tmp_path.iterdir()} == kept


def test_other_settings_of_the_compiler_get_another_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    usual = cache.choose_folder()
    monkeypatch.setattr(cache.numba.config, "LOOP_VECTORIZE", 0)
    assert cache.choose_folder() != usual


def test_the_cache_falls_back_when_the_home_cannot_be_written(tmp_path, monkeypatch):
    (blocked := tmp_path / "a file").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: blocked / "cache")
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: str(tmp_path))
    assert str(cache.choose_folder()).startswith(str(tmp_path / "mfcbf-gym-"))
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: str(blocked))
    assert cache.choose_folder() is None


def names_that_machine_code_may_hold(tree):
    """Those in compiled functions and their signatures, in records, and in constants, with any attribute."""
    decorators = {"kernel", "finite_kernel", "inlined", "on_demand", "pipeline"}
    for statement in tree.body:
        compiled_function = decorators & set(map(ast.unparse, getattr(statement, "decorator_list", ())))
        if compiled_function or isinstance(statement, ast.Assign | ast.AnnAssign):
            names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
            assigned = {node.id for node in names if isinstance(node.ctx, ast.Store)}
            yield from {node.id for node in names} - assigned
        elif isinstance(statement, ast.ClassDef) and {"Record", "NamedTuple"} & set(
            map(ast.unparse, statement.bases)
        ):
            fields = (each for each in statement.body if isinstance(each, ast.Assign))
            yield from (node.id for each in fields for node in ast.walk(each) if isinstance(node, ast.Name))


def test_kernels_read_nothing_from_a_file_that_the_caches_digest_leaves_out():
    covered = set(cache.kernel_sources())
    root = Path(compiled.__file__).parents[2]
    assert root / "mfcbf_gym/safety/overlap/tables.py" in covered
    assert root / "mfcbf_gym/scenario/reader.py" not in covered
    outside = []
    for path in covered:
        tree = ast.parse(path.read_text("utf-8"))
        used = set(names_that_machine_code_may_hold(tree)) - {
            "Array",
            "Point",
            "Status",
        }  # these only annotate
        for node in tree.body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mfcbf_gym"):
                for alias in (each for each in node.names if (each.asname or each.name) in used):
                    stem = root / node.module.replace(".", "/")
                    files = stem / f"{alias.name}.py", stem.with_suffix(".py"), stem / "__init__.py"
                    if next(file for file in files if file.exists()) not in covered:
                        outside.append((path.name, alias.name))
    assert not outside
