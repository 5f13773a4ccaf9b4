import importlib.util
from pathlib import Path

import pytest

from mfcbf_gym.cli import main


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("reproduse", "did you mean 'reproduce'"),
        ("reproduce --seed 2", "--seed"),
        ("reproduce --seeds 0", "seeds must be at least 1"),
        ("reproduce --seeds two", "two"),
        ("benchmark --task herding", "herding"),
        ("benchmark --agents nominl", "did you mean 'nominal'"),
        ("benchmark --agents nowhere:agent", "cannot load the agent"),
        ("benchmark --filters sampled:rate=0,5", "decimal point"),
        ("benchmark --filters sampeld", "did you mean 'sampled'"),
        ("benchmark --set n_agent=5", "did you mean 'n_agents'"),
        ("benchmark --scenario nothing.toml", "no scenario file"),
        ("benchmark --scenario crowded --task coverage", "is for shepherding"),
        ("benchmark --out .", "other files"),
        ("train --steps -1", "steps"),
        ("train --num-envs 100000", "num_envs"),
        ("train --num-envs 100000 --steps 100000000", "num_envs"),
        ("train --multiplier-rate 2", "--cost-limit"),
        ("benchmark --set dt=0.1 --set dt=0.2", "dt is set twice"),
        ("benchmark --filters risk:method=sampled", "method is set twice"),
        ("benchmark --agents runs/lr=3", "'runs/lr=3'"),
        ("benchmark --agents broken.py:nothing", "cannot load the agent"),
        ("benchmark --workers 2 --scheduler tcp://127.0.0.1:1", "--workers has no effect"),
        ("render --out a.png --fps 5", "--fps has no effect"),
        ("render --save a.npz --size 300", "--size has no effect"),
        ("check nothing.toml", "no scenario file"),
        ("train --resume", "not a run folder"),
        ("train --no-filter --correction-penalty 1", "correction_penalty"),
        ("render --out a.avi", "format"),
        ("render --replay broken.py", "not a whole rollout"),
        ("render --agent ppo-unfiltered --form agents --out a.png", "CoverageField"),
        ("render --agent broken:agent --out a.png", "seed 0: ZeroDivisionError"),
        ("render", "no display"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    Path("broken.py").write_text("def agent(env):\n    return lambda observation: 1 / 0\n")
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["broken.py"]


def test_a_missing_extra_gives_the_command_that_installs_it(monkeypatch, capsys):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    assert main(["train"]) == 2
    assert 'pip install ".[rl]"' in capsys.readouterr().err


def test_list_names_the_envs_the_agents_and_the_scenarios(capsys):
    assert main(["list"]) == 0
    assert {"mfcbf/ShepherdingDensity-v0", "feedback", "corridor"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("cells", [2, 3])
def test_a_grid_too_small_for_the_policy_is_named(cells, tmp_path, capsys):
    (tmp_path / "a.toml").write_text(f'version = 1\ntask = "coverage"\n[grids]\nobservation = {cells}')
    assert main(["train", "--scenario", str(tmp_path / "a.toml"), "--out", str(tmp_path / "run")]) == 2
    assert "observation_grid must be at least 4" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
