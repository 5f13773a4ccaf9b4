"""Maps as people's savers write them, and the limits on what a file may ask for."""

import contextlib
import struct
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
import shapely
from PIL import Image
from running import episode, make

from mfcbf_gym.cli import main
from mfcbf_gym.geometry import region
from mfcbf_gym.geometry.maps import read_map_file
from mfcbf_gym.rendering import plan
from mfcbf_gym.safety import Domain, Polygon
from mfcbf_gym.scenario import load_scenario

YAML = (
    "image: a.png\nresolution: 0.1\norigin: [0, 0, 0]\nnegate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.25\n"
)
TOML = 'version = 2\ntask = "coverage"\n[agents]\nmax_speed = 1\ncount = 20\n[domain]\n'


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save()


def save(grey=205, door=True, yaml=YAML, domain=""):
    """A white room of 4 by 3, within walls, amid 10 by 8 of the unknown."""
    pixels = np.full((80, 100), grey, np.uint8)
    pixels[19:51, 29:71], pixels[20:50, 30:70] = 0, 254
    pixels[30:40, 70] = grey if door else 0
    Image.fromarray(pixels).save("a.png")
    Path("a.yaml").write_text(yaml, "utf-8")
    Path("a.toml").write_text(f'{TOML}map = "a.yaml"\n{domain}', "utf-8")


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@pytest.mark.parametrize("grey", [205, 216])
def test_a_savers_grey_is_a_hazard(grey):
    save(grey)
    with no_warning():
        scenario = load_scenario("a.toml")
    assert scenario.floor.area == pytest.approx(12)
    assert scenario.replace(unknown="free").floor.area == pytest.approx(78.66)
    env = make("Coverage", {}, scenario=scenario.replace(diffusion=0.01, horizon=20))
    episode(env, "feedback")
    assert (np.abs(env.unwrapped.positions - (5, 4.5)) < (2, 1.5)).all()
    with pytest.raises(ValueError, match='unless unknown="free"'):
        scenario.replace(start=(1, 1, 0.5))


@pytest.mark.parametrize(("colour", "area"), [((255, 255, 120), 12), ((255, 190, 255), 8)])
def test_colours_count_by_their_luma(colour, area):
    """By the mean of the channels, the yellow would be darker than the pink."""
    pixels = np.array(Image.open("a.png").convert("RGB"))
    pixels[20:30, 30:70] = colour
    Image.fromarray(pixels).save("a.png")
    Path("a.yaml").write_text(YAML.replace("0.25", "0.1"))
    assert load_scenario("a.toml").floor.area == pytest.approx(area)


@pytest.mark.parametrize("threshold", ["0.25", "0.196"])
@pytest.mark.parametrize(("unknown", "area"), [("hazard", 12), ("free", 78.66)])
def test_unknown_settles_it_in_a_file_and_as_a_keyword(unknown, area, threshold):
    save(yaml=YAML.replace("0.25", threshold))
    with no_warning():
        for settings in ({"scenario": "a.toml"}, {"map": "a.yaml", "max_speed": 1}):
            assert make(
                "Coverage", unknown=unknown, **settings
            ).unwrapped.scenario.floor.area == pytest.approx(area)
        save(yaml=YAML.replace("0.25", threshold), domain=f'unknown = "{unknown}"')
        assert load_scenario("a.toml").replace(n_agents=3).floor.area == pytest.approx(area)


def test_unknown_needs_a_map_and_one_of_its_two_values():
    with pytest.raises(ValueError, match="unknown applies only to a map"):
        make("Coverage", unknown="free")
    with pytest.raises(ValueError, match="did you mean 'hazard'"):
        make("Coverage", scenario="a.toml", unknown="hazards")


def test_check_takes_a_map_shows_its_grey_and_prints_a_scenario_that_runs(capsys):
    save(door=False)
    assert main(["check", "a.yaml", "--out", "b.png", "--set", "unknown=free"]) == 0
    assert "one has an area of 12: a start picks the part" in capsys.readouterr().out
    assert np.all(np.asarray(Image.open("b.png").convert("RGB")) == plan.UNSEEN, axis=2).mean() > 0.3
    assert main(["check", "a.yaml", "--out", "b.png"]) == 0
    printed = capsys.readouterr().out
    assert "unknown grey has an area of 66.56, and is a hazard" in printed
    Path("b.toml").write_text(printed[printed.index("version = 2") :])
    with no_warning():
        assert load_scenario("b.toml").floor.area == pytest.approx(12)
    assert main(["render", "--scenario", "a.yaml"]) == 2
    assert "this is a map" in capsys.readouterr().err


@pytest.mark.parametrize("folder", ["/home/nobody/maps/", "C:\\Users\\nobody\\"])
def test_a_picture_at_another_machines_path_is_found_beside_the_yaml(folder):
    usual = read_map_file("a.yaml").resolved(None)
    save(yaml=YAML.replace("a.png", folder + "a.png"))
    with pytest.warns(UserWarning, match=r"names no file here, so .*a\.png is used"):
        assert read_map_file("a.yaml").resolved(None) == usual
    Path("a.png").unlink()
    with pytest.raises(ValueError, match=r"names no file, and there is no a\.png in"):
        read_map_file("a.yaml").resolved(None)


LAUGHS = "k0: &k0 [a]\n" + "".join(f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]\n" for n in range(12))


@pytest.mark.parametrize(
    "yaml",
    [
        YAML.replace("0, 0]", "0, 6e-17]"),
        *(YAML.replace("0, 0]", f"0, {nan}]") for nan in ("-nan", "nan", ".nan")),
        "%YAML:1.0\n---\n" + YAML,
        YAML.replace("image: ", "image:\u00a0"),
        YAML + "x: !!timestamp a\n",
        YAML + LAUGHS,
    ],
    ids=["yaw", "-nan", "nan", ".nan", "OpenCV", "no-break space", "tag", "aliases"],
)
def test_other_savers_yaml_reads_the_same(yaml):
    usual = read_map_file("a.yaml").resolved(None)
    save(yaml=yaml)
    assert read_map_file("a.yaml").resolved(None) == usual


def test_a_no_break_space_in_a_scenario_reads_as_a_space():
    Path("a.toml").write_text(f"{TOML}size\u00a0=\u00a0[4,\u00a03]", "utf-8")
    assert load_scenario("a.toml").size == (4, 3)


@pytest.mark.parametrize(
    ("depth", "kind", "row", "clear"),
    [(4, 0, "fe", "000f"), (2, 0, "e0", "0003"), (16, 2, "fefe" * 3 + "ffff" * 3, "fefe" * 3)],
)
def test_transparent_white_is_unknown_at_any_depth(depth, kind, row, clear):
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 2, 1, depth, kind, 0, 0, 0),
        b"tRNS": bytes.fromhex(clear),
        b"IDAT": zlib.compress(bytes.fromhex("00" + row)),
        b"IEND": b"",
    }
    parts = (
        struct.pack(">I", len(b)) + a + b + struct.pack(">I", zlib.crc32(a + b)) for a, b in chunks.items()
    )
    save(yaml=YAML.replace("0.25", "0.4"))
    Path("a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    assert read_map_file("a.yaml").resolved(None).mask.pixels.tolist() == [[True, False]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", f"{TOML}size = [1e7, 0.01]", "at most 10,000 times the other"),
        ("a.toml", TOML + "a." * 100_000 + "a = 1", "at most 16 dots"),
        ("a.yaml", YAML + "x: [" + "1," * 490_000 + "]", "values"),
        ("a.yaml", YAML + "x: " + "[" * 490_000, "nest"),
        ("a.yaml", YAML + LAUGHS + "mode: *k12", "mode must be a number, a word or a short list"),
        ("a.yaml", YAML + "mode: !!timestamp a", "mode does not fit its tag"),
    ],
    ids=["thin", "dots", "long", "deep", "aliases", "tag"],
)
@pytest.mark.timeout(60)
def test_a_file_beyond_a_limit_is_refused_with_its_cause(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(ValueError, match=message):
        load_scenario("a.toml")


@pytest.mark.expensive
def test_a_long_thin_site_is_checked_within_a_limit_on_memory():
    Path("a.toml").write_text(f"{TOML}size = [1e4, 1]")
    code = "import resource, sys; from mfcbf_gym.cli import main\n"
    code += "resource.setrlimit(resource.RLIMIT_DATA, (2**31,) * 2); sys.exit(main(['check', 'a.toml']))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_the_inside_of_a_star_with_many_vertices_is_shapelys(rng):
    star = (
        (np.resize([1, 2.9], 1000) * np.exp(2j * np.pi * np.arange(1000) / 1000)).view(float).reshape(-1, 2)
    )
    columns = np.stack(np.meshgrid(rng.uniform(-3, 3, 40), np.sort(rng.uniform(-3, 3, 90)), indexing="ij"))
    points = np.hstack([columns.reshape(2, -1), rng.uniform(-3, 3, (2, 2000))])
    found = region.inside(region.pack(Domain().frame, [Polygon(star)]), points, 0.0)
    assert np.array_equal(found, shapely.contains_xy(shapely.Polygon(star), *points))
