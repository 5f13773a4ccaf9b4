"""MAPPO in one file: robots share one policy, and a centralised critic judges their actions.

    python examples/mappo.py                  # 32 robots, behind the safety filter
    python examples/mappo.py --help

It ends by saving the policy, running it as an agent, and writing a replay. To enter the saved policy:

    mfcbf-gym benchmark --task navigation --agents feedback mappo=examples/mappo.py:saved

It follows Yu and others, "The Surprising Effectiveness of PPO in Cooperative Multi-Agent Games" (2022).
"""

import argparse
import dataclasses
import itertools
import math
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import nn

from mfcbf_gym.agents import PerAgent, make_agent
from mfcbf_gym.rendering import RecordReplay
from mfcbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper, to_multiagent


@dataclasses.dataclass
class Settings:
    robots: int = 32
    envs: int = 16
    horizon: float = 12.0  # seconds an episode
    updates: int = 60
    rollout: int = 100  # steps between updates
    epochs: int = 3
    minibatches: int = 8
    learning_rate: float = 2e-3
    discount: float = 0.95
    gae_lambda: float = 0.9
    clip: float = 0.2
    seed: int = 0
    out: Path = Path("results/mappo.pt")  # the policy's weights


LIDAR = 12


def task_settings(settings: Settings) -> dict:
    side = math.sqrt(settings.robots / 8)
    return {"n_agents": settings.robots, "size": (side, side), "horizon": settings.horizon}


def make_envs(settings: Settings):
    envs = gym.make_vec(
        "mfcbf/Navigation-v0",
        settings.envs,
        **task_settings(settings),
        autoreset_mode=AutoresetMode.SAME_STEP,  # an env that ends is reset at once
        num_threads=1,  # torch has the cores
    )
    return to_multiagent(VectorSafetyFilterWrapper(envs), lidar=LIDAR)


def mlp(*sizes: int) -> nn.Sequential:
    layers = [each for pair in itertools.pairwise(sizes) for each in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


class Policy(nn.Module):
    """From one robot's own view to its action."""

    def __init__(self, view_size: int) -> None:
        super().__init__()
        self.mean, self.log_std = mlp(view_size, 64, 64, 2), nn.Parameter(torch.full((2,), -0.7))

    def forward(self, views: torch.Tensor) -> torch.distributions.Normal:
        return torch.distributions.Normal(self.mean(views), self.log_std.exp(), validate_args=False)


class Critic(nn.Module):
    """From the whole state, (..., S), and each robot's view, (..., N, D), to each robot's value."""

    def __init__(self, state_size: int, view_size: int) -> None:
        super().__init__()
        self.of_state, self.value = mlp(state_size, 64, 16), mlp(16 + view_size, 64, 64, 1)

    def forward(self, states: torch.Tensor, views: torch.Tensor) -> torch.Tensor:
        shared = self.of_state(states).unsqueeze(-2).expand(*views.shape[:-1], -1)
        return self.value(torch.cat([shared, views], dim=-1)).squeeze(-1)


@torch.no_grad()
def collect(envs, views: np.ndarray, policy: Policy, critic: Critic, settings: Settings):
    """Return tensors of (steps, envs, ...), the last views, and who arrived in the episodes that ended."""
    steps, arrived = [], []
    for _ in range(settings.rollout):
        seen, state = torch.from_numpy(views), torch.from_numpy(envs.state())
        distribution = policy(seen)
        actions = distribution.sample()
        views, rewards, terminated, truncated, infos = envs.step(actions.numpy())
        ended = terminated | truncated
        # An env that ended has been reset, so the value of its last state comes from what `infos` kept.
        after = (infos["final_state"], infos["final_obs"]) if ended.any() else (envs.state(), views)
        step = {"views": seen, "states": state, "actions": actions}
        step["log_probs"] = distribution.log_prob(actions).sum(-1)
        step["values"] = critic(state, seen)
        step["next_values"] = critic(*map(torch.from_numpy, after)) * torch.from_numpy(~terminated)[:, None]
        step["rewards"] = torch.from_numpy(rewards).float()
        step["continues"] = torch.from_numpy(~ended)[:, None]
        steps.append(step)
        if ended.any():
            arrived += infos["final_info"]["goal_fraction"][ended].tolist()
    return {key: torch.stack([step[key] for step in steps]) for key in steps[0]}, views, arrived


def advantages_of(rollout: dict[str, torch.Tensor], settings: Settings) -> torch.Tensor:
    """Generalised advantage estimation. Rewards are scaled so that values lie in [0, 1]."""
    discount = settings.discount
    errors = (1 - discount) * rollout["rewards"] + discount * rollout["next_values"] - rollout["values"]
    for t in reversed(range(len(errors) - 1)):
        errors[t] += discount * settings.gae_lambda * rollout["continues"][t] * errors[t + 1]
    return errors


def update(rollout, policy: Policy, critic: Critic, optimiser, settings: Settings) -> None:
    advantages = advantages_of(rollout, settings)
    rollout |= {"returns": advantages + rollout["values"]}
    rollout |= {"advantages": (advantages - advantages.mean()) / (advantages.std() + 1e-8)}
    samples = {
        key: values.flatten(0, 1) for key, values in rollout.items()
    }  # each holds all of an env's robots
    for _ in range(settings.epochs):
        for chosen in torch.randperm(len(samples["views"])).chunk(settings.minibatches):
            batch = {key: values[chosen] for key, values in samples.items()}
            log_probs = policy(batch["views"]).log_prob(batch["actions"]).sum(-1)
            ratios = (log_probs - batch["log_probs"]).exp()
            clipped = ratios.clamp(1 - settings.clip, 1 + settings.clip)
            policy_loss = -torch.minimum(ratios * batch["advantages"], clipped * batch["advantages"]).mean()
            critic_loss = (critic(batch["states"], batch["views"]) - batch["returns"]).square().mean()
            optimiser.zero_grad()
            (policy_loss + critic_loss).backward()
            optimiser.step()


def train(settings: Settings) -> list[tuple[float, float]]:
    """Return the seconds and the share of the robots that arrived, for each round of episodes."""
    torch.manual_seed(settings.seed)
    envs, started, curve = make_envs(settings), time.perf_counter(), []
    (view_size,), (state_size,) = envs.agent_observation_space.shape, envs.single_state_space.shape
    policy, critic = Policy(view_size), Critic(state_size, view_size)
    optimiser = torch.optim.Adam([*policy.parameters(), *critic.parameters()], settings.learning_rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.1, settings.updates)
    views, _ = envs.reset(seed=settings.seed * settings.envs)
    for number in range(1, settings.updates + 1):
        rollout, views, arrived = collect(envs, views, policy, critic, settings)
        update(rollout, policy, critic, optimiser, settings)
        schedule.step()
        if arrived:
            curve.append((time.perf_counter() - started, float(np.mean(arrived))))
            print(f"update {number}, {curve[-1][0]:.0f} s: {curve[-1][1]:.3f} arrived", flush=True)
    settings.out.parent.mkdir(parents=True, exist_ok=True)
    torch.save(policy.state_dict(), settings.out)
    return curve


def saved(env, path: Path = Settings.out) -> PerAgent:
    """Return the saved policy's mean action as an agent, for any number of robots."""
    weights = torch.load(path, weights_only=True)
    policy = Policy(weights["mean.0.weight"].shape[1])
    policy.load_state_dict(weights)
    return PerAgent(policy.mean, lidar=LIDAR)


def write_replay(settings: Settings) -> float:
    """Run the saved policy on a seed that training never had. Return the share that arrived."""
    env = RecordReplay(SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", **task_settings(settings))))
    agent = make_agent(saved(env, settings.out), env)
    observation, info = env.reset(seed=10**6)
    ended = False
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
    env.replay("MAPPO").save(settings.out.with_suffix(".html"))
    return info["goal_fraction"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in dataclasses.asdict(Settings()).items():
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=type(default), default=default, help=f"{default}"
        )
    chosen = Settings(**vars(parser.parse_args()))
    train(chosen)
    print(f"{write_replay(chosen):.0%} arrived in the replay, {chosen.out.with_suffix('.html')}")
