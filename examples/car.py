"""Bring your own dynamics: cars, which cannot turn on the spot, drive to their goals."""

import gymnasium as gym
import numpy as np

from mfcbf_gym.agents import make_agent
from mfcbf_gym.swarm import Dynamics
from mfcbf_gym.wrappers import SafetyFilterWrapper

TOP_SPEED, WHEELBASE, FULL_LOCK = 0.5, 0.06, 0.7


class Car(Dynamics):
    """A state is x, y and the heading. A command is the speed and the angle of the front wheels."""

    offset = 0.02

    def start(self, positions, rng):
        return np.c_[positions, rng.uniform(-np.pi, np.pi, len(positions))]

    def step(self, states, commands, dt):
        way, heading = TOP_SPEED * commands[:, 0] * dt, states[:, 2]
        bend = np.tan(FULL_LOCK * commands[:, 1]) / WHEELBASE
        return states + way[:, None] * np.c_[np.cos(heading), np.sin(heading), bend]

    def point(self, states):
        return states[:, :2] + self.offset * np.c_[np.cos(states[:, 2]), np.sin(states[:, 2])]

    def command(self, states, velocities, dt):
        """Drive forward unless the wanted velocity points well behind, and steer toward it."""
        cosine, sine = np.cos(states[:, 2]), np.sin(states[:, 2])
        ahead = cosine * velocities[:, 0] + sine * velocities[:, 1]
        left = cosine * velocities[:, 1] - sine * velocities[:, 0]
        speed = np.hypot(ahead, left) * np.where(ahead > -0.5 * np.abs(left), 1, -1)
        wheels = np.arctan2(left * np.sign(speed) * WHEELBASE, np.abs(ahead) * self.offset)
        return np.c_[speed / TOP_SPEED, wheels / FULL_LOCK]


if __name__ == "__main__":
    env = SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", dynamics=Car(), n_agents=30))
    agent, (observation, info), ended = make_agent("feedback", env), env.reset(seed=0), False
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
    print(f"arrived: {info['goal_fraction']:.0%}; collided: {info['collided_fraction']:.0%}")
