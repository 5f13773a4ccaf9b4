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
        ("train --resume", "not a run folder"),
        ("train --no-filter --correction-penalty 1", "correction_penalty"),
        ("render --out a.avi", "format"),
        ("render --replay broken.py", "not a whole rollout"),
        ("render --agent ppo-filtered --form agents --out a.png", "CoverageField"),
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
