import numpy as np
import pytest
from PIL import Image

from mfcbf_gym.geometry.maps import read_map_file

YAML = """image: plan.png
resolution: 0.05
origin: [-1.0, 2.5, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
"""
GREY = np.kron([[254, 0, 254], [205, 254, 254]], np.ones((8, 8))).astype(np.uint8)
BLOCKED = GREY < 254


@pytest.fixture
def write(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "plan.png")

    def write(text=YAML, encoding="utf-8"):
        (tmp_path / "plan.yaml").write_bytes(text.encode(encoding))
        return tmp_path / "plan.yaml"

    return write


def test_a_map_has_its_size_its_corner_and_its_top_row_first(write):
    size, origin, mask = read_map_file(write()).resolved(None)
    assert (size, origin, mask.center) == (pytest.approx((1.2, 0.8)), (-1, 2.5), pytest.approx((-0.4, 2.9)))
    assert np.array_equal(mask.pixels, BLOCKED)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("\n", "  # é\n"),
        ("0.05", "5e-2"),
        ("[-1.0, 2.5, 0.0]", "\n  - -1e0\n  - 25e-1\n  - -0"),
        ("negate: 0", "negate:\tfalse\nmode: Trinary\nname: ours"),
        ("plan.png", '".\\plan.png"'),
    ],
)
def test_files_as_editors_save_them(write, old, new, encoding):
    assert read_map_file(write(YAML.replace(old, new), encoding)).resolved(None) == read_map_file(
        write()
    ).resolved(None)


@pytest.mark.parametrize(
    ("name", "picture"),
    [
        *((f"a.{kind}", Image.fromarray(GREY)) for kind in ("pgm", "bmp", "jpg")),
        *((f"a.{kind}", Image.fromarray(GREY.astype(np.uint16) * 257)) for kind in ("pgm", "png")),
        *(("a.png", Image.fromarray(GREY).convert(mode)) for mode in ("RGB", "RGBA", "LA", "P")),
        ("a.png", Image.fromarray(~BLOCKED)),
        ("a.png", Image.fromarray(np.dstack([GREY | 255, 255 - BLOCKED.astype(np.uint8)]))),
    ],
)
def test_every_format_and_depth_gives_the_same_map(write, name, picture):
    path = write(YAML.replace("plan.png", name))
    picture.save(path.parent / name, quality=100)
    assert np.array_equal(read_map_file(path).resolved(None).mask.pixels, BLOCKED)


@pytest.mark.parametrize(
    ("old", "new", "blocked"),
    [
        ("0.196", "0.25", BLOCKED),
        ("negate: 0", "negate: true", GREY > 0),
        ("negate: 0", "negate: 0\nmode: raw", GREY > 0),
        ("negate: 0", "negate: 0\nmode: scale", BLOCKED),
    ],
)
def test_thresholds_and_modes(write, old, new, blocked):
    assert np.array_equal(read_map_file(write(YAML.replace(old, new))).resolved(None).mask.pixels, blocked)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("plan.png", "gone.png", "image 'gone.png' names no file"),
        ("plan.png", "plan.yaml", "not a readable"),
        ("plan.png", "huge.png", "too large"),
        ("resolution: 0.05", "", "resolution is missing"),
        ("0.05", "0,05", "resolution must be a number with a decimal point"),
        ("0.05", "-1", "resolution must be above 0"),
        ("0.05", "0.05\nresolution: 1", "resolution is given twice"),
        ("0.0]", "1.57]", "yaw"),
        (", 0.0]", "]", "origin must be"),
        ("negate: 0", "negate: 2", "negate"),
        ("0.196", "0.9", "free_thresh"),
        ("0.196", "0", "no pixel is free"),
        ("0.05", "!!python/object/apply:os.abort []", "not plain YAML"),
        ("image:", "- [", "not plain YAML"),
    ],
)
def test_a_mistake_gets_one_line(write, old, new, message):
    path = write(YAML.replace(old, new))
    Image.new("1", (12_001, 2)).save(path.parent / "huge.png")
    with pytest.raises(ValueError, match=rf"\Amap plan\.yaml: .*{message}.*\Z"):
        read_map_file(path).resolved(None)
