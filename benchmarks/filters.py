"""The paper's QP against the same step from a point cloud, and against cvxpy."""

import numpy as np

from benchmarks.tables import show, table
from benchmarks.timing import filtered, seconds
from mfcbf_gym.safety import Domain, KernelOverlapBarrier, SafetyFilter

BANDWIDTH, THRESHOLD, DIFFUSION, RATE, MARGIN = 0.2, 0.01, 0.05, 0.1, 0.001


def from_cloud(cloud: np.ndarray, positions: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    offsets = Domain().offset(positions[:, None] - cloud)
    squared = (offsets**2).sum(axis=2) / BANDWIDTH**2
    kernel = np.exp(-squared / 2) / len(cloud)
    gradient = -np.einsum("ij,ijk->ik", kernel, offsets) / BANDWIDTH**2
    laplacian = (kernel * (squared - 2)).sum(axis=1) / BANDWIDTH**2
    growth = ((gradient * nominal).sum(axis=1) + DIFFUSION * laplacian).mean()
    excess = growth - RATE * (THRESHOLD - kernel.sum(axis=1).mean()) + MARGIN
    return nominal - max(excess, 0) / (gradient**2).sum(axis=1).mean() * gradient


def run() -> None:
    env, rng = filtered("CoverageField"), np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(25):
        env.step(np.zeros(128))
    positions, hazards, nominal = env.unwrapped.positions, env.unwrapped.hazards, np.zeros((720, 2))
    spots = 0.5 * np.sqrt(rng.random(5000)) * np.exp(2j * np.pi * rng.random(5000))
    cloud = np.repeat(env.unwrapped.hazard_centers, 1000, axis=0) + np.c_[spots.real, spots.imag]
    barrier = KernelOverlapBarrier(hazards, bandwidth=BANDWIDTH, threshold=THRESHOLD)
    exact, general = (
        SafetyFilter(
            barrier, diffusion=DIFFUSION, rate=RATE, margin=MARGIN, method="continuous", solver=solver
        )
        for solver in ("exact", "cvxpy")
    )
    ours, theirs = exact.apply(positions, nominal).velocities, from_cloud(cloud, positions, nominal)
    table("solvers", "the paper's QP", "")
    show(
        "a 5,000-point cloud's error in the correction",
        100 * np.linalg.norm(theirs - ours) / np.linalg.norm(ours),
        "%",
    )
    time = seconds(lambda: exact.apply(positions, nominal), 1000)
    show(
        "against that cloud, in NumPy",
        seconds(lambda: from_cloud(cloud, positions, nominal), 2) / time,
        "times faster",
    )
    show("against cvxpy", seconds(lambda: general.apply(positions, nominal), 10) / time, "times faster")
