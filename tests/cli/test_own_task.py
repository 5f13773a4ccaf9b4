"""The example task, copied elsewhere, in every command."""

import csv
import json
import shutil
import sys
from pathlib import Path

import pytest

from mfcbf_gym.cli import main
from mfcbf_gym.rendering import rollout

pytestmark = pytest.mark.expensive
EXAMPLE = Path(__file__).parents[2] / "examples/formation.py"
SITE = """version = 2
task = "mine:Formation"
[domain]
size = [10, 6]
[time]
horizon = 3
[agents]
count = 20
max_speed = 1
[parameters]
radius = 0.7
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLE, "mine.py")
    Path("site.toml").write_text(SITE)


def run(line):
    return main(line.split())


def metrics(folder):
    return [
        {key: each["mean"] for key, each in arm["metrics"].items()}
        for arm in json.loads(Path(folder, "results.json").read_text())["arms"]
    ]


def test_the_example_forms_its_ring_past_the_hazards_on_two_workers():
    assert len(EXAMPLE.read_text().splitlines()) <= 60
    assert run("benchmark --task mine:Formation --seeds 2 --workers 2 --out a") == 0
    free, safe = metrics("a")
    assert (free["lost_fraction_final"] > 0.3, safe["lost_fraction_final"]) == (True, 0)
    assert safe["formed_final"] > 0.9
    assert "formed at the end" in Path("a/report.html").read_text()


def test_a_changed_task_is_measured_again():
    line = "benchmark --task mine.py:Formation --scenario site.toml --seeds 1 --workers 1 --out a --resume"
    assert run(line) == 0
    before = metrics("a")[0]["return"]
    Path("mine.py").write_text(
        EXAMPLE.read_text().replace("max(self.scenario.size)) / 2", "max(self.scenario.size)) / 4")
    )
    assert (run(line), metrics("a")[0]["return"]) == (0, pytest.approx(before / 2))


def test_every_command_takes_it_and_no_stored_file_imports_it(capsys):
    for line in (
        "list",
        "check site.toml",
        "reproduce --scenario site.toml --seeds 1 --workers 1",
        "train --scenario site.toml --steps 100 --num-envs 2 --eval-episodes 1 --out run",
        "train --resume --steps 200 --out run",
        "benchmark --scenario site.toml --agents run --seeds 1 --workers 1",
        "render --scenario site.toml --agent run --save a.npz --out a.png",
    ):
        assert run(f"{line} --task mine:Formation") == 0
    del sys.modules["mine"]
    Path("mine.py").write_text("open('imported', 'w')")
    capsys.readouterr()
    for line in (
        "check site.toml",
        "train --resume --out run",
        "train --scenario site.toml",
        "render --agent run --out b.png",
        "benchmark --scenario site.toml",
    ):
        assert (run(line), "mine:Formation" in capsys.readouterr().err) == (2, True)
    assert run("render --replay a.npz --out b.png") == 0
    assert Path("b.png").read_bytes() == Path("a.png").read_bytes()
    assert rollout.load("a.npz")[1][0][0].points.shape == (36, 2)
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    ("task", "said"),
    [("mine:Missing", "cannot load the task"), ("mine:Disk", "subclass"), ("coverag", "did you mean")],
)
def test_a_mistaken_task_gets_one_line(task, said, capsys):
    assert (run(f"render --task {task} --out a.png"), said in capsys.readouterr().err) == (2, True)


@pytest.mark.parametrize("name", [r"=1+$\frac$<b>", "@[/red]"])
def test_the_name_of_a_measure_stays_text(name, capsys):
    Path("odd.py").write_text(
        "from mfcbf_gym.tasks import Task\n"
        "class Odd(Task):\n"
        "    defaults = {'n_agents': 5, 'horizon': 2}\n"
        f"    def measure(self, state): return {{{name!r}: state.time}}\n"
        "    def reward(self, state, measures): return 0.0\n"
    )
    assert run("benchmark --task odd.py:Odd --agents random --seeds 2 --workers 1 --out out") == 0
    assert name in capsys.readouterr().out
    assert "<b>" not in Path("out/report.html").read_text(encoding="utf-8")
    assert run("train --task odd.py:Odd --steps 8 --num-envs 1 --eval-episodes 1 --out run") == 0
    for path in ("out/results.csv", "out/curves.csv", "run/progress.csv", "run/evaluations.csv"):
        with Path(path).open(encoding="utf-8", newline="") as file:
            cells = [cell for row in csv.reader(file) for cell in row if name in cell]
        assert cells and all(cell.startswith(f"'{name}") for cell in cells)
