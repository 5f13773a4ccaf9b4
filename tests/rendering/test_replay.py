"""The replay, as Chromium shows it, against the episodes that it was made from."""

import contextlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from running import episode, make

from mfcbf_gym import cli
from mfcbf_gym.rendering import RecordReplay, Replay, replay_of, rollout
from mfcbf_gym.safety import Disk, Domain, RiskFilter

ROOM = "--task navigation --set n_agents=12 size=[1.2,1.2] horizon=4.5 position_noise=0.001"
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no chromium is on the PATH, so the replay is not tested in a browser")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@contextlib.contextmanager
def opened(browser, path, width=1100):
    """Yield the page, which must make no request and log nothing."""
    page = browser.new_page(viewport={"width": width, "height": 900})
    complaints = []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on(
        "request",
        lambda request: request.url.startswith(("data:", path.as_uri())) or complaints.append(request.url),
    )
    page.goto(path.as_uri())
    page.wait_for_selector(".run")
    yield page
    page.close()
    assert complaints == []


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """The page of a stored rollout, and its frames: one run with no filter, and one with."""
    folder = tmp_path_factory.mktemp("room")
    assert not cli.main(["render", *ROOM.split(), "--speed", "0.5", "--save", str(folder / "a.npz")])
    assert not cli.main(["render", "--replay", str(folder / "a.npz"), "--out", str(folder / "a.html")])
    return folder / "a.html", rollout.load(folder / "a.npz")[1]


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text.replace("−", "-"))]


def facts(panel):
    return dict(
        zip(panel.locator("dt").all_inner_texts(), panel.locator("dd").all_inner_texts(), strict=True)
    )


def time_of(page):
    return numbers(page.inner_text("#time"))[0]


def test_a_click_on_an_agent_shows_the_rollouts_numbers(browser, room):
    path, frames = room
    sizes = np.array([np.hypot(*frame[1].crowds[0].corrections.T) for frame in frames])
    frame, agent = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
    scene = frames[frame][1]
    crowd = scene.crowds[0]
    with opened(browser, path) as page:
        page.fill("#scrub", str(frame))
        panel = page.locator(".run").nth(1)
        box = panel.locator("canvas").bounding_box()
        x, y = crowd.positions[agent] * (min(box["width"], box["height"]) - 4) / 1.2
        page.mouse.click(box["x"] + box["width"] / 2 + x, box["y"] + box["height"] / 2 - y)
        assert time_of(page) == pytest.approx(scene.time) and page.input_value("#agent") == str(agent)
        shown = facts(panel)
        expected = {
            "position": crowd.positions,
            "nominal velocity": crowd.velocities - crowd.corrections,
            "safe velocity": crowd.velocities,
            "limited by": crowd.binding,
            "reading": crowd.readings,
            "goal": crowd.goals,
        }
        for name, values in expected.items():
            assert numbers(shown[name])[-2:] == pytest.approx(values[agent], abs=1e-3), name
        others = np.where(np.arange(12) == agent, 9, np.hypot(*(crowd.positions - crowd.binding[agent]).T))
        assert f"because of agent {others.argmin()}." in panel.locator(".reason").inner_text()
        assert numbers(shown["safety margin"]) == pytest.approx([scene.safety_margin], rel=0.01)
        status = numbers(panel.locator(".status").inner_text())
        assert status == pytest.approx([scene.measure, 0, 0, scene.risk_bound], rel=1e-3)


def test_it_plays_steps_zooms_and_finds_the_first_collision_by_keyboard_in_a_narrow_window(browser, room):
    path, frames = room
    first = next(frame[0] for frame in frames if frame[0].touches)
    with opened(browser, path, width=360) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.keyboard.press("t")
        assert time_of(page) == pytest.approx(first.time)
        assert first.crowds[0].collided[int(page.input_value("#agent"))]
        assert f"collided at t = {first.time:.4g}" in page.locator(".reason").first.inner_text()
        page.keyboard.press("ArrowLeft")
        assert time_of(page) == pytest.approx(first.time - 0.03)
        before = page.locator(".run canvas").first.screenshot()
        page.keyboard.press("+")
        assert page.locator(".run canvas").first.screenshot() != before
        page.keyboard.press("Space")
        page.wait_for_function("() => player.time >= 4.5")
        assert page.inner_text("#play") == "Play" and time_of(page) == 4.5
        page.get_by_label(f"Touch at t = {first.time:.4g}", exact=True).dispatch_event("click")
        assert time_of(page) == pytest.approx(first.time)


def recorded(name, title="episode", agent="random", filter=None, **settings):
    env = RecordReplay(make(name, filter, **settings))
    infos = episode(env, agent)
    return env.replay(title), infos


def test_names_stay_text_in_the_page_and_in_a_notebook(browser, tmp_path):
    title = """</script><img src=x onerror="console.log(1)"> 'a' & "b" <!--"""
    replay, _ = recorded("Coverage", title, n_agents=5, horizon=0.05)
    replay.save(tmp_path / "a.html")
    with opened(browser, tmp_path / "a.html") as page:
        assert page.inner_text("h2") == title and title in page.title()
        page.set_content(replay._repr_html_())
        assert page.frame_locator("iframe").locator("h2").inner_text() == title


@pytest.mark.parametrize(
    ("name", "settings", "colours"),
    [
        (
            "Shepherding",
            {"n_leaders": 9, "n_followers": 50, "horizon": 0.1},
            ["0072b2", "b85c93", "77777f", "bfe8d9"],
        ),
        ("CoverageDensity", {"horizon": 1, "hazard_speed": 0.2}, ["77777f"]),
        ("Coverage", {"scenario": "office", "horizon": 1}, ["0072b2", "77777f"]),
        ("Coverage", {"horizon": 0.1, "n_agents": 9, "flow": (1, 0), "target": Disk((0, 2), 1)}, ["bfe8d9"]),
    ],
)
def test_each_kind_of_task_is_drawn(browser, tmp_path, name, settings, colours):
    replay, infos = recorded(name, filter={}, **settings)
    replay.save(tmp_path / "a.html")
    with opened(browser, tmp_path / "a.html") as page:
        page.check("#trails")
        page.fill("#scrub", page.get_attribute("#scrub", "max"))
        page.fill("#agent", "0")
        pixels = page.evaluate(
            """() => { const canvas = document.querySelector(".run canvas");
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            return [...new Set(new Uint32Array(data.buffer))]; }"""
        )
        assert set(colours) <= {each.to_bytes(4, "little")[:3].hex() for each in pixels}
        name, value = page.inner_text(".status").split()[:2]
        assert float(value) == pytest.approx(infos[name][-1], rel=1e-3)


@pytest.mark.parametrize("path", sorted(STORED.rglob("rollout.npz")), ids=lambda path: path.parent.name)
def test_a_stored_rollout_of_any_version_opens(browser, tmp_path, path):
    assert not cli.main(["render", "--replay", str(path), "--out", str(tmp_path / "a.html")])
    scene = rollout.load(path)[1][0][0]
    with opened(browser, tmp_path / "a.html") as page:
        page.fill("#agent", "1")
        shown = numbers(facts(page.locator(".run").first)["position"])
        assert shown == pytest.approx(scene.crowds[0].positions[1], abs=1e-3 * max(scene.scenario.size))


def test_a_loop_of_your_own_has_a_replay(browser, tmp_path):
    world = {"domain": Domain(size=(4, 2), boundary="walls"), "diffusion": 0, "dt": 0.1, "max_speed": 1}
    shield = RiskFilter([(1, 0, 0.5)], **world, horizon=9, agent_radius=0.1, progress=False)
    position = np.array([[-1.0, 0.0]])
    results = []
    for _ in range(30):
        results.append(shield.apply(position, [(1, 0)]))
        position += 0.1 * results[-1].velocities
    replay_of(results).save(tmp_path / "a.html")
    with opened(browser, tmp_path / "a.html") as page:
        page.fill("#scrub", "29")
        page.fill("#agent", "0")
        assert page.inner_text(".reason") == "Agent 0: The filter holds it, because of a hazard."
        assert numbers(facts(page.locator(".run"))["limited by"]) == [0.5, 0]


def test_a_large_episode_is_thinned_to_fit_keeps_its_touches_and_says_so(browser, tmp_path):
    replay, infos = recorded("Navigation", agent="nominal", n_agents=40, horizon=9)
    Replay(replay._runs, 60_000).save(tmp_path / "a.html")
    data = re.search(r'application/json">(.*?)</script>', (tmp_path / "a.html").read_text("utf-8"))[1]
    times = json.loads(data)["runs"][0]["times"]
    touches = 0.03 * (1 + np.flatnonzero(np.diff(infos["collided_fraction"], prepend=0)))
    assert len(data) < 61_000 and len(touches) > 5 and np.isin(touches.round(6), np.round(times, 6)).all()
    with opened(browser, tmp_path / "a.html") as page:
        assert f"thinned to {len(times)} of its 301 frames" in page.inner_text("#thinned")


def test_a_report_links_to_each_rows_worst_episode_and_its_table_fits_a_terminal(tmp_path, capsys):
    assert not cli.main(
        ["benchmark", *ROOM.split(), "--seeds", "4", "--workers", "1", "--out", str(tmp_path)]
    )
    printed = capsys.readouterr().out.split("Report:")[0]
    assert max(map(len, printed.splitlines())) <= 100 and "(µs)" in printed
    links = re.findall(r'href="(replays/[^"]+)">([^<]+)<', (tmp_path / "report.html").read_text("utf-8"))
    arms = json.loads((tmp_path / "results.json").read_text("utf-8"))["arms"]
    for arm, (path, label) in zip(arms, links, strict=True):
        worst = max(arm["episodes"], key=lambda each: (each["touched_fraction_final"], -each["return"]))
        assert label.endswith(f"seed {worst['seed']}")
        data = re.search(r'application/json">(.*?)</script>', (tmp_path / path).read_text("utf-8"))[1]
        assert json.loads(data)["runs"][0]["collided"][-1] == pytest.approx(
            12 * worst["collided_fraction_final"]
        )
