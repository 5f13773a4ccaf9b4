import csv
import dataclasses
import json
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from gymnasium.wrappers import FrameStackObservation
from running import command, episode, make, wait_for
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.catalogue import SHIPPED
from mfcbf_gym.agents.policy import TorusPolicy
from mfcbf_gym.agents.training import TrainSettings, folder, models, train
from mfcbf_gym.agents.training.distillation import correction_descent
from mfcbf_gym.agents.training.multiplier import Multiplier
from mfcbf_gym.cli import main
from mfcbf_gym.geometry.grids import sample

pytestmark = pytest.mark.expensive
TINY = TrainSettings(steps=200, num_envs=2, eval_episodes=1, eval_every=100)


def logged(path):
    with (path / "progress.csv").open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def look(name="CoverageField"):
    env = make(name)
    return env, env.reset(seed=0)[0]


def test_ppo_learns_to_cover_behind_the_filter(tmp_path):
    train(TrainSettings(steps=6400), tmp_path, progress=False)
    env = make("CoverageField", {})
    learnt, still = (
        np.mean([episode(env, a, s)["coverage_error"] for s in range(4)]) for a in (tmp_path, "nominal")
    )
    assert learnt < 0.7 * still
    assert max(row["cost"] for row in logged(tmp_path)) < 1e-3


@pytest.mark.parametrize(("algorithm", "kind", "form"), [("ppo", PPO, "density"), ("sac", SAC, "field")])
def test_a_run_folder_is_whole_and_reloads_anywhere(algorithm, kind, form, tmp_path, monkeypatch):
    settings = dataclasses.replace(TINY, algorithm=algorithm, form=form, steps=100, filter=form == "field")
    train(settings, tmp_path, progress=False)
    train(dataclasses.replace(settings, steps=200), tmp_path, resume=True, progress=False)
    assert [row["steps"] for row in logged(tmp_path)] == [100, 200]
    assert {"normalization.json", "learning_curve.png", "evaluations.csv"} <= {
        p.name for p in tmp_path.iterdir()
    }
    assert list((tmp_path / "tensorboard").glob("events*"))
    env, observation = look()
    expected = kind.load(tmp_path / "model.zip").predict(observation, deterministic=True)[0]
    code = (
        "import sys, gymnasium as gym; from mfcbf_gym.agents import make_agent;"
        "env = gym.make('mfcbf/CoverageField-v0');"
        "print(make_agent(sys.argv[1], env).predict(env.reset(seed=0)[0], deterministic=True)[0].tolist())"
    )
    assert (
        json.loads(subprocess.check_output([sys.executable, "-c", code, tmp_path], timeout=300))
        == expected.tolist()
    )
    (tmp_path / "model.zip").unlink()
    for module, name in ((pickle, "load"), (pickle, "loads"), (torch, "load")):
        monkeypatch.delattr(module, name)
    assert np.array_equal(make_agent(tmp_path, env).predict(observation, deterministic=True)[0], expected)
    assert abs(expected).max() > 0


def test_penalties_change_the_learner_but_not_the_logged_return(tmp_path):
    ways = [{}, {"correction_penalty": 5.0}, {"cost_penalty": 1e4}]
    for k, way in enumerate(ways):
        train(dataclasses.replace(TINY, **way), tmp_path / str(k), progress=False)
    first, second = zip(
        *([row["return"] for row in logged(tmp_path / str(k))] for k in range(3)), strict=True
    )
    assert len(set(first)) == 1
    assert len(set(second)) == 3


@pytest.mark.parametrize(("limit", "rises"), [(0.0, True), (0.5, False)])
def test_the_multiplier_rises_only_above_the_limit(limit, rises, tmp_path):
    train(
        dataclasses.replace(TINY, filter=False, cost_limit=limit, multiplier_rate=5), tmp_path, progress=False
    )
    rows = logged(tmp_path)
    assert rows[-1]["multiplier"] == pytest.approx(rises * 5 * sum(row["cost"] for row in rows))
    assert rows[-1]["total_cost"] == pytest.approx(100 * sum(row["cost"] for row in rows))


@pytest.mark.parametrize(("start", "limit"), [(0.07, 0.001), (0.5, 0.0001), (0.02, 0.01)])
def test_the_pid_law_holds_a_cost_that_answers_slowly_below_its_limit(start, limit):
    multiplier, cost = Multiplier("cost", limit), start
    for _ in range(250):
        multiplier.follow({"cost": cost})
        cost += 0.2 * (start / (1 + multiplier.value) ** 1.3 - cost)
    assert cost == pytest.approx(0.6 * limit, rel=0.02)
    assert multiplier.value == pytest.approx((start / cost) ** (1 / 1.3) - 1, rel=0.05)


def test_the_books_count_the_agents_lost_in_unfinished_episodes_too(tmp_path):
    (tmp_path / "a.toml").write_text(
        'version = 1\ntask = "coverage"\n[time]\nhorizon = 40\n[agents]\ncount = 7\n'
        '[[hazards]]\nshape = "disk"\ncenter = [0, 0]\nradius = 1.2\n'
    )
    settings = dataclasses.replace(TINY, scenario=tmp_path / "a.toml", filter=False)
    with pytest.warns(UserWarning, match="start lies outside the floor"):
        train(settings, tmp_path / "run", progress=False)
    assert [row["total_lost"] for row in logged(tmp_path / "run")] == [14, 28]
    assert folder.read_checkpoint(tmp_path / "run")[1]["total_lost"] == 42


def test_distillation_follows_the_downhill_gradient_of_the_squared_correction(rng):
    env = make("CoverageField", {}, decision_interval=0.05, diffusion=0, start=None, max_speed=2)
    env.reset(seed=0)
    action, before = rng.uniform(-0.5, 0.5, 128), env.unwrapped.positions.T.copy()
    env.step(action)
    running = env.unwrapped.core.episode
    running.world.agents.positions[:] = before
    safe, step = running.world.agents.velocities / 2, 1e-3 * rng.normal(size=128)

    def loss(field):
        sample(running.world.frame, field.reshape(2, 8, 8), before, asked := np.empty(before.shape))
        return ((safe - asked) ** 2).sum(axis=0).mean() / 2

    fall = (loss(action - step) - loss(action + step)) / 2
    assert correction_descent(running) @ step == pytest.approx(fall, rel=1e-6, abs=0)
    assert abs(fall) > 1e-9


def test_a_taught_policy_leans_less_on_the_filter_and_its_weight_survives_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr("mfcbf_gym.agents.training.multiplier._GAINS", (0.5, 1.5, 0.3))
    short = dataclasses.replace(TINY, steps=4000, num_envs=8, eval_every=10_000, learning_rate=0.002)
    for name, limit in (("free", 10.0), ("taught", 0.01)):
        train(dataclasses.replace(short, correction_limit=limit), tmp_path / name, progress=False)
    free, taught = (logged(tmp_path / name)[-1] for name in ("free", "taught"))
    assert taught["correction"] < free["correction"] / 2
    assert free["teaching"] == 0
    assert main(["train", "--resume", "--steps", "4400", "--out", str(tmp_path / "taught")]) == 0
    assert logged(tmp_path / "taught")[-1]["teaching"] > taught["teaching"] / 20 > 1


@pytest.mark.parametrize("name", ["ppo-taught", "ppo-lagrangian"])
def test_the_shipped_safe_policies_need_no_filter(name):
    runs = [episode(make("CoverageField"), name, seed) for seed in range(2000, 2010)]
    assert np.mean([run["cost"] for run in runs]) < 0.001
    assert np.mean([run["coverage_error"] for run in runs]) < 0.14


def test_a_run_is_neither_overwritten_nor_resumed_with_other_settings(tmp_path):
    train(TINY, tmp_path, progress=False)
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(FileExistsError, match="--resume"):
        train(TINY, tmp_path)
    with pytest.raises(ValueError, match="another seed"):
        train(dataclasses.replace(TINY, seed=1), tmp_path, resume=True)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_training_resumes_after_an_interruption(stop, tmp_path):
    options = (
        f"train --out {tmp_path} --steps 1000000 --num-envs 2 --eval-every 100 --eval-episodes 1".split()
    )
    with command(*options) as process:
        wait_for((tmp_path / "progress.csv").exists, process)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode == (-stop if stop == signal.SIGKILL else 128 + stop)
    reached = folder.read_checkpoint(tmp_path)[1]
    assert main(["train", "--out", str(tmp_path), "--resume", "--steps", str(reached["steps"] + 100)]) == 0
    resumed = folder.read_checkpoint(tmp_path)[1]
    assert resumed["steps"] == reached["steps"] + 100
    assert resumed["training"][:-1] == reached["training"]


@pytest.mark.parametrize(
    ("task", "name"), [("ShepherdingField", "ppo-filtered"), ("CoverageField", "ppo-taught")]
)
def test_the_policy_follows_shifts_flips_and_turns_of_the_torus(task, name):
    env, observation = look(task)
    agent, grids = make_agent(name, env), observation.reshape(-1, 16, 16)

    def field(seen):
        return agent.predict(seen.ravel(), deterministic=True)[0].reshape(2, 8, 8)

    assert field(np.roll(grids, (6, 2), (1, 2))) == pytest.approx(
        np.roll(field(grids), (3, 1), (1, 2)), abs=1e-5
    )
    assert field(grids[:, ::-1]) == pytest.approx(field(grids)[:, ::-1] * [[[-1]], [[1]]], abs=1e-5)
    assert field(grids.swapaxes(1, 2)) == pytest.approx(field(grids).swapaxes(1, 2)[::-1], abs=1e-5)


def test_in_a_room_the_policy_acts_as_on_a_torus_of_its_mirror_images(rng):
    grids = rng.random((2, 16, 16), np.float32)
    room = make_agent("ppo-taught", make("CoverageField", boundary="walls"))
    doubled = make("CoverageField", observation_grid=32, action_grid=16)
    torus = PPO(TorusPolicy, doubled, policy_kwargs={"sharp": True}).policy
    weights = folder.read_checkpoint(SHIPPED / "coverage-ppo-taught")[0]
    models.load_weights(torus, weights | {"policy/log_std": np.zeros(512, np.float32)})
    images = np.pad(grids, ((0, 0), (0, 16), (0, 16)), "symmetric")
    expected = torus.predict(images.ravel(), deterministic=True)[0].reshape(2, 16, 16)[:, :8, :8]
    assert room.predict(grids.ravel(), deterministic=True)[0] == pytest.approx(expected.ravel(), abs=1e-5)


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_a_saved_model_keeps_its_boundary(boundary, tmp_path):
    PPO(TorusPolicy, make("CoverageField", boundary=boundary)).save(tmp_path / "a.zip")
    assert PPO.load(tmp_path / "a.zip").policy.mlp_extractor.field.walls == (boundary == "walls")


@pytest.mark.parametrize("name", ["ppo-filtered", "ppo-unfiltered"])
@pytest.mark.parametrize("task", ["CoverageField", "ShepherdingField"])
def test_shipped_policies_beat_the_nominal_agent(task, name):
    env = make(task, {}, horizon=40)
    ours, theirs = (
        evaluate_policy(make_agent(each, env), env, 3, warn=False)[0] for each in (name, "nominal")
    )
    assert ours > theirs + 3


@pytest.mark.parametrize(
    ("name", "settings"), [("CoverageField", {"n_agents": 30_000}), ("CoverageDensity", {})]
)
def test_the_shipped_coverage_policy_carries_over_to_other_sizes(name, settings):
    trained_on, other = (
        episode(env, "ppo-filtered") for env in (make("CoverageField", {}), make(name, {}, **settings))
    )
    assert other["coverage_error"].mean() <= trained_on["coverage_error"].mean()


def test_a_policy_on_the_wrong_task_is_refused():
    with pytest.raises(ValueError, match="CoverageField-v0"):
        make_agent("ppo-unfiltered", make("Coverage"))


def test_a_resumed_run_starts_from_its_weights_and_its_optimiser(tmp_path):
    train(dataclasses.replace(TINY, steps=400), tmp_path, progress=False)
    before = folder.read_checkpoint(tmp_path)[0]
    train(dataclasses.replace(TINY, steps=400), tmp_path, resume=True, progress=False)
    assert abs(before["policy/mlp_extractor.field.weight"]).max() > 0
    np.testing.assert_equal(folder.read_checkpoint(tmp_path)[0], before)


def test_training_runs_without_tensorboard(tmp_path, monkeypatch):
    monkeypatch.setattr("stable_baselines3.common.logger.SummaryWriter", None)
    with pytest.warns(UserWarning, match="TensorBoard"):
        train(TINY, tmp_path, progress=False)
    assert len(logged(tmp_path)) == 2


def test_a_seed_fixes_a_trained_agents_exploration_and_leaves_torchs_stream_alone():
    (env, observation), state = look(), torch.get_rng_state()
    agents = [make_agent("ppo-filtered", env, seed=seed) for seed in (1, 1, 2)]
    first, again, other = ([agent.predict(observation)[0] for _ in range(2)] for agent in agents)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert not np.array_equal(*first)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("frames", [2, 3, 4])
def test_the_policy_reads_stacked_frames_as_channels_or_refuses(frames):
    joined = VecFrameStack(DummyVecEnv([lambda: make("CoverageField")]), frames)
    told = PPO(TorusPolicy, joined, policy_kwargs={"observation_grid": 16})
    for model in (told, PPO(TorusPolicy, FrameStackObservation(make("CoverageField"), frames))):
        assert model.policy.mlp_extractor.trunk.shape == (2 * frames, 16, 16)
        assert model.predict(model.env.reset())[0].shape == (1, 128)
    if frames > 2:
        with pytest.raises(ValueError, match="observation_grid"):
            PPO(TorusPolicy, joined).predict(joined.reset())


def test_a_model_for_another_grid_that_was_saved_with_a_plain_space_still_loads(tmp_path):
    env = make("CoverageField", observation_grid=32)
    model = PPO(TorusPolicy, env)
    expected = model.predict(observation := env.reset(seed=0)[0], deterministic=True)[0]
    del model.observation_space.grid_cells
    model.save(tmp_path / "a.zip")
    assert np.array_equal(PPO.load(tmp_path / "a.zip").predict(observation, deterministic=True)[0], expected)
