import gymnasium as gym
import imageio.v2 as imageio
import numpy as np
import pygame
import pytest
from PIL import Image
from running import episode, make, paddock, site, steps

from mfcbf_gym.cli import main
from mfcbf_gym.rendering import arena, axes, painter
from mfcbf_gym.rendering.viewer import Window


def where(frame, colour):
    """Return the rows and columns of the arena's pixels in a colour, leaving out the text and the legend."""
    return np.nonzero(abs(frame[50:-35].astype(int) - colour).max(axis=2) < 12)


def test_what_crosses_an_edge_shows_on_both_sides():
    env = make("Coverage", render_mode="rgb_array", n_agents=1, hazards=[(3.1, 0, 0.5)])
    env.reset(options={"positions": [(-3.14, -2)]})
    for colour in (painter.HAZARD, arena.MAGENTA):
        columns = where(env.render(), colour)[1]
        assert columns.min() < 15
        assert columns.max() > 495
        assert not np.any(abs(columns - 256) < 190)
    assert pygame.mixer.get_init() is None


def test_a_frame_shows_each_kind_of_thing_where_it_is():
    env = make("Shepherding", {}, render_mode="rgb_array", n_leaders=1, n_followers=2, hazards=[(2, 2, 0.5)])
    env.reset(options={"leaders": [(-2, 2)], "followers": [(-2, -2), (2.3, 2)]})
    steps(env, 1)
    frame = env.render()
    places = {
        arena.BLUE: (-2, 2),
        arena.MAGENTA: (-2, -2),
        painter.GOAL: (0, 0),
        painter.HAZARD: (2, 2),
        painter.ORANGE: (2.45, 2),
    }
    middle = np.mean(where(frame, painter.GOAL), axis=1)
    for colour, (x, y) in places.items():
        assert (np.mean(where(frame, colour), axis=1) - middle) / 79 == pytest.approx([-y, x], abs=0.15)


@pytest.mark.parametrize(("name", "settings"), [("CoverageDensity", {}), ("Coverage", {"n_agents": 50_000})])
def test_large_swarms_and_densities_are_heat_maps(name, settings):
    env = make(name, render_mode="rgb_array", n_hazards=0, **settings)
    env.reset(seed=0)
    green = env.render()[260:330, 220:290, 1]
    assert 10 < green.min() <= green.max() < 60  # an even tint, where dots would be pure magenta


def test_record_video_plays_one_time_unit_a_second(tmp_path):
    env = gym.wrappers.RecordVideo(make("Coverage", {}, render_mode="rgb_array", horizon=0.5), str(tmp_path))
    episode(env)
    env.close()
    with imageio.get_reader(next(tmp_path.glob("*.mp4"))) as video:
        assert video.get_meta_data()["duration"] == pytest.approx(0.5, abs=0.02)


def test_human_mode_draws_into_a_window():
    env = make("Coverage", render_mode="human")
    env.reset(seed=0)
    assert (
        len(where(pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1), arena.MAGENTA)[0])
        > 1000
    )
    env.close()
    assert not pygame.display.get_init()


def test_the_window_pauses_steps_and_quits():
    window, frame = Window(1000), np.zeros((8, 8, 3), np.uint8)
    window.show(frame)
    states = []
    for keys in ([pygame.K_SPACE, pygame.K_RIGHT], [pygame.K_SPACE], [pygame.K_q]):
        for key in keys:
            pygame.event.post(pygame.event.Event(pygame.KEYDOWN, key=key))
        window.show(frame)
        states.append((window.paused, window.closed))
    assert states == [(True, False), (False, False), (False, True)]


def test_files_play_at_the_speed_asked_for_and_a_replay_is_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = "render --scenario corridor --set horizon=2 --size 240 --speed 2 --fps 10"
    assert main(f"{run} --out a.gif --save a.npz".split()) == main(f"{run} --out a.mp4".split()) == 0
    assert main(["render", "--replay", "a.npz", "--size", "240", "--speed", "2", "--out", "b.gif"]) == 0
    assert (tmp_path / "a.gif").read_bytes() == (tmp_path / "b.gif").read_bytes()
    with Image.open("a.gif") as gif, imageio.get_reader("a.mp4") as video:
        assert (gif.n_frames, gif.info["duration"], gif.width) == (11, 100, 480)
        assert video.get_meta_data()["duration"] == pytest.approx(1.1)


@pytest.mark.parametrize("units", [(), (1e-6, 0.01, (0.5, -0.2))])
def test_a_site_shows_its_thinnest_fence_and_who_is_lost_in_its_own_coordinates(units):
    yard = site(*units, n_agents=2, diffusion=0)
    env = make("Coverage", scenario=yard, render_mode="rgb_array")
    env.reset(options={"positions": yard.origin + np.multiply([(0.499, 0.25), (0.25, 0.25)], yard.size)})
    env.step(np.tile([1.0, 0.0], 2))
    frame = env.render().astype(int)
    rows, columns = np.nonzero(np.all(frame[52:] == painter.INK, axis=2)[: -painter.SIZE // 8])
    (left, right), (top, bottom) = (columns.min(), columns.max()), (rows.min() + 52, rows.max() + 52)
    y, middle = round(top + 0.75 * (bottom - top)), (left + right) // 2
    assert frame[y - 2 : y + 3, round(left + 0.256 * (right - left)), 1].min() < 30  # magenta
    assert frame[y - 2 : y + 3, middle : middle + 5].sum(axis=2).min() < 150  # black, beyond the fence
    assert frame[(top + bottom) // 2, middle - 2 : middle + 3, 2].min() < 200  # the fence


def test_ticks_are_round_and_tell_far_coordinates_apart():
    assert axes.ticks(-4, 28, 4) == [(0.125, "0"), (0.4375, "10"), (0.75, "20")]
    assert [label for _, label in axes.ticks(4_500_001, 4_500_005, 2)] == ["4500002", "4500004"]


def test_a_dogs_range_is_a_ring_round_it():
    env = make("Shepherding", scenario=paddock(n_leaders=1), render_mode="rgb_array")
    env.reset(seed=0, options={"leaders": [(50, 60)]})
    frame = env.render()[:-30]
    ring, dog, pen = (
        np.array(np.nonzero(abs(frame[50:-35].astype(int) - colour).max(axis=2) < 30))
        for colour in (arena.RANGE, arena.BLUE, arena.GOAL_EDGE)
    )
    radii = np.hypot(*(ring - dog.mean(axis=1, keepdims=True)))
    assert np.median(radii) / np.ptp(pen[1]) == pytest.approx(30 / 40, rel=0.05)
    assert radii.size > 100
