"""`calibrate` on simulated logs, and a fleet in MuJoCo on its values: `python -m benchmarks.calibration`."""

import os
import runpy
import warnings
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from joblib import Parallel, delayed

from benchmarks import lab
from benchmarks.tables import rounded, row, run_parts, seeds, table
from mfcbf_gym.safety import ModelWarning, calibrate

EXAMPLE = Path(__file__).parents[1] / "examples/mujoco_fleet.py"


def simulated_log(
    seed: int, steps: int = 3000, **given: float
) -> tuple[np.ndarray, np.ndarray, dict[str, Any], dict[str, float]]:
    """Return readings, commands, the robot's settings and the true values, all of which are drawn."""
    rng = np.random.default_rng([seed, 3])
    robot = list(lab.ROBOTS.values())[seed % len(lab.ROBOTS)]
    true = {"position_noise": 10 ** rng.uniform(-3.5, -2), "delay": lab.DT * rng.integers(8)}
    true["diffusion"] = rng.choice([0, true["position_noise"] ** 2 / lab.DT * 10 ** rng.uniform(-2, -0.5)])
    true["disturbance"] = lab.SPEED * rng.uniform(0.05, 0.3)
    true |= given
    count = rng.integers(1, 5)
    robots = lab.Robots(np.zeros(count, complex), robot, rng)
    angles, turning = rng.uniform(0, 7, count), rng.choice([0, 2 * np.pi / 1000]) * rng.uniform(-1, 1, count)
    states, commands = [], []
    for step in range(steps):
        if step % 25 == 0:
            wanted = rng.uniform(-0.7, 0.7, (count, 2))
        states.append(np.hstack([lab.pairs(robots.positions), robots.state(rng, true["position_noise"], 0)]))
        command = wanted if robot else lab.SPEED * wanted
        if robot.get("dynamics") == "double_integrator":
            command = 0.7 * (wanted - lab.pairs(robots.velocities) / lab.SPEED)
        velocities = robots.drive(command) + true["disturbance"] * np.exp(1j * (angles + turning * step))
        commands.append(
            robots.speeds / (lab.SPEED, robot["max_turn_rate"]) if "max_turn_rate" in robot else command
        )
        slip = rng.normal(0, np.sqrt(2 * true["diffusion"] * lab.DT), (count, 2)) @ (1, 1j)
        robots.positions = robots.positions + lab.DT * velocities + slip
    readings = np.array(states)[(np.arange(steps) - round(true["delay"] / lab.DT)).clip(0)]
    readings[..., :2] += rng.normal(0, true["position_noise"], (steps, count, 2))
    return readings, np.array(commands), robot | {"agent_radius": lab.RADIUS, "max_speed": lab.SPEED}, true


def _found_and_true(seed: int) -> tuple[Any, dict[str, float]]:
    readings, commands, robot, true = simulated_log(seed)
    return calibrate(readings, commands, dt=lab.DT, **robot), true


def logs() -> None:
    results = Parallel(-1)(delayed(_found_and_true)(seed) for seed in seeds(50))
    table(
        "calibration",
        "setting",
        "logs that have any",
        "found over true: least, most",
        "found where there is none",
    )
    for name in ("delay", "position_noise", "diffusion", "disturbance"):
        found, true = np.transpose([[each[name] for each in pair] for pair in results])
        ratios = found[true > 0] / true[true > 0]
        extremes = f"{ratios.min():.2f}, {ratios.max():.2f}" if ratios.size else ""
        row(f"`{name}`", ratios.size, extremes, np.count_nonzero(found[true == 0]))


def _in_mujoco(motors: str, seed: int) -> list[tuple[float, ...]]:
    example = runpy.run_path(str(EXAMPLE))
    warnings.simplefilter("ignore", ModelWarning)
    declared = calibrate(*example["log_a_drive"](motors, seed), dt=example["DT"], **example["ROBOT"])
    runs = [
        example["run_fleet"](declared, motors, seed, rush=rush, seconds=40 if rush else 90)
        for rush in (False, True)
    ]
    return [
        (len(world.touched), result.model_holds, arrived, shield.safety_margin)
        for world, shield, result, arrived in runs
    ]


def fleets() -> None:
    table(
        "mujoco",
        "motors",
        "trial",
        "touched",
        "`model_holds`",
        "arrived: mean, worst",
        "largest safety margin (m)",
    )
    for motors in ("stiff", "weak"):
        results = np.array(Parallel(-1)(delayed(_in_mujoco)(motors, seed) for seed in seeds(20)))
        for trial, (touched, holds, arrived, margins) in zip(
            ("cross", "rush"), results.transpose(1, 2, 0), strict=True
        ):
            arrivals = f"{arrived.mean():.3f}, {arrived.min():.3f}" if trial == "cross" else ""
            row(
                motors,
                trial,
                round(touched.sum()),
                f"in {holds.sum():.0f} of {holds.size}",
                arrivals,
                rounded(margins.max()),
            )


if __name__ == "__main__":
    run_parts(logs, fleets)
