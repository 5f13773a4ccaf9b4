import multiprocessing
import os
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from running import make, same, steps

from mfcbf_gym import compiled
from mfcbf_gym.wrappers import SafetyFilterWrapper

pytestmark = pytest.mark.expensive
STEP = """
import gymnasium as gym, mfcbf_gym
from mfcbf_gym.agents import make_agent
from mfcbf_gym.wrappers import SafetyFilterWrapper
env = SafetyFilterWrapper(gym.make("mfcbf/Shepherding-v0"))
env.step(make_agent("nominal", env).predict(env.reset(seed=0)[0])[0])
"""


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_stepping_loads_no_heavy_library():
    assert (
        python(STEP + "import sys; print({'torch', 'cvxpy', 'pygame', 'matplotlib'} & set(sys.modules))")
        == "set()"
    )


def test_torchs_thread_count_is_left_alone():
    assert python("import torch; torch.set_num_threads(3)" + STEP + "print(torch.get_num_threads())") == "3"


@pytest.mark.parametrize("context", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_workers_run_after_the_parent_has_stepped(context):
    local = gym.vector.SyncVectorEnv([lambda: make("ShepherdingField", {})] * 2)
    expected = [local.reset(seed=0), *steps(local, 2)]
    workers = gym.make_vec(
        "mfcbf/ShepherdingField-v0", 2, "async", {"context": context}, [SafetyFilterWrapper]
    )
    assert same([workers.reset(seed=0), *steps(workers, 2)], expected)
    workers.close()


def test_the_cache_falls_back_when_the_home_cannot_be_written(tmp_path, monkeypatch):
    (blocked := tmp_path / "a file").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(compiled.platformdirs, "user_cache_path", lambda _: blocked / "cache")
    monkeypatch.setattr(compiled.tempfile, "gettempdir", lambda: str(tmp_path))
    assert compiled._cache_folder().startswith(str(tmp_path / "mfcbf-gym-"))
    monkeypatch.setattr(compiled.tempfile, "gettempdir", lambda: str(blocked))
    assert compiled._cache_folder() is None


def test_the_caches_digest_covers_every_module_that_a_kernels_file_imports():
    covered = set(compiled.kernel_sources())
    package = Path(compiled.__file__).parents[1]
    assert package / "safety/overlap/tables.py" in covered
    for path in (path for path in covered if "@kernel" in path.read_text("utf-8")):
        for module, names in re.findall(
            r"^from mfcbf_gym\.(\S+) import (.*)", path.read_text("utf-8"), re.MULTILINE
        ):
            stems = [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
            files = {package / f"{stem.replace('.', '/')}.py" for stem in stems}
            assert {file for file in files if file.exists()} <= covered
