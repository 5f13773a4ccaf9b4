"""Build the Stable-Baselines3 models, and move their state to and from plain arrays."""

import inspect
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.sac.policies import SACPolicy

from mfcbf_gym import checks
from mfcbf_gym.agents.learning.sets import AttentionPolicy, DeepSetsPolicy
from mfcbf_gym.agents.policy import FEWEST_CELLS, TorusFeatures, TorusPolicy
from mfcbf_gym.agents.training import own
from mfcbf_gym.agents.training.defaults import HOLONOMIC, adds_to_a_law, is_residual
from mfcbf_gym.checks import Array, Settings
from mfcbf_gym.envs.local import NEIGHBOURS, windows_in_a_view
from mfcbf_gym.scenario import Scenario
from mfcbf_gym.tasks.catalogue import BUILT_IN
from mfcbf_gym.text import parse_settings

_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC}
_WIDE_LOG_STD = -0.7  # of an exploration wide enough to find a door
_DOGS_LOG_STD = -0.9  # with more noise, the mean action learns to rely on it
_BYTES_A_CELL = 50  # of a stored observation, with its share of a batch's activations
_BYTES_A_VIEW = 60
# The batch's size is given as how many make up a rollout.
_PPO: Settings = {"n_steps": 50, "batch_size": 5, "n_epochs": 4, "gae_lambda": 0.9, "target_kl": 0.05}
_PPO_BY_NETWORK: dict[str, Settings] = {
    "deep-sets": {"n_steps": 25, "batch_size": 10, "n_epochs": 3, "gae_lambda": 0.8, "ent_coef": 0.015},
    "attention": {"n_steps": 100, "batch_size": 6, "n_epochs": 6},
}

_ON_A_LAW_LOG_STD = -1.1  # it starts from a law that works
# A transport plan leaves little to gain. A critic that sees one agent tells the time by its place, and would
# pay it to hang back, so the advantages do without the critic's forecasts. The exploration is narrow too.
_ON_A_TRANSPORT_PLAN = {"gae_lambda": 1.0}
_ON_A_TRANSPORT_PLAN_LOG_STD = -2.5
# The algorithm's arguments that a setting of ours gives, and those that a run needs for itself.
_OURS = {"gamma": "discount", "seed": "seed", "policy": "network", "policy_kwargs": "network_settings"}
_FIXED = {"env", "device", "tensorboard_log", "verbose", "stats_window_size", "_init_setup_model"}
_FIXED |= {"rollout_buffer_class", "rollout_buffer_kwargs"}


def rollout(settings: Settings) -> int:
    """Return the most decisions in each env between two updates."""
    given = parse_settings(settings.get("hyperparameters", ())) if settings.get("algorithm") != "sac" else {}
    ours = _PPO | _PPO_BY_NETWORK.get(settings.get("network", ""), {})
    return checks.count("n_steps", (ours | given)["n_steps"], low=2)


def check_size(settings: Settings, scenario: Scenario) -> None:
    """Refuse, by name, what the network or the machine cannot hold."""
    if settings["num_envs"] > settings["steps"]:
        raise ValueError(f"num_envs must be at most steps, {settings['steps']}, got {settings['num_envs']}")
    stored = rollout(settings) * settings["num_envs"]  # observations
    if settings["form"] == "agents":
        checks.memory("num_envs or n_steps", stored * scenario.agents.count * _BYTES_A_VIEW)
        return
    cells = checks.count("observation_grid", scenario.grids.observation, low=FEWEST_CELLS)
    stored = 100_000 if settings["algorithm"] == "sac" else stored
    size = min(stored, rollout(settings) * settings["steps"]) * cells**2 * _BYTES_A_CELL
    checks.memory("num_envs or observation_grid", size)


def hyperparameters(settings: Settings, code: own.Code, scenario: Scenario, learners: int) -> Settings:
    """Return the algorithm's arguments that have no setting of their own. The user's go before ours."""
    kind = _ALGORITHMS[settings["algorithm"]]
    given = {  # TOML has only lists, and the algorithms take only tuples
        name: tuple(value) if isinstance(value, list) else value
        for name, value in code.hyperparameters.items()
    }
    for name in given.keys() & {*_OURS, "learning_rate"}:
        if name != "learning_rate" or not callable(given[name]):
            raise ValueError(
                f"hyperparameters cannot hold {name}; the setting {_OURS.get(name, name)} gives it"
            )
    for name in given.keys() & _FIXED:
        raise ValueError(f"hyperparameters cannot hold {name}, which a run sets for itself")
    parameters = inspect.signature(kind).parameters
    usual = {name: each.default for name, each in parameters.items() if name not in (*_OURS, *_FIXED)}
    checks.known(f"hyperparameter of {kind.__name__}", given, usual)
    del usual["learning_rate"]
    if kind is SAC:
        if "episode" in np.ravel(given.get("train_freq", ())).tolist() and learners > 1:
            raise ValueError(f"train_freq can count episodes only with num_envs=1, got {learners}")
        memory = min(settings["steps"] + learners, 100_000)
        return (
            usual
            | {"buffer_size": memory, "batch_size": 128, "ent_coef": "auto_0.001"}
            | _checked(given, usual)
        )
    tuned = _PPO_BY_NETWORK.get(settings["network"], {})
    if adds_to_a_law(settings, scenario):
        tuned = {"batch_size": 2 if scenario.flock_model else 20, "n_epochs": 2}  # dogs are few
    if _follows_transport(settings, scenario):
        tuned |= _ON_A_TRANSPORT_PLAN
    ours = _PPO | tuned | {"n_steps": rollout(settings)}
    ours["batch_size"] = ours["n_steps"] * learners // (ours["batch_size"] if learners > 4 else 1)
    if settings["imitation_steps"] and settings["form"] != "agents":  # imitation moves a field further
        ours["target_kl"] = None
    return usual | ours | _checked(given, usual)


def _follows_transport(settings: Settings, scenario: Scenario) -> bool:
    return bool(settings["planner"]) and scenario.task == "coverage"


def _checked(given: Settings, usual: Settings) -> Settings:
    """Stable-Baselines3 would fail on most wrong values only at the first update, and name none."""
    for name, value in given.items():
        if isinstance(usual.get(name), bool):
            checks.switch(name, value)
        elif name in ("n_steps", "n_epochs", "batch_size", "buffer_size"):
            given[name] = checks.count(name, value)
        elif isinstance(usual.get(name), float) and not callable(value):
            checks.number(
                name,
                value,
                low=-1.0 * (name == "ent_coef"),
                high=1.0 if name in ("gae_lambda", "tau") else checks.LARGEST,
            )
        elif name in ("target_kl", "clip_range_vf") and value is not None and not callable(value):
            checks.positive(name, value)
    return given


def build_model(
    settings: Settings, code: own.Code, scenario: Scenario, env: VecEnv, walls: bool
) -> PPO | SAC:
    policy, options = _policy(settings, code.network, scenario, walls)
    if _follows_transport(settings, scenario):
        options.setdefault("log_std_init", _ON_A_TRANSPORT_PLAN_LOG_STD)
    elif adds_to_a_law(settings, scenario):
        options.setdefault("log_std_init", _ON_A_LAW_LOG_STD)
    elif settings["form"] == "agents" or (settings["sharp"] and scenario.conventions.has_floor):
        options.setdefault("log_std_init", _DOGS_LOG_STD if policy is AttentionPolicy else _WIDE_LOG_STD)
    rate = settings["learning_rate"]
    kind = _ALGORITHMS[settings["algorithm"]]
    arguments = {"learning_rate": LinearSchedule(rate, rate / 10, 1.0) if kind is PPO else rate}
    arguments |= {"gamma": settings["discount"], "seed": settings["seed"], "policy_kwargs": options}
    arguments |= hyperparameters(settings, code, scenario, env.num_envs)
    try:
        model = kind(policy, env, device="cpu", **arguments)
        model.predict(env.observation_space.sample(), deterministic=True)
    except (TypeError, AssertionError, RuntimeError, AttributeError) as error:
        raise ValueError(f"network, network_settings or hyperparameters do not fit: {error}") from error
    return model


def build_policy(
    settings: Settings,
    scenario: Scenario,
    observed: spaces.Space[Any],
    actions: spaces.Space[Any],
    walls: bool,
) -> BasePolicy:
    """Return a run's network, for its stored weights."""
    policy, options = _policy(settings, own.stored_network(settings), scenario, walls)
    if own.arguments(settings["hyperparameters"], lambda source, what: None).get("use_sde"):
        options["use_sde"] = True
    with torch.random.fork_rng(devices=[]):  # loading an agent must not disturb the caller's seed
        return policy(observed, actions, lambda _: 0.0, **options)


def _policy(
    settings: Settings, network: own.Network, scenario: Scenario, walls: bool
) -> tuple[Any, Settings]:
    name = settings["network"]
    given = dict(network.settings)
    base = SACPolicy if settings["algorithm"] == "sac" else ActorCriticPolicy
    if ":" in name:
        if not (isinstance(network.kind, type) and issubclass(network.kind, base)):
            raise ValueError(f"network must be a subclass of Stable-Baselines3's {base.__name__}, got {name}")
        return network.kind, given
    if name == "deep-sets":
        motion = settings["planner"] and is_residual(scenario)
        steers_a_point = motion or (settings["local"] and scenario.dynamics == "unicycle")
        ours = settings["task"] in BUILT_IN  # a subclass may observe numbers that are no vectors
        layout = {"holonomic": ours and (steers_a_point or scenario.dynamics in HOLONOMIC), "motion": motion}
        layout |= {
            "windows": windows_in_a_view(scenario),
            "neighbours": NEIGHBOURS * bool(scenario.agent_radius),
        }
        return DeepSetsPolicy, layout | given
    if name != "convolutional":
        return AttentionPolicy if name == "attention" else base, given
    if base is SACPolicy:
        features = {"features_extractor_class": TorusFeatures, "features_extractor_kwargs": {"walls": walls}}
        return base, features | {"net_arch": [128]} | given
    for key in given.keys() & {"net_arch", "activation_fn"}:
        checks.refuse_idle(key, "on the convolutional network, but only on mlp or one of your own")
    return TorusPolicy, {"walls": walls, "sharp": settings["sharp"]} | given


def _optimisers(model: BaseAlgorithm) -> list[Any]:
    if isinstance(model, SAC):
        return list(filter(None, [model.actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer]))
    return [model.policy.optimizer]


def export_arrays(model: BaseAlgorithm) -> dict[str, Array]:
    tensors = {f"policy/{name}": value for name, value in model.policy.state_dict().items()}
    for k, optimiser in enumerate(_optimisers(model)):
        for index, moments in optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser{k}/{index}/{name}": value for name, value in moments.items()}
    if isinstance(model, SAC) and model.log_ent_coef is not None:
        tensors["log_ent_coef"] = model.log_ent_coef
    # An optimiser may also keep plain numbers, such as its count of steps, and None for what it has not used.
    return {
        name: torch.as_tensor(value).detach().numpy() for name, value in tensors.items() if value is not None
    }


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
