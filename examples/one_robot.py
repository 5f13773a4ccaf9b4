"""Each robot runs `LocalFilter` alone, in a process of its own, and sends no message to another.

The main process stands for the world: it moves the robots, and hands each its late and noisy readings.
"""

import multiprocessing

import numpy as np

from mfcbf_gym.safety import Domain, LocalFilter

DT, SPEED, RADIUS, NOISE, STEPS_LATE, RANGE, ROBOTS = 0.03, 0.5, 0.05, 0.005, 3, 0.6, 3


def robot(link, goal):
    shield = LocalFilter(
        [],
        domain=Domain(size=(2, 2), boundary="walls"),
        diffusion=0,
        dt=DT,
        max_speed=SPEED,
        horizon=60,
        agent_radius=RADIUS,
        position_noise=NOISE,
        delay=STEPS_LATE * DT,
        sensing_range=RANGE,
        fleet_size=ROBOTS,
    )
    while (readings := link.recv()) is not None:
        own, neighbours = readings
        result = shield.apply([own], [3 * (goal - own)], neighbours=neighbours)
        link.send(result.velocities[0])


def world(links, starts):
    """Return the true path, (steps, robots, 2)."""
    rng, path = np.random.default_rng(0), [starts]
    for step in range(300):
        readings = path[max(step - STEPS_LATE, 0)] + rng.normal(0, NOISE, starts.shape)
        for k, link in enumerate(links):
            others = np.delete(readings, k, axis=0)
            link.send((readings[k], others[np.linalg.norm(others - readings[k], axis=1) < RANGE]))
        path.append(path[-1] + DT * np.array([link.recv() for link in links]))
    for link in links:
        link.send(None)
    return np.array(path)


if __name__ == "__main__":
    angles = 2 * np.pi * np.arange(ROBOTS) / ROBOTS
    starts, links = 0.7 * np.c_[np.cos(angles), np.sin(angles)], []
    for start in starts:
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.Process(target=robot, args=(theirs, -start), daemon=True).start()
        links.append(ours)
    path = world(links, starts)
    gap = np.linalg.norm(path - np.roll(path, 1, axis=1), axis=2).min() - 2 * RADIUS
    print(
        f"least gap: {gap:.3f}; furthest from its goal: {np.linalg.norm(path[-1] + starts, axis=1).max():.3f}"
    )
