import json

import numpy as np
import pytest
from PIL import Image
from running import make, site

from mfcbf_gym.safety import Disk, Polygon
from mfcbf_gym.scenario import CoverageScenario, ShepherdingScenario, documents, load_scenario

HEAD = 'version = 2\ntask = "coverage"\n[domain]\nsize = [20, 12]\n[agents]\nmax_speed = 2\n'
OLD = 'version = 1\ntask = "coverage"\n'
HERD = 'version = 2\ntask = "shepherding"\n[domain]\nsize = [20, 12]\n[leaders]\nmax_speed = 2\n'
DISK = '[[hazards]]\nshape = "disk"\ncenter = [{}]\nradius = 2\n'
BOW_TIE = '[[hazards]]\nshape = "polygon"\nvertices = [[1, 1], [2, 2], [2, 1], [1, 2]]\n'
FENCE = '[[hazards]]\nshape = "polygon"\nvertices = [[{0}, -6], [{0}.1, -6], [{0}.1, 6], [{0}, 6]]\n'
START = 'start = {{ shape = "disk", center = [{}], radius = 0.2 }}\n'


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.toml").write_text(text)
        return load_scenario(tmp_path / "a.toml")

    return load


def test_the_defaults_are_a_bare_room(load):
    room = load(HEAD)
    assert room == CoverageScenario(version=2, size=(20, 12), max_speed=2)
    assert room == make("Coverage", version=2, size=(20, 12), max_speed=2).unwrapped.scenario
    assert (room.boundary, room.diffusion, room.n_hazards, room.start) == ("walls", 0, 0, None)


@pytest.mark.parametrize("kind", [CoverageScenario, ShepherdingScenario])
def test_every_derived_setting_scales_with_the_site(kind):
    one, other = (
        kind(version=2, size=(20 * s, 12 * s), max_speed=2 * s / t, diffusion=0.3 * s * s / t)
        for s, t in ((1, 1), (7, 3))
    )
    powers = {"horizon": 3, "dt": 3, "decision_interval": 3, "repulsion_strength": 7 / 3}
    powers["repulsion_mirrored"] = 1
    assert len(one.derived) >= 7
    for name in one.derived:
        assert getattr(other, name) == pytest.approx(np.multiply(getattr(one, name), powers.get(name, 7)))


def test_replace_derives_anew_but_keeps_what_was_given():
    faster = site(decision_interval=3).replace(max_speed=2)
    assert faster == site(decision_interval=3, max_speed=2)
    assert faster.dt == pytest.approx(site().dt / 2, rel=0.01)


def test_a_map_is_read_from_python_too_and_survives_json():
    office = load_scenario("office")
    assert (office.size, office.origin) == ((32, 18), (-4, -3))
    assert make("Coverage", map=office.map, max_speed=1).unwrapped.scenario.domain == office.domain
    pen = ShepherdingScenario(map=office.map, max_speed=1, goal=Polygon([(0, 0), (2, 0), (0, 2)]))
    for scenario in (office, pen):
        assert documents.decode(json.loads(json.dumps(documents.encode(scenario)))) == scenario


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD.replace("max_speed = 2", ""), r"agents\.max_speed is required"),
        (HEAD.replace("size = [20, 12]", ""), r"domain\.size or map is required"),
        (HEAD.replace("size = [20, 12]", 'map = "gone.yaml"'), "map 'gone.yaml' names no file"),
        (HEAD.replace("[agents]", 'map = "a.toml"\n[agents]'), "gives the size"),
        (HEAD.replace("[agents]", "origin = [1e13, 0]\n[agents]"), "origin.*precision"),
        (
            HEAD.replace("version = 2", "version = 1").replace("[agents]", "origin = [0, 0]\n[agents]"),
            "needs version 2",
        ),
        (HEAD + "[random_hazards]\nradius = 1", "needs a count"),
        (
            HEAD.replace("[agents]", 'boundary = "periodic"\n[agents]') + DISK.format("30, 0"),
            "outside the domain",
        ),
        (HEAD + BOW_TIE, "crosses itself"),
        (HEAD + START.format("50, 0"), r"agents\.start.*beyond the walls"),
        (HEAD + START.format("3, 0") + DISK.format("3, 0"), r"agents\.start lies outside the floor"),
        (HEAD + START.format("9.6, 0") + FENCE.format(9).replace("9.1", "9.3"), "closed pocket"),
        (HERD + "[goal]\ncenter = [7, 0]\nradius = 1\n" + FENCE.format(4), "goal cannot be reached"),
        (
            HERD + START.format("7, 0") + "[followers]\n" + START.format("0, 0") + FENCE.format(4),
            r"leaders\.start",
        ),
        (HERD + '[goal]\nshape = "polygon"\nradius = 1', "goal: unknown polygon key"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OLD + DISK.format("10, 10"), r"hazards\[0\].*outside the domain"),
        (OLD + BOW_TIE, "crosses itself"),
        (OLD + "[agents]\n" + START.format("9, 0"), "start.*outside the domain"),
        (OLD + DISK.format("0, 0"), "start lies outside the floor"),
        (OLD.replace("coverage", "shepherding") + DISK.format("0, 0"), "goal cannot be reached"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_version_1_file_still_opens_but_names_its_likely_mistakes(load, text, message):
    with pytest.warns(UserWarning, match=message):
        assert load(text).version == 1


def test_grey_and_coloured_pixels_of_a_mask_are_hazards(load, tmp_path):
    colours = [[(0, 0, 0), (128, 128, 128), (255, 165, 0), (250, 250, 250)]]
    Image.fromarray(np.array(colours, np.uint8)).save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match="2 grey or coloured"):
        (mask,) = load(
            OLD + '[[hazards]]\nshape = "mask"\npath = "a.png"\ncenter = [2, 2]\nsize = [1, 1]'
        ).hazards
    assert mask.pixels.tolist() == [[True, True, True, False]]


@pytest.mark.parametrize(
    "path", [r'"new\test.png"', r'"new\\test.png"', r"'new\test.png'", r'"n\u0065w/test.png"']
)
def test_whole_floats_count_and_paths_may_have_backslashes(load, tmp_path, path):
    (tmp_path / "new").mkdir()
    Image.fromarray(np.array([[0, 255, 255, 255]], np.uint8)).save(tmp_path / "new/test.png")
    scenario = load(OLD + f'[agents]\ncount = 1e3\n[[hazards]]\nshape = "mask"\npath = {path}')
    assert (repr(scenario.n_agents), scenario.n_hazards) == ("1000", 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 1}, "version cannot be changed"),
        ({"size": (5, 5)}, "come from the map"),
        ({"hazard_radius": 1}, "their number is 0"),
        ({"start": Disk((0, 0), 1, velocity=(1, 0))}, "start cannot have a velocity"),
    ],
)
def test_a_setting_that_cannot_take_effect_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        load_scenario("office").replace(**changes)
