"""The manual's code runs, its commands parse, and its links and names are real."""

import importlib
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from running import make

from mfcbf_gym import cli
from mfcbf_gym.scenario import load_scenario
from mfcbf_gym.scenario.reader import SHIPPED

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language) and page != TUTORIAL]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def commands_in(text):
    lines = text.replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("mfcbf-gym ")]


@pytest.mark.expensive
def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = {}
    for language, text in re.findall(
        r"^```(\w+)\n(.*?)^```", TUTORIAL.read_text("utf-8"), re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(text, found)
        assert not any(cli.main(command) for command in commands_in(text))
    assert found["unfiltered"]["goal_fraction"] == 1 and found["unfiltered"]["collided_fraction"] > 0.5
    assert [found[name]["collided_fraction"] for name in ("filtered", "random", "trained")] == [0, 0, 0]
    arrived = np.genfromtxt("runs/first/evaluations.csv", delimiter=",", names=True)["goal_fraction_final"]
    assert arrived[0] < 0.5 and arrived[-1] > 0.9
    assert found["trained"]["goal_fraction"] > 0.8 > found["random"]["goal_fraction"]
    assert all(
        map(
            Path.exists,
            map(Path, ("robots.html", "runs/first/learning_curve.png", "results/first/report.html")),
        )
    )


@pages_with("python")
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})


@pages_with("toml")
def test_the_scenarios_start(page, tmp_path):
    for part in ("office.yaml", "office.png"):
        shutil.copy(SHIPPED / part, tmp_path)
    for text in blocks(page, "toml"):
        (tmp_path / "a.toml").write_text(text)
        scenario = load_scenario(tmp_path / "a.toml")
        assert make(scenario.task.title(), {}, scenario=scenario).reset(seed=0)[1]["cost"] == 0


def test_the_commands_parse():
    commands = [each for page in PAGES for text in blocks(page, "sh") for each in commands_in(text)]
    assert len(commands) > 10
    for name, *arguments in commands:
        cli._parse(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings]


def test_the_listed_names_are_the_exported_ones():
    rows = re.findall(
        r"^\| `(mfcbf_gym\S*)` \| (.*) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE
    )
    assert len(rows) == 8
    for module, names in rows:
        assert re.findall(r"\w+", names) == importlib.import_module(module).__all__
        for name in re.findall(r"\w+", names):
            assert f"::: {module}.{name}\n" in (ROOT / "docs/api.md").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_named_source_files_exist(page):
    for name in re.findall(r"`(\w+/[\w/]*(?:\.py|/))`", page.read_text("utf-8")):
        assert any(any(ROOT.glob(f"{folder}{name}")) for folder in ("", "mfcbf_gym/**/")), name


@pytest.mark.expensive
@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("train_sb3", lambda found: found["mean"] > 39),
        ("own_simulator", lambda found: found["arrived"] > 0.95 and found["worst"] <= 0.01),
        ("custom_barrier", lambda found: found["nearness"] > 0.47 and found["info"]["cost"] < 0.01),
    ],
)
def test_the_examples_do_what_they_say(name, holds):
    assert holds(runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


@pytest.mark.expensive
def test_robots_in_processes_of_their_own_pass_each_other():
    printed = subprocess.run(
        [sys.executable, ROOT / "examples/one_robot.py"], capture_output=True, text=True, check=True
    )
    gap, way = map(float, re.findall(r"-?\d\.\d+", printed.stdout))
    assert 0 < gap < 0.2 and way < 0.03
