import json

import pytest
from running import make, paddock

from mfcbf_gym.scenario import ShepherdingScenario, documents, load_scenario

FILE = 'version = 2\ntask = "shepherding"\n[domain]\nsize = [200, 100]\n[leaders]\nmax_speed = 4\n'
FIELD = {"version": 2, "size": (200, 100), "max_speed": 4}


def load(tmp_path, text):
    (tmp_path / "a.toml").write_text(FILE + text)
    return load_scenario(tmp_path / "a.toml")


def test_an_empty_table_makes_a_flock_whose_settings_follow_the_push(tmp_path):
    scenario = load(tmp_path, "[repulsion]\nrange = 40\n[flock]\n")
    names = "follower_speed", "flock_cohesion", "flock_sight", "flock_separation", "flock_spacing"
    assert [getattr(scenario, name) for name in names] == [1.5, 1, 30, 2, 2]
    assert scenario.replace(repulsion_range=20).flock_spacing == 1
    assert scenario.replace(flock_spacing=0.1).dt == pytest.approx(0.1 / 6, rel=1e-4)
    assert load(tmp_path, "[repulsion]\nrange = 40\n").flock_spacing is None


def test_a_range_and_a_length_take_each_others_place():
    scenario = ShepherdingScenario(**FIELD, repulsion_length=20).replace(repulsion_range=30)
    assert (scenario.repulsion_length, scenario.repulsion_mirrored) == (None, False)
    assert scenario.replace(repulsion_range=None).push[1:] == (50, True)


def test_a_paddock_is_stored_whole():
    assert documents.decode(json.loads(json.dumps(documents.encode(paddock())))) == paddock()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[repulsion]\nrange = 40\nlength = 9", r"repulsion\.range takes the place"),
        ("[repulsion]\nrange = 0", r"repulsion\.range must be above 0"),
        ("[repulsion]\nrange = 40\nmirrored = true", r"repulsion\.mirrored needs walls, and a length"),
        ("[repulsion]\nmirrored = 1", r"repulsion\.mirrored must be true or false"),
        ("[flock]\nsight = 3", r"flock\.sight needs a repulsion_range"),
        ("[followers]\nmax_speed = 1", r"followers\.max_speed needs a repulsion_range"),
        ("[repulsion]\nrange = 40\n[flock]\nspacing = -1", r"flock\.spacing must be above 0"),
        ("[repulsion]\nrange = 40\n[flock]\ncohesion = nan", r"flock\.cohesion must be finite"),
        ("[repulsion]\nrange = 40\n[flock]\nsite = 3", "did you mean 'sight'"),
    ],
)
def test_a_mistake_is_named_as_the_file_has_it(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("Shepherding", {"repulsion_range": 1}, "repulsion_range needs version 2"),
        ("Shepherding", {"repulsion_mirrored": True}, "repulsion_mirrored needs walls"),
        ("ShepherdingDensity", {"scenario": "paddock"}, "repulsion_range needs individuals"),
    ],
)
def test_what_cannot_have_a_flock_says_so(name, settings, message):
    with pytest.raises(ValueError, match=message):
        make(name, **settings)
