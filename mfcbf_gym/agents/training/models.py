"""Build the Stable-Baselines3 models, and move their state to and from plain arrays."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.sac.policies import SACPolicy

from mfcbf_gym import checks
from mfcbf_gym.agents.policy import FEWEST_CELLS, TorusFeatures, TorusPolicy
from mfcbf_gym.checks import Array
from mfcbf_gym.scenario import Scenario

_SAC_NETWORK: dict[str, Any] = {"features_extractor_class": TorusFeatures, "net_arch": [128]}
_SHARED_NETWORK: dict[str, Any] = {"net_arch": [64, 64]}
_WIDE_LOG_STD = -0.7  # of an exploration wide enough to find a door
ROLLOUT = 50  # PPO's decisions an env between updates
_BYTES_A_CELL = 50  # of a stored observation, with its share of a batch's activations
_BYTES_A_VIEW = 3000


def check_size(settings: dict[str, Any], scenario: Scenario) -> None:
    """Refuse, by name, what the network or the machine cannot hold."""
    if settings["num_envs"] > settings["steps"]:
        raise ValueError(f"num_envs must be at most steps, {settings['steps']}, got {settings['num_envs']}")
    if settings["form"] == "agents":
        checks.memory("num_envs", settings["num_envs"] * scenario.groups[0].size * _BYTES_A_VIEW)
        return
    cells = checks.count("observation_grid", scenario.observation_grid, low=FEWEST_CELLS)
    stored = 100_000 if settings["algorithm"] == "sac" else ROLLOUT * settings["num_envs"]  # observations
    size = min(stored, ROLLOUT * settings["steps"]) * cells**2 * _BYTES_A_CELL
    checks.memory("num_envs or observation_grid", size)


def build_model(settings: dict[str, Any], scenario: Scenario, env: VecEnv, walls: bool) -> PPO | SAC:
    policy, options = _policy(settings, walls)
    if settings["form"] == "agents" or (settings["sharp"] and scenario.conventions.has_floor):
        options["log_std_init"] = _WIDE_LOG_STD
    shared = {
        "gamma": settings["discount"],
        "seed": settings["seed"],
        "device": "cpu",
        "policy_kwargs": options,
    }
    rate = settings["learning_rate"]
    if settings["algorithm"] == "sac":
        memory = min(settings["steps"] + env.num_envs, 100_000)
        return SAC(policy, env, rate, buffer_size=memory, batch_size=128, ent_coef="auto_0.001", **shared)
    batch = ROLLOUT * env.num_envs // (5 if env.num_envs > 4 else 1)
    shared |= {"n_steps": ROLLOUT, "batch_size": batch, "n_epochs": 4, "gae_lambda": 0.9, "target_kl": 0.05}
    return PPO(policy, env, LinearSchedule(rate, rate / 10, 1.0), **shared)


def build_policy(
    settings: dict[str, Any], observed: spaces.Space[Any], actions: spaces.Space[Any], walls: bool
) -> BasePolicy:
    policy, options = _policy(settings, walls)
    with torch.random.fork_rng(devices=[]):  # loading an agent must not disturb the caller's seed
        return policy(observed, actions, lambda _: 0.0, **options)


def _policy(settings: dict[str, Any], walls: bool) -> tuple[Any, dict[str, Any]]:
    if settings["form"] == "agents":
        return ActorCriticPolicy, dict(_SHARED_NETWORK)
    if settings["algorithm"] == "sac":
        return SACPolicy, _SAC_NETWORK | {"features_extractor_kwargs": {"walls": walls}}
    return TorusPolicy, {"walls": walls, "sharp": settings["sharp"]}


def _optimisers(model: BaseAlgorithm) -> list[Any]:
    if isinstance(model, SAC):
        return [model.actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer]
    return [model.policy.optimizer]


def export_arrays(model: BaseAlgorithm) -> dict[str, Array]:
    tensors = {f"policy/{name}": value for name, value in model.policy.state_dict().items()}
    for k, optimiser in enumerate(_optimisers(model)):
        for index, moments in optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser{k}/{index}/{name}": value for name, value in moments.items()}
    if isinstance(model, SAC):
        tensors["log_ent_coef"] = model.log_ent_coef
    return {name: value.detach().numpy() for name, value in tensors.items()}


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, torch.Tensor]:
    return {key.removeprefix(prefix): torch.tensor(a) for key, a in arrays.items() if key.startswith(prefix)}


def load_weights(policy: BasePolicy, arrays: dict[str, Array]) -> None:
    policy.load_state_dict(_under("policy/", arrays))


def import_arrays(model: Any, arrays: dict[str, Array]) -> None:
    load_weights(model.policy, arrays)
    for k, optimiser in enumerate(_optimisers(model)):
        state: dict[int, dict[str, torch.Tensor]] = {}
        for key, value in _under(f"optimiser{k}/", arrays).items():
            index, name = key.split("/")
            state.setdefault(int(index), {})[name] = value
        optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    if "log_ent_coef" in arrays:
        model.log_ent_coef.data = torch.tensor(arrays["log_ent_coef"])
