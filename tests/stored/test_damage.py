"""A stored file that is cut short, or has bytes changed, gets one clear line or loads whole."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import folder
from mfcbf_gym.experiments import runner
from mfcbf_gym.rendering import rollout
from mfcbf_gym.scenario import load_scenario

STORED = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore")


def scenario(root):
    load_scenario(root / "scenario.toml")  # text that is changed and still valid is another scenario


def run(root):
    make_agent(root / "run", make("ShepherdingField", observation_grid=8, action_grid=4))
    return folder.read_checkpoint(root / "run")


def frames(root):
    return [
        (scene.time, scene.scenario, scene.crowds)
        for frame in rollout.load(root / "rollout.npz")[1]
        for scene in frame
    ]


def episode(root):
    """None sends the episode to run again."""
    name = min(path.name for path in (STORED / "v2/benchmark/episodes").iterdir())
    return runner._stored(root / "benchmark/episodes" / name, snapshots=False)


READERS = [
    *((f"v{v}", "scenario.toml", scenario) for v in (1, 2)),
    ("v1", "mask.png", scenario),
    ("v2", "map.yaml", scenario),
    ("v2", "map.pgm", scenario),
    *((f"v{v}", f"run/{name}", run) for v in (1, 2) for name in ("settings.json", "checkpoint.npz")),
    *((f"v{v}", "rollout.npz", frames) for v in (1, 2)),
    ("v2", "benchmark/episodes/*-0.json", episode),
]


@pytest.mark.parametrize(("version", "pattern", "read"), READERS)
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), kind=st.sampled_from(["cut", "bytes", "digits", "tail"]))
@pytest.mark.expensive
def test_damage_is_named_or_harmless(version, pattern, read, seed, kind):
    rng, whole = np.random.default_rng(seed), read(STORED / version)
    with tempfile.TemporaryDirectory() as root:
        shutil.copytree(STORED / version, root, dirs_exist_ok=True)
        path = next(Path(root).glob(pattern))
        data = bytearray(path.read_bytes())
        if kind == "cut":
            data = data[: rng.integers(len(data))]
        for place in rng.integers(
            max(len(data) - 2000, 0) * (kind == "tail"), len(data) + 1, rng.integers(1, 4)
        ):
            if kind != "cut" and place < len(data):
                data[place] = rng.choice(list(b"0123456789-e")) if kind == "digits" else rng.integers(256)
        path.write_bytes(data)
        try:
            loaded = read(Path(root))
        except ValueError as error:
            assert Path(root).name in str(error) or "the policy run needs" in str(error)
        else:
            if loaded is not None:
                np.testing.assert_equal(loaded, whole)
