"""Wrap another library as a filter: ORCA, by van den Berg, Guy, Lin and Manocha. It needs: pip install pyrvo

mfcbf-gym benchmark --task navigation --set dynamics=single_integrator --filters risk examples/orca.py:Orca
"""

import gymnasium as gym
import numpy as np
import pyrvo

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Filter, Polygon
from mfcbf_gym.wrappers import SafetyFilterWrapper


class Orca(Filter):
    """Optimal reciprocal collision avoidance, in a room with disks and polygons that stand still."""

    time_horizon: float = 1.0
    margin: float = 0.05  # of the radius

    def start(self):
        if self.domain.periodic or not self.agent_radius:
            raise ValueError("Orca needs walls and an agent_radius")
        radius = (1 + self.margin) * (self.agent_radius + self.offset)
        reach = 2 * (radius + self.max_speed * self.time_horizon)
        horizons = self.time_horizon, self.time_horizon / 2
        self.world = pyrvo.RVOSimulator(self.dt, reach, 10, *horizons, radius, self.max_speed)
        (left, bottom), (right, top) = self.domain.corners
        clockwise = [(left, bottom), (left, top), (right, top), (right, bottom)]  # so its inside is free
        self.world.add_obstacle(clockwise)
        for hazard in self.hazards:
            self.world.add_obstacle(anticlockwise(hazard).tolist())
        self.world.process_obstacles()
        self.rng = np.random.default_rng(0)

    def apply(self, positions, velocities, t):
        jitter = self.rng.normal(0, 1e-3 * self.max_speed, velocities.shape)  # breaks symmetries
        velocities = velocities + jitter
        for k, (point, velocity) in enumerate(zip(positions.tolist(), velocities.tolist(), strict=True)):
            if k == self.world.get_num_agents():
                self.world.add_agent(point)
            self.world.set_agent_position(k, point)
            self.world.set_agent_pref_velocity(k, velocity)
        self.world.do_step()
        return np.array([self.world.get_agent_velocity(k).to_tuple() for k in range(len(positions))])


def anticlockwise(hazard):
    if any(hazard.velocity) or not isinstance(hazard, (Disk, Polygon)):
        raise ValueError("Orca takes only disks and polygons that stand still")
    if isinstance(hazard, Disk):
        angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        return hazard.center + hazard.radius / np.cos(np.pi / 24) * np.c_[np.cos(angles), np.sin(angles)]
    x, y = np.transpose(hazard.vertices)
    return np.array(hazard.vertices)[:: 1 if x @ np.roll(y, -1) > y @ np.roll(x, -1) else -1]


if __name__ == "__main__":
    robots = {"n_agents": 64, "dynamics": "single_integrator", "hazards": [Disk((0, 0), 0.4)]}
    env = SafetyFilterWrapper(gym.make("mfcbf/Navigation-v0", horizon=30, **robots), method=Orca)
    agent, (observation, info), ended = make_agent("feedback", env), env.reset(seed=0), False
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
    print(f"arrived: {info['goal_fraction']:.0%}; collided: {info['collided_fraction']:.0%}")
