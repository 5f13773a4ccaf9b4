"""Coverage of target densities, and the cost of a drawn layout: `python -m benchmarks.targets`."""

import itertools
import math
import os
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from benchmarks.tables import folder, picture, rounded, row, run_parts, seeds, table
from benchmarks.timing import filtered, seconds
from mfcbf_gym import cli
from mfcbf_gym.agents import make_agent
from mfcbf_gym.geometry.layouts import LAYOUTS
from mfcbf_gym.safety import Disk

AGENTS = 2000
POSTS = [Disk((-1.6, 1.9), 0.4), Disk((0.1, -1.7), 0.45), Disk((1.9, 1.2), 0.3), Disk((1.55, -0.1), 0.15)]
SITES: dict[str, dict[str, Any]] = {
    "the paper's torus": {
        "hazards": POSTS,
        "diffusion": 0.005,
        "start": None,
        "start_clearance": 0.2,
        "horizon": 5,
    },
    "a walled site": {"hazards": POSTS, "diffusion": 2e-4, "version": 2, "size": (2 * math.pi,) * 2}
    | {"max_speed": 1, "horizon": 15},
}


def word(text: str = "SWARM", size: tuple[int, int] = (640, 640)) -> Path:
    image, font = Image.new("L", size, 255), font_manager.findfont("DejaVu Sans:bold")
    ImageDraw.Draw(image).text((size[0] / 2, size[1] / 2), text, 0, ImageFont.truetype(font, 135), "mm")
    folder("").mkdir(parents=True, exist_ok=True)
    image.save(path := folder(f"word-{size[1]}.png"))
    return path


def _targets() -> dict[str, Any]:
    x, y = (np.indices((128, 128)) + 0.5) / 128 * 2 * math.pi - math.pi
    blobs = 2 * np.exp(-((x + 1.3) ** 2 + (y - 0.8) ** 2) / 0.8) + np.exp(
        -((x - 1.6) ** 2 + (y + 1) ** 2) / 0.4
    )
    return {
        "two unequal blobs": blobs,
        "a ring": abs(np.hypot(x, y) - 2) < 0.35,
        "a word, from a picture": word(),
    }


def _error_of_samples(settings: dict[str, Any], seed: int) -> float:
    env, rng = gym.make("mfcbf/Coverage-v0", **settings | {"density_grid": 512}), np.random.default_rng(seed)
    env.reset(seed=seed)
    density = env.unwrapped.target_density
    cells = np.unravel_index(
        rng.choice(density.size, AGENTS, p=density.ravel() / density.sum()), density.shape
    )
    positions = (np.transpose(cells) + rng.random((AGENTS, 2))) / 512 * 2 * math.pi - math.pi
    return env.reset(seed=seed, options={"positions": positions})[1]["coverage_error"]


def errors() -> None:
    table(
        "targets",
        "target",
        "on",
        "`feedback`'s last error: mean, worst",
        "of 2,000 independent samples",
        "lost",
    )
    for (name, target), (site, settings) in itertools.product(_targets().items(), SITES.items()):
        settings = settings | {"n_agents": AGENTS, "target": target}
        env, results = filtered("Coverage", 0.01, **settings), []
        agent = make_agent("feedback", env)
        for seed in seeds(20):
            observation, ended = env.reset(seed=seed)[0], False
            while not ended:
                observation, _, _, ended, info = env.step(agent.predict(observation)[0])
            results.append((info["coverage_error"], _error_of_samples(settings, seed), info["lost_fraction"]))
        own, sampled, lost = np.transpose(results)
        row(
            name,
            site,
            f"{own.mean():.3f}, {own.max():.3f}",
            f"{sampled.mean():.3f}",
            round(AGENTS * lost.sum()),
        )


def resets() -> None:
    table("layout-resets", "filtered", *(f"a reset with `{name}`: ms, and in steps" for name in LAYOUTS))
    site = {"size": (20, 20), "max_speed": 1, "diffusion": 1e-3}
    for name, task, settings in (
        ("`Navigation-v0`, 64 robots", "Navigation", {}),
        ("the same with 16", "Navigation", {"n_agents": 16}),
        (
            "150 lifelong unicycles in 24 m",
            "Navigation",
            {
                "n_agents": 150,
                "agent_radius": 0.25,
                "size": (24, 24),
                "max_speed": 1,
                "dt": 0.075,
                "dynamics": "unicycle",
                "lifelong": True,
            },
        ),
        ("`Coverage-v0`, 720 agents", "Coverage", site),
    ):
        cells = []
        for layout in LAYOUTS:
            env = filtered(task, layout=layout, **settings)
            env.reset(seed=0), env.action_space.seed(0)
            actions = itertools.cycle([env.action_space.sample() for _ in range(20)])
            reset, step = seconds(env.reset, 10), seconds(lambda: env.step(next(actions)), 100)  # noqa: B023
            cells.append(f"{rounded(1e3 * reset)}, {rounded(reset / step)}")
        row(name, *cells)


def animation() -> None:
    posts = "".join(
        f'[[hazards]]\nshape = "disk"\ncenter = [{x}, {y}]\nradius = {r}\n'
        for x, y, r in ((-3.4, 1.7, 0.5), (0.4, -1.7, 0.55), (3.6, 1.6, 0.45))
    )
    scenario = folder("word.toml")
    text = (
        f'version = 2\ntask = "coverage"\ntarget = "{word(size=(640, 240)).name}"\n[domain]\nsize = [16, 6]\n'
    )
    text += f"[time]\nhorizon = 12\n[agents]\ncount = {AGENTS}\nmax_speed = 1\ndiffusion = 1e-4\n"
    scenario.write_text(text + posts)
    options = "--filters default --size 800 --speed 3 --fps 8"
    cli.main(["render", "--scenario", str(scenario), *options.split(), "--out", str(picture("word.gif"))])


if __name__ == "__main__":
    run_parts(errors, resets, animation)
