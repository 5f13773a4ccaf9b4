import json
import re

import numpy as np
import pytest
from PIL import Image
from running import episode, make

from mfcbf_gym.safety import Disk, Mask, Polygon
from mfcbf_gym.scenario import ShepherdingScenario, documents, load_scenario
from mfcbf_gym.scenario.reader import shipped_scenarios

TEXT = """version = 1
task = "shepherding"  # café

[time]
horizon = 2.0

[goal]
center = [1.0, 0.5]

[filter]
max_fraction = 0.02

[[hazards]]
shape = "disk"
center = [-2.0, 0.0]
radius = 0.5
velocity = [0.1, 0.0]

[[hazards]]
shape = "polygon"
vertices = [[0, 2], [1, 2], [0, 3]]

[[hazards]]
shape = "mask"
path = "plan/walls.png"
center = [0, -2]
size = [2, 1]
"""
EXPECTED = ShepherdingScenario(
    horizon=2.0,
    goal_center=(1.0, 0.5),
    filter={"max_fraction": 0.02},
    hazards=[
        Disk((-2, 0), 0.5, velocity=(0.1, 0)),
        Polygon([(0, 2), (1, 2), (0, 3)]),
        Mask(np.array([[1, 0]]), center=(0, -2), size=(2, 1)),
    ],
)


@pytest.fixture
def write(tmp_path):
    folder = tmp_path / "mes scénarios"
    (folder / "plan").mkdir(parents=True)
    Image.fromarray(np.array([[0, 255]], np.uint8)).save(folder / "plan" / "walls.png")

    def write(text=TEXT, encoding="utf-8"):
        (folder / "a.toml").write_bytes(text.encode(encoding))
        return folder / "a.toml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    "text", [TEXT, TEXT.replace("\n", "\r\n"), re.sub(r"\.0\b", "", TEXT)], ids=["lf", "crlf", "integers"]
)
def test_files_as_editors_save_them(write, text, encoding):
    assert json.dumps(documents.encode(load_scenario(write(text, encoding)))) == json.dumps(
        documents.encode(EXPECTED)
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "'horizn'; did you mean 'horizon'"),
        ("[goal]", "[gaol]", "'gaol'; did you mean 'goal'"),
        ("radius", "raduis", r"hazards\[0\].*did you mean 'radius'"),
        ("max_fraction", "max_fractoin", "did you mean 'max_fraction'"),
        ("horizon = 2.0", "horizon = 2,5", "horizon = 2,5.*decimal comma"),
        ("[1.0, 0.5]", "[1,0, 0,5]", r"goal\.center must be two numbers"),
        ("horizon = 2.0", 'horizon = "2"', r"time\.horizon must be a number"),
        ("horizon = 2.0", "horizon = true", r"time\.horizon must be a number"),
        ("horizon = 2.0", "horizon = \"__import__('os').abort()\"", r"time\.horizon must be a number"),
        ("version = 1", "version = 3\nnovelty = 1", "version 3, newer"),
        ("version = 1", "", "no version"),
        ("walls.png", "none.png", "names no file"),
        ("plan/walls.png", "a.toml", "not a readable PNG"),
        ("# café", "#" + "x" * 1_000_000, "at most 1,000,000 bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(write, old, new, message):
    with pytest.raises(ValueError, match=rf"a\.toml: .*{message}"):
        load_scenario(write(TEXT.replace(old, new)))


def test_an_oversized_mask_is_refused(write):
    path = write()
    Image.new("1", (5000, 10)).save(path.parent / "plan" / "walls.png")
    with pytest.raises(ValueError, match="2048 pixels"):
        load_scenario(path)


def test_keywords_override_the_file_and_the_wrapper_takes_its_filter(write):
    env = make("Shepherding", {"rate": 0.3}, scenario=write(), n_leaders=7)
    assert env.unwrapped.scenario == EXPECTED.replace(n_leaders=7)
    assert (env._filter.settings.max_fraction, env._filter.settings.rate) == (0.02, 0.3)


def test_a_scenario_survives_json():
    assert documents.decode(json.loads(json.dumps(documents.encode(EXPECTED)))) == EXPECTED


@pytest.mark.parametrize("name", shipped_scenarios())
def test_shipped_scenarios_run_safely(name):
    scenario = load_scenario(name)
    env = make(scenario.task.title() + "Field" * (not scenario.flock_model), {}, scenario=name, horizon=20)
    assert episode(env, "feedback")["cost"].mean() < 2e-3
