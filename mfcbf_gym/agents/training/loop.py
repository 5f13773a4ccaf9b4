"""The training loop: learn, evaluate, save, and pick up again after an interruption."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Collection

import gymnasium as gym
import numpy as np
import torch
from rich.progress import Progress
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import logger
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.vec_env import VecNormalize

from mfcbf_gym import checks, migrations, user_code
from mfcbf_gym.agents.training import budget, curves, folder, models, own
from mfcbf_gym.agents.training.distillation import DistillingBuffer
from mfcbf_gym.agents.training.evaluation import EVALUATION_SEED, TRAINING_SEED, evaluate, fit_evaluations
from mfcbf_gym.agents.training.learners import CountEnvs, Learners, SharedLearners
from mfcbf_gym.agents.training.settings import TrainSettings, chosen_filter
from mfcbf_gym.agents.training.signals import uninterrupted
from mfcbf_gym.checks import Settings
from mfcbf_gym.envs.action_modes import refuse_idle_keywords
from mfcbf_gym.envs.catalogue import env_spec
from mfcbf_gym.envs.episode import Setup
from mfcbf_gym.envs.layers import swarm_env
from mfcbf_gym.scenario import documents, files
from mfcbf_gym.scenario.filter_defaults import penalty_unit
from mfcbf_gym.scenario.user_task import same_task
from mfcbf_gym.tasks.catalogue import name_of, task_of
from mfcbf_gym.text import expanded, parse_settings
from mfcbf_gym.wrappers import VectorSafetyFilterWrapper

# On resuming, these may change, and a run keeps its defaults of those.
_MAY_CHANGE = {"steps", "threads", "eval_every", "eval_episodes", "scenario", "set", "callback"}
_TUNED_ONCE = {"form", "discount", "learning_rate", "multiplier_rate", "sharp"}
_TUNED_ONCE |= {"planner", "residual", "imitation_steps", "network"}


class Trainer(BaseCallback):
    def __init__(
        self,
        settings: TrainSettings,
        path: str | os.PathLike[str],
        *,
        resume: bool,
        from_folder: Collection[str] = (),
    ) -> None:
        """`from_folder` names the settings that were read from the run folder, and not given by the user."""
        super().__init__()
        self.path = expanded(path)
        self.resume = resume
        self.code = own.imported(settings, from_folder)
        settings = dataclasses.replace(settings, task=self.code.task)
        stored, trained_on = folder.read_run(self.path) if resume else ({}, None)
        if trained_on and all(getattr(settings, key) == stored[key] for key in ("scenario", "set")):
            self.scenario = trained_on  # the file itself may be gone
        else:
            self.scenario = settings.chosen_scenario()
        self.task_type = task_of(self.scenario, settings.task, str(self.path))
        kept = {k: stored[k] for k in _TUNED_ONCE if resume and getattr(settings, k) is None}
        self.settings = dataclasses.replace(settings, **kept).tuned(self.scenario)
        if settings.method is None:  # a local run may have a default of its own
            self.code = self.code._replace(filter=chosen_filter(self.settings["method"]))
        self.own_callbacks = self.code.callbacks
        if self.own_callbacks and not isinstance(settings.callback, str):
            self.settings["callback"] = documents.encode(type(self.own_callbacks[0]))
        self.settings["task"] = name_of(self.task_type)
        if resume and same_task(stored["task"], self.settings["task"]):  # its file may have moved
            self.settings["task"] = stored["task"]
        joins_walls = resume and folder.joins_walls(self.path)
        self.description = folder.describe(self.settings, self.scenario, joins_walls)
        if resume:
            other = "scenario" if settings.set == stored["set"] else "set of settings"
            changed = [k for k, v in self.settings.items() if k not in _MAY_CHANGE and stored[k] != v]
            if changed := changed + ([other] if trained_on != self.scenario else []):
                had = f", {stored[changed[0]]!r}" if changed[0] in self.settings.keys() - _MAY_CHANGE else ""
                raise ValueError(f"cannot resume {self.path}: it was trained with another {changed[0]}{had}")
        else:
            settings.refuse_idle(self.settings, self.scenario)
            refuse_idle_keywords(parse_settings(settings.set), self.scenario, self.settings["form"])
        models.check_size(self.settings, self.scenario)
        self._refuse_overwriting()
        files.check_writable(self.path / "settings.json")
        options = self.code.filter.over(self.scenario.filter)
        weight = self.settings["correction_penalty"] or options.correction_penalty or 0.0
        penalty = {"correction_penalty": weight / penalty_unit(self.scenario)}
        self.evaluation_envs = self._make_envs(self.settings["eval_episodes"])
        self.evaluation_envs.reset(seed=EVALUATION_SEED)  # a bad scenario fails before any file exists
        self._plan_rounds(swarm_env(self.evaluation_envs).core.setup)
        kind = SharedLearners if self.settings["form"] == "agents" else Learners
        envs = self._make_envs(self.settings["num_envs"], self.episode_risk)
        learners = self.learners = kind(envs, self.settings | penalty)
        self.log = learners.log
        epsilon = 1e-12 if self.settings["form"] == "agents" else 1e-8  # one agent's reward changes little
        discount = self.settings["discount"]
        self.normalised = VecNormalize(learners, norm_obs=False, gamma=discount, epsilon=epsilon)
        walls = not (self.scenario.domain.periodic or joins_walls)
        self.model = models.build_model(self.settings, self.code, self.scenario, self.normalised, walls)
        used = models.hyperparameters(self.settings, self.code, self.scenario, learners.num_envs).items()
        self.description["hyperparameters"] = {
            k: user_code.source_of(v) if callable(v) else v for k, v in used
        }
        self.evaluations: curves.Rows = []
        self.seconds = 0.0
        self.saved_at = 0
        self.logged = 0
        self.trained = 0  # the steps that updates have used
        self.updating = contextlib.ExitStack()
        self.updated = False  # whether the last rollout was whole

    def _plan_rounds(self, setup: Setup) -> None:
        """Share out the risk that the run has left, and warn if none of its episodes will end."""
        settings = self.settings
        started = self.resume and (self.path / "checkpoint.npz").exists()
        with files.damage_in(self.path / "checkpoint.npz"):
            done = int(folder.read_checkpoint(self.path)[1]["steps"]) if started else 0
        self.most_episodes = budget.most_episodes(settings, setup, done)
        self.risk_left = budget.run_risk(settings, setup) if settings["filter"] else None
        if self.resume and self.risk_left is not None:
            self.risk_left = folder.risk_left(self.path, self.risk_left, done)
        self.episode_risk = budget.share_of_risk(settings, setup, self.risk_left, done)
        update = settings["num_envs"] * (models.rollout(settings) if settings["algorithm"] == "ppo" else 1)
        needed = budget.round_length(settings, setup)
        if not done and -(-settings["steps"] // update) * update < needed:
            also = "" if settings["planner"] else " and no multiplier moves"
            checks.warn(
                f"no training episode ends within {settings['steps']:,} steps, so progress.csv gets no row"
                f"{also}. One takes {needed:,} steps; fewer with a lower num_envs"
            )

    def _describe(self, episodes: int) -> None:
        """Write settings.json, with the risk that is left once so many more episodes have begun."""
        left = {}
        if self.risk_left is not None and self.episode_risk is not None:
            left["risk_left"] = max(self.risk_left - episodes * self.episode_risk, 0.0)
        files.write_json(self.path / "settings.json", self.description | left)

    def run(self, *, progress: bool) -> None:
        threads = torch.get_num_threads()
        torch.set_num_threads(self.settings["threads"])
        try:
            with files.locked(self.path), Progress(disable=not progress) as self.bar:
                self._refuse_overwriting()
                self._learn()
        finally:
            torch.set_num_threads(threads)
            self.normalised.close()
            self.evaluation_envs.close()

    def _refuse_overwriting(self) -> None:
        if not self.resume and files.has_content(self.path):
            raise FileExistsError(f"{self.path} is not empty; pass --resume, or choose another folder")

    def _make_envs(self, count: int, risk: float | None = None) -> gym.vector.VectorEnv:
        spec = env_spec(self.task_type, self.settings["form"])
        envs = gym.make_vec(spec, count, scenario=self.scenario, num_threads=self.settings["threads"])
        if not self.settings["filter"]:
            return envs
        options: Settings = self.code.filter.given()
        options |= {"risk": risk} if risk else {}
        options["correction_penalty"] = 0.0  # the log takes it off
        return VectorSafetyFilterWrapper(envs, **options)

    def _learn(self) -> None:
        model = self.model
        callbacks: list[BaseCallback] = [self, *self.own_callbacks]
        if isinstance(self.learners, SharedLearners):
            self.learners.policy = model.policy
            callbacks.insert(0, CountEnvs(self.learners))
        if self.learners.teacher.teaches and isinstance(model, PPO):
            model.rollout_buffer = DistillingBuffer(model, self.learners.teacher)
        if self.resume and (self.path / "checkpoint.npz").exists():
            with files.damage_in(self.path / "checkpoint.npz"):
                self._restore()
            an_update = models.rollout(self.settings) * self.settings["num_envs"]
            if model.num_timesteps > self.settings["steps"] + an_update:
                raise ValueError(f"steps must be at least the {model.num_timesteps:,} that the run has taken")
        self._describe(self.most_episodes)  # all is counted as spent, in case the run is killed
        self.trained = model.num_timesteps
        entropy = np.random.SeedSequence([self.settings["seed"], model.num_timesteps]).generate_state(1)[0]
        model.set_random_seed(int(entropy))
        self.normalised.seed(TRAINING_SEED + int(entropy))
        self.task = self.bar.add_task("training", total=self.settings["steps"], completed=model.num_timesteps)
        self.started = time.process_time() - self.seconds
        model.set_logger(Logger(None, self._boards()))
        try:
            with self.updating:
                if (left := self.settings["steps"] - model.num_timesteps) > 0:
                    model.learn(left, callbacks, reset_num_timesteps=False)
                if self.updated:
                    self.trained = model.num_timesteps
            model.num_timesteps = self.trained  # a user's callback may have stopped a rollout
            self._save()  # an evaluation can take long
            self._evaluate()
            self._finish()
        except KeyboardInterrupt:
            self._finish()
            raise
        except Exception:
            if self.trained > self.saved_at and not self.updated:  # as when a user's callback fails
                self._finish()
            raise
        finally:
            model.logger.close()

    @uninterrupted()
    def _finish(self) -> None:
        """Save the state of the last update, and give back the risk of the episodes that never began."""
        self.model.num_timesteps = self.trained
        self.log.rows = [row for row in self.log.rows if row["steps"] <= self.trained]
        self._save()
        self._describe(min(self.log.episodes, self.most_episodes))

    def _boards(self) -> list[logger.KVWriter]:
        if logger.SummaryWriter is None:
            checks.warn("TensorBoard is not installed, so the run folder gets only the CSV logs")
            return []
        return [TensorBoardOutputFormat(str(self.path / "tensorboard"))]

    def _on_training_start(self) -> None:
        fit_evaluations(self.own_callbacks, self.settings, self.scenario)

    def _on_step(self) -> bool:
        if len(self.log.rows) > self.logged:
            self.logged = len(self.log.rows)
            row = self.log.rows[-1]
            self._record("rollout", row)
            self.bar.update(self.task, description=f"return {row['return']:.1f}, cost {row['cost']:.3%}")
        self.bar.update(self.task, completed=self.num_timesteps)
        return True

    def _on_rollout_end(self) -> None:
        self.updating.enter_context(uninterrupted())
        self.updated = True

    def _on_rollout_start(self) -> None:
        """Between an update and the next rollout, the model and the log agree."""
        self.trained = self.model.num_timesteps
        self.updated = False
        self.updating.close()
        if self.model.num_timesteps - self.saved_at >= self.settings["eval_every"]:
            self._evaluate()
            self._save()

    def _record(self, section: str, row: dict[str, float]) -> None:
        for key, value in row.items():
            if key != "steps":
                self.model.logger.record(f"{section}/{key}", value)
        self.model.logger.dump(int(row["steps"]))

    def _evaluate(self) -> None:
        if self.evaluations and self.evaluations[-1]["steps"] == self.model.num_timesteps:
            return
        figures = evaluate(self.model.policy, self.evaluation_envs, self.settings)
        figures["seconds"] = self.log.seconds()
        self.evaluations.append({"steps": self.model.num_timesteps} | figures)
        self._record("eval", self.evaluations[-1])

    @uninterrupted()
    def _save(self) -> None:
        """The checkpoint is the one source for resuming; the other files are views of it."""
        self.saved_at = self.model.num_timesteps
        statistics = {f"return_{name}": float(value) for name, value in vars(self.normalised.ret_rms).items()}
        state = self.log.state() | {
            "steps": self.saved_at,
            "cpu_seconds": time.process_time() - self.started,
            "normalization": statistics,
            "evaluations": self.evaluations,
        }
        folder.write_checkpoint(self.path, models.export_arrays(self.model), state)
        files.write_json(self.path / "normalization.json", {"observations_normalized": False} | statistics)
        with files.replacing(self.path / "model.zip") as partial, user_code.pickled_by_value():
            self.model.save(partial, exclude=["_last_obs"])
        curves.write_logs(self.path, self.log.rows, self.evaluations)

    def _restore(self) -> None:
        arrays, state = folder.read_checkpoint(self.path)
        models.import_arrays(self.model, arrays)
        self.log.restore(migrations.checkpoint(state))
        self.model.num_timesteps = self.saved_at = state["steps"]
        self.evaluations = state["evaluations"]
        self.seconds = state["cpu_seconds"]
        self.logged = len(self.log.rows)
        for name, value in state["normalization"].items():
            setattr(self.normalised.ret_rms, name.removeprefix("return_"), np.float64(value))
        if (
            isinstance(self.model, SAC) and state["steps"]
        ):  # the replay buffer is not stored; the policy refills it
            self.model.learning_starts = 0
