"""The algorithm's settings, a user's network and callback, and what a run logs."""

import csv
import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from running import make
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EvalCallback
from stable_baselines3.common.sb2_compat.rmsprop_tf_like import RMSpropTFLike

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import TrainSettings, folder, train
from mfcbf_gym.agents.training.evaluation import EVALUATION_SEED
from mfcbf_gym.cli import main
from mfcbf_gym.experiments.suite import SUITES

pytestmark = pytest.mark.expensive
ROOM = ("n_agents=8", "size=[1,1]", "horizon=0.6")
TINY = TrainSettings(task="navigation", set=ROOM, steps=100, num_envs=2, eval_episodes=1)
FLAGS = ["train", "--task", "navigation", "--set", *ROOM, "--steps", "100", "--num-envs", "2", "--out", "run"]
MINE = """
import pathlib
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy

pathlib.Path("imported").touch()

class Narrow(ActorCriticPolicy):
    def __init__(self, *arguments, width=3, **keywords):
        super().__init__(*arguments, net_arch=[width], **keywords)

class Note(BaseCallback):
    def _on_step(self):
        pathlib.Path("steps").write_text(str(self.num_timesteps))
        return True
"""


class Needy(BaseCallback):
    def __init__(self, path):
        super().__init__()

    def _on_step(self):
        return True


class Stop(BaseCallback):
    def _on_step(self):
        return self.num_timesteps < 130


def run(path, **changes):
    train(dataclasses.replace(TINY, **changes), path, progress=False)
    return json.loads((path / "settings.json").read_text())


def test_the_algorithms_and_the_networks_settings_take_effect_and_are_recorded(tmp_path):
    given = {"n_steps": 10, "clip_range": 0.05, "target_kl": None}
    layers = {"net_arch": [7, 5], "activation_fn": torch.nn.ELU, "optimizer_class": "AdamW"}
    recorded = run(tmp_path, hyperparameters=given, network_settings=layers)
    model = PPO.load(tmp_path / "model.zip")
    assert (model.n_steps, model.clip_range(1), model.target_kl) == (10, 0.05, None)
    assert [type(each).__name__ for each in model.policy.mlp_extractor.critic] == ["Linear", "ELU"] * 2
    assert model.policy.value_net.in_features == 5
    assert isinstance(model.policy.optimizer, torch.optim.AdamW)
    assert recorded["hyperparameters"].items() >= (given | {"vf_coef": model.vf_coef}).items()
    again = ["--network-settings", *recorded["settings"]["network_settings"]]
    assert main(["train", "--resume", "--steps", "120", "--out", str(tmp_path), *again]) == 0
    assert folder.read_checkpoint(tmp_path)[1]["steps"] == 120
    env = make("Navigation", n_agents=3)
    assert make_agent(tmp_path, env).predict(env.reset(seed=0)[0])[0].shape == (6,)


def test_sac_takes_its_own_settings(tmp_path):
    given = {
        "task": "coverage",
        "set": (),
        "algorithm": "sac",
        "hyperparameters": ("tau=0.1", "ent_coef=0.01"),
    }
    run(tmp_path, network="mlp", **given)
    assert SAC.load(tmp_path / "model.zip").tau == 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hyperparameters": ["n_epoch=3"]}, "did you mean 'n_epochs'"),
        ({"hyperparameters": ["gamma=0.5"]}, "the setting discount gives it"),
        ({"hyperparameters": ["clip_range=wide"]}, "clip_range must be"),
        ({"hyperparameters": ["n_epochs=0"]}, "n_epochs must be"),
        ({"hyperparameters": {"clip_range": lambda left: left}}, "clip_range cannot be recorded"),
        ({"hyperparameters": ["device=cuda"]}, "device, which a run sets for itself"),
        ({"network_settings": ["activation_fn=MSELoss"]}, "network_settings or hyperparameters do not fit"),
        ({"callback": "mine.py"}, "callback must be written module:name"),
        ({"callback": Needy}, "callback must be an instance, or a class that needs no arguments"),
        ({"network_settings": ["depth=3"]}, "depth"),
        ({"network_settings": ["activation_fn=Relu"]}, "activation_fn must be a class of torch"),
        ({"residual": True}, "residual needs a flock"),
        ({"residual": False, "local": True}, "residual has no effect"),
        ({"residual": False, "set": (*ROOM, "delay=0.06")}, "residual has no effect"),
        ({"network": "attention"}, "attention needs a flock"),
        ({"network": "deepsets"}, "did you mean 'deep-sets'"),
        ({"network": "pathlib:Path"}, "network must be a subclass"),
        ({"callback": "pathlib:Path"}, "callback must be a BaseCallback"),
        ({"planner": False, "imitation_steps": 5}, "imitation_steps needs the algorithm"),
        ({"set": (*ROOM, "delay=0.06"), "correction_limit": 0.1}, "cannot teach a residual policy"),
        ({"task": "coverage", "set": (), "planner": True, "form": "field"}, "planner needs"),
        ({"task": "coverage", "set": (), "network_settings": ["net_arch=[8]"]}, "net_arch has no effect"),
    ],
)
def test_a_mistake_is_named_before_any_file_is_written(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()


def test_a_users_network_and_callback_run_and_no_run_folder_imports_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nets.py").write_text(MINE)
    own = ["--network", "nets.py:Narrow", "--callback", "nets.py:Note"]
    assert main([*FLAGS, *own, "--network-settings", "width=4"]) == 0
    assert (tmp_path / "steps").read_text() == "100"
    assert folder.read_checkpoint(tmp_path / "run")[0]["policy/action_net.weight"].shape == (2, 4)
    assert main(["train", "--resume", "--steps", "200", "--out", "run"]) == 2
    assert "pass --network nets.py:Narrow --callback nets.py:Note" in capsys.readouterr().err
    assert main(["train", "--resume", "--steps", "200", "--out", "run", *own]) == 0
    env = make("Navigation", n_agents=3)
    seen = env.reset(seed=0)[0]
    actions = [
        make_agent(each, env).predict(seen, deterministic=True)[0] for each in ("run", "run/model.zip")
    ]
    assert np.array_equal(*actions)
    (tmp_path / "imported").unlink()
    code = "import gymnasium as g, mfcbf_gym.agents as a; a.make_agent('run', g.make('mfcbf/Navigation-v0'))"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "no file may import" in error
    assert not (tmp_path / "imported").exists()
    (tmp_path / "nets.py").unlink()
    subprocess.run([sys.executable, "-c", code.replace("'run'", "'run/model.zip'")], check=True)


def test_evaluations_leave_the_weights_as_they_are(tmp_path):
    for every in (50, 1000):
        run(tmp_path / str(every), steps=200, eval_every=every)
    (first, often), (second, once) = (folder.read_checkpoint(tmp_path / name) for name in ("50", "1000"))
    assert len(often["evaluations"]) > len(once["evaluations"])
    assert all(np.array_equal(first[name], second[name]) for name in first)


def test_a_schedule_takes_the_place_of_the_learning_rate(tmp_path):
    given = ["learning_rate=math:sin", "normalize_advantage=False"]
    with pytest.raises(ValueError, match="learning_rate has no effect"):
        run(tmp_path, learning_rate=0.1, hyperparameters=given)
    run(tmp_path, hyperparameters=given)
    model = PPO.load(tmp_path / "model.zip")
    assert (model.lr_schedule(0.0), model.normalize_advantage) == (0.0, False)


def test_a_callback_that_stops_the_run_leaves_it_at_its_last_update(tmp_path):
    assert run(tmp_path, callback=Stop(), steps=400)["settings"]["callback"].endswith(":Stop")
    assert folder.read_checkpoint(tmp_path)[1]["steps"] == 100


def test_the_logs_hold_the_tasks_metrics_their_spread_and_the_wall_time(tmp_path):
    run(tmp_path, task="coverage", set=("horizon=3",), eval_episodes=3)
    with (tmp_path / "evaluations.csv").open() as last, (tmp_path / "progress.csv").open() as rounds:
        row, rows = list(csv.DictReader(last))[-1], list(csv.DictReader(rounds))
    env, errors = make("CoverageField", {}, horizon=3), []
    for seed in range(EVALUATION_SEED, EVALUATION_SEED + 3):
        seen, agent, steps = env.reset(seed=seed)[0], make_agent(tmp_path, env), []
        while not steps or not steps[-1][3]:
            steps.append(env.step(agent.predict(seen, deterministic=True)[0]))
            seen = steps[-1][0]
        errors.append([step[4]["coverage_error"] for step in steps])
    means, finals = np.mean(errors, axis=1), np.array(errors)[:, -1]
    logged = [float(row[f"coverage_error_{name}"]) for name in ("mean", "mean_std", "final", "final_std")]
    assert logged == pytest.approx([means.mean(), means.std(), finals.mean(), finals.std()], rel=1e-3)
    assert rows[0].keys() >= row.keys()
    assert 0 < float(rows[0]["seconds"]) < float(rows[-1]["seconds"]) < float(row["seconds"])


@pytest.mark.parametrize("task", SUITES["v2"].tasks)
@pytest.mark.filterwarnings("ignore:no training episode ends")
def test_each_task_of_the_suite_trains_in_the_form_that_it_is_scored_in(task, tmp_path):
    run(tmp_path, task=None, scenario=f"v2/{task}", set=("horizon=3",), steps=50, num_envs=1)
    assert folder.read_run(tmp_path)[0]["form"] == SUITES["v2"].tasks[task].form


@pytest.mark.parametrize(
    "stored",
    [
        {"hyperparameters": ['clip_range="run/note.py\\u003af"']},
        {"hyperparameters": ["clip_range='\"run/note.py\\x3af\"'"]},
        {"network_settings": ['optimizer_kwargs={a = "run/note.py\\u003af"}']},
        {"method": 'default:method="run/note.py\\u003af"'},
        *({name: "run/note.py:f"} for name in ("task", "method", "network", "callback")),
    ],
)
def test_nothing_that_a_run_folder_stores_is_imported(stored, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(Path(__file__).parents[1] / "stored/v4/planned/robots", "run")
    Path("run/note.py").write_text("open('imported', 'w').close()\ndef f(left):\n    return 0.1\n")
    description = json.loads(Path("run/settings.json").read_text())
    description["settings"] |= stored
    Path("run/settings.json").write_text(json.dumps(description))
    for more in ([], ["--set", "n_agents=3"], ["--scenario", "v2/rooms"]):
        assert main(["train", "--resume", "--out", "run", *more]) == 2
    assert "no file may import" in capsys.readouterr().err
    assert not Path("imported").exists()


def test_an_optimiser_that_counts_in_plain_numbers_is_saved_and_resumed(tmp_path):
    settings = dataclasses.replace(TINY, network_settings={"optimizer_class": RMSpropTFLike})
    train(settings, tmp_path, progress=False)
    first = folder.read_checkpoint(tmp_path)[0]["optimiser0/0/step"]
    train(dataclasses.replace(settings, steps=200), tmp_path, resume=True, progress=False)
    assert folder.read_checkpoint(tmp_path)[0]["optimiser0/0/step"] > first > 0


@pytest.mark.parametrize("given", [{"train_freq": (4, "step")}, ['train_freq=(4, "step")']])
def test_sac_takes_a_tuple(given, tmp_path):
    run(tmp_path, task="coverage", set=("horizon=3",), algorithm="sac", network="mlp", hyperparameters=given)
    assert SAC.load(tmp_path / "model.zip").train_freq.frequency == 4


@pytest.mark.parametrize(
    ("name", "settings", "changes"),
    [
        ("CoverageField", {"horizon": 2}, {"task": "coverage", "set": ("horizon=2",)}),
        ("Navigation", {"n_agents": 3, "horizon": 0.3}, {}),
        ("Navigation", {"n_agents": 3, "horizon": 0.3}, {"planner": False}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(Monitor|not of the same type)")
def test_sb3s_own_evaluation_runs_on_a_plain_env(name, settings, changes, tmp_path):
    evaluation = EvalCallback(
        make(name, **settings), eval_freq=20, n_eval_episodes=1, best_model_save_path=tmp_path / "best"
    )
    run(tmp_path / "run", callback=CallbackList([evaluation]), **changes)
    assert evaluation.best_mean_reward > 0
    assert (tmp_path / "best/best_model.zip").exists()


class Failing(BaseCallback):
    def _on_step(self):
        return 1 / (self.num_timesteps < 130)


def test_a_callback_that_fails_leaves_the_last_update_saved(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(tmp_path, callback=Failing(), steps=400)
    assert folder.read_checkpoint(tmp_path)[1]["steps"] == 100
