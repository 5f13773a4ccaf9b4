"""Put the filter into your own control loop: twenty unicycles swap sides across a disk, with no Gymnasium.

The sizes and limits are those of the Robotarium's robots, in metres and seconds.
"""

import numpy as np

from mfcbf_gym.safety import Disk, Domain, RiskFilter

DT, HORIZON, TOP_SPEED, TOP_TURN = 0.033, 100.0, 0.2, 3.64
AHEAD = 0.05  # the filter steers a point this far ahead of the axle, since that can move sideways
SPEED = 0.14  # the point's limit; within it, the wheels never saturate
RADIUS = 0.11  # holds the body, round that point
POST, ROOM = Disk((0, 0), 0.2), Domain(size=(3.2, 2), boundary="walls")


def new_filter():
    return RiskFilter(
        [POST], domain=ROOM, diffusion=0, dt=DT, max_speed=SPEED, horizon=HORIZON, agent_radius=RADIUS
    )


def swap(make_safe, seed=0):
    """Return the axles (steps, 20, 2), the unit headings, and how many robots have arrived."""
    rng = np.random.default_rng(seed)
    places = np.linspace(0, 2 * np.pi, 20, endpoint=False) + rng.uniform(0, 2 * np.pi)
    ring, angles = 0.85 * np.c_[np.cos(places), np.sin(places)], rng.uniform(-np.pi, np.pi, 20)
    axles, path = ring - AHEAD * np.c_[np.cos(angles), np.sin(angles)], []
    for _ in range(round(HORIZON / DT)):
        headings = np.c_[np.cos(angles), np.sin(angles)]
        points = axles + AHEAD * headings
        path.append((axles, headings))
        left = -ring - points
        wanted = left / np.maximum(np.linalg.norm(left, axis=1, keepdims=True) / SPEED, 1)

        vx, vy = make_safe(points, wanted).T

        # Invert the step exactly: the filter checks that each point goes where it was sent.
        turned = np.arcsin((headings[:, 0] * vy - headings[:, 1] * vx) * DT / AHEAD)
        ahead = headings[:, 0] * vx + headings[:, 1] * vy + AHEAD * (1 - np.cos(turned)) / DT
        speeds, turns = np.clip(ahead, -TOP_SPEED, TOP_SPEED), np.clip(turned / DT, -TOP_TURN, TOP_TURN)
        axles, angles = axles + DT * speeds[:, None] * headings, angles + DT * turns
    return *np.swapaxes(path, 0, 1), int(np.sum(np.linalg.norm(left, axis=1) < 0.05))


if __name__ == "__main__":
    shield = new_filter()
    axles, headings, arrived = swap(lambda points, wanted: shield.apply(points, wanted).velocities)
    print(f"{arrived} of 20 arrived")
