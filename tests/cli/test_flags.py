"""Every flag of every command, given twice and on resuming, takes effect or is refused."""

import dataclasses
import functools
import json
import re
import shutil
from pathlib import Path

import pytest
from PIL import Image

from mfcbf_gym import cli
from mfcbf_gym.agents.training import folder

# Two values for each flag. The first is its default, where that can be written.
VALUES = {
    "dt": (0.1, 0.2),
    "agent": ("nominal", "random"),
    "agents": ("nominal", "random"),
    "algorithm": ("ppo", "sac"),
    "callback": ("stable_baselines3.common.callbacks:EventCallback", "mine:Note"),
    "correction_limit": (0.1, 0.2),
    "correction_penalty": (0.0, 0.5),
    "cost_limit": (0.1, 0.2),
    "cost_penalty": (0.0, 0.5),
    "discount": (0.8, 0.5),
    "eval_episodes": (4, 1),
    "eval_every": (10_000, 100),
    "filter": (True, False),
    "filters": ("off", "risk"),
    "first_seed": (0, 7),
    "form": ("field", "density"),
    "fps": (20.0, 2.0),
    "hyperparameters": ("n_epochs=2", "n_steps=10"),
    "imitation_steps": (0, 50),
    "learning_rate": (0.001, 0.01),
    "limits": (False, True),
    "max_fractions": (0.01, 0.02),
    "method": ("sampled", "continuous"),
    "multiplier_rate": (5.0, 6.0),
    "network": ("convolutional", "mlp"),
    "network_settings": ("log_std_init=-1", "ortho_init=true"),
    "num_envs": (16, 2),
    "out": ("a.png", "b.png"),
    "planner": (False, True),
    "local": (False, True),
    "residual": (False, True),
    "replay": ("a.npz", "b.npz"),
    "resume": (False, True),
    "save": ("a.npz", "b.npz"),
    "scenario": ("corridor", "moving"),
    "scheduler": ("tcp://127.0.0.1:1", "tcp://127.0.0.1:2"),
    "seed": (0, 1),
    "seeds": (50, 2),
    "set": ("horizon=2", "n_agents=9"),
    "sharp": (False, True),
    "size": (512, 200),
    "speed": (5.0, 2.0),
    "suite": ("v1", "v2"),
    "tasks": ("door", "flock"),
    "steps": (300, 200),
    "task": ("shepherding", "coverage"),
    "threads": (1, 2),
    "thresholds": (0.001, 0.002),
    "title": ("one", "two"),
    "trails": (False, True),
    "workers": (2, 1),
}
FLAGS = [
    (command, field.name)
    for command, options in cli._COMMANDS.items()
    for field in dataclasses.fields(options)
    if field.name not in ("given", "file")
]
FREE_ON_RESUMING = ("steps", "threads", "eval_every", "eval_episodes", "callback")


def flag(name, value):
    if isinstance(value, bool):
        return [f"--{'no-' * (not value)}{name}"]
    return [f"--{name.replace('_', '-')}", str(value)]


def own_flags(command):
    return pytest.mark.parametrize(
        "name", [n for c, n in FLAGS if c == command and n not in ("out", "resume")]
    )


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("command", "name"), FLAGS)
def test_a_flag_given_twice_adds_up_or_is_refused(command, name):
    (first, second), start = VALUES[name], ["office"] * (command in ("check", "calibrate"))
    once = getattr(cli._parse(command, [*start, *flag(name, second)]), name)
    twice = [
        *start,
        *flag(name, first),
        "=".join(flag(name, second)).replace("-", "_").replace("__", "--", 1),
    ]
    if isinstance(once, tuple):
        assert getattr(cli._parse(command, twice), name) == (first, second)
    else:
        assert str(once) == str(second)
        assert getattr(cli._parse(command, [*start, *flag(name, second) * 2]), name) == once
        with pytest.raises(ValueError, match=f"only one of.*{name.replace('_', '-')}"):
            cli._parse(command, twice)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run whose settings differ from the defaults wherever they can."""
    path = tmp_path_factory.mktemp("run")
    options = (
        "--no-filter --steps 100 --seed 1 --cost-penalty 0.5 --cost-limit 0.2 --multiplier-rate 6 --threads 2"
    )
    options += " --learning-rate 0.01 --discount 0.5 --num-envs 2 --eval-every 100 --eval-episodes 1"
    assert cli.main(["train", *options.split(), "--out", str(path)]) == 0
    return path


@pytest.mark.expensive
@own_flags("train")
def test_a_flag_on_resuming_training_takes_effect_or_is_refused(name, run, capsys):
    shutil.copytree(run, "run")
    stored = folder.read_run(run)[0]
    value = next(each for each in VALUES[name] if each != stored.get(name))
    status = cli.main(["train", "--resume", "--out", "run", *flag(name, value)])
    if name in FREE_ON_RESUMING:
        assert (status, folder.read_run(Path("run"))[0]) == (0, stored | {name: value})
        assert folder.read_checkpoint(Path("run"))[1]["steps"] == (value if name == "steps" else 100)
    else:
        assert (status, folder.read_run(Path("run"))[0]) == (2, stored)
        assert name in capsys.readouterr().err


def outputs(command, out, **changes):
    for name, horizon in (("short", 2), ("corridor", 1)):
        Path(name).write_text(f'version = 1\ntask = "coverage"\n[time]\nhorizon = {horizon}\ndt = 0.025')
    options = {"scenario": "short", "seeds": 1, "workers": 1, "out": out}
    options |= ({"filters": "off"} if command == "benchmark" else {}) | changes
    assert cli.main([command, *(word for pair in options.items() for word in flag(*pair))]) == 0
    untimed = re.sub(
        r"<td[^>]*>[\d,.]+<small></small></td>\s*</tr>", "", Path(out, "report.html").read_text("utf-8")
    )
    return Path(out, "results.json").read_bytes(), untimed


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    return functools.cache(lambda command: (out := tmp_path_factory.mktemp(command), outputs(command, out)))


@pytest.mark.expensive
@pytest.mark.parametrize(
    ("command", "name"),
    [
        (c, n)
        for c, n in FLAGS
        if c in ("benchmark", "reproduce") and n not in ("out", "workers", "scheduler", "suite", "tasks")
    ],
)
def test_a_flag_on_a_rerun_gives_what_it_gives_in_a_new_folder(command, name, first_run):
    used, before = first_run(command)
    shutil.copytree(used, "a")
    change = {name: {"scenario": "corridor", "task": "coverage"}.get(name, VALUES[name][1])}
    rerun = outputs(command, "a", **change)
    assert rerun == outputs(command, "b", **change)
    assert (rerun == before) == (name in ("task", "resume"))


@pytest.fixture(scope="module")
def rollout(tmp_path_factory):
    path = tmp_path_factory.mktemp("rollout") / "saved.npz"
    assert (
        cli.main(["render", "--set", "horizon=3", "n_agents=5", "--filters", "off", "--save", str(path)]) == 0
    )
    return path


@own_flags("render")
def test_a_flag_on_a_replay_takes_effect_or_is_refused(name, rollout, capsys):
    replay = ["render", "--replay", str(rollout)]
    assert cli.main([*replay, "--out", "a.gif"]) == 0
    status = cli.main([*replay, "--out", "b.gif", *flag(name, VALUES[name][1])])
    if name in ("size", "speed", "fps"):
        with Image.open("b.gif") as gif:
            expected = {"size": (200, 13, 50), "speed": (512, 13, 120), "fps": (512, 3, 500)}[name]
            assert (gif.width, gif.n_frames, gif.info["duration"]) == expected
    elif name == "save":
        assert Path("b.npz").read_bytes()
    elif name in ("trails", "limits"):
        assert status == 0 and Path("a.gif").read_bytes() != Path("b.gif").read_bytes()
    else:
        assert (status, f"--{name}" in capsys.readouterr().err) == (2, True)


def test_a_tilde_is_the_home_folder_in_every_path(tmp_path, monkeypatch, run):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    shutil.copytree(run, home / "run")
    (home / "a.toml").write_text('version = 1\ntask = "coverage"\n[time]\nhorizon = 2')
    for line in (
        "render --scenario=~/a.toml --agent=~/run --save=~/a.npz",
        "render --replay=~/a.npz --out=~/a.png",
        "check ~/a.toml --out=~/b.png",
        "train --resume --out=~/run",
        "benchmark --scenario=~/a.toml --agents=mine=~/run --seeds=1 --workers=1 --out=~/x",
    ):
        assert cli.main(line.split()) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert json.loads((home / "x/results.json").read_text())["arms"][0]["agent"] == "mine"
