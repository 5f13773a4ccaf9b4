"""From one robot to a safe fleet, in MuJoCo: `pip install mujoco`, and run this file. It needs no display.

1. Drive one differential drive at random, and log its readings and commands.
2. Let `calibrate` find what to declare.
3. Send sixteen across a ring behind the filter. MuJoCo's own contacts say whether any touched.
"""

import mujoco
import numpy as np

from mfcbf_gym.safety import Domain, RiskFilter, calibrate

DT, TRACK, WHEEL, NOISE = (
    0.05,
    0.16,
    0.033,
    0.001,
)  # the step, between the wheels, their radius, the tracker's
ROBOT = {
    "agent_radius": 0.105,
    "max_speed": 0.22,
    "dynamics": "unicycle",
    "max_turn_rate": 2.8,
    "max_acceleration": 0.25,
    "max_turn_acceleration": 3.0,
}
LIMITS = np.array([ROBOT["max_speed"], ROBOT["max_turn_rate"]])
MOTORS = {"stiff": (0.5, 0.5), "weak": (0.1, 0.02)}  # a wheel's servo: its gain, and its most torque in N·m

_BODY = """
<body name="robot{k}" pos="{x} {y} 0.033" euler="0 0 {heading}">
  <freejoint/>
  <geom name="shell{k}" type="cylinder" size="0.105 0.03" pos="0 0 0.03" mass="1"
        contype="2" conaffinity="2"/>
  <geom class="caster" pos="0.08 0 -0.0228"/> <geom class="caster" pos="-0.08 0 -0.0228"/>
  <body pos="0 0.08 0"> <joint name="left{k}" class="wheel"/> <geom class="wheel"/> </body>
  <body pos="0 -0.08 0"> <joint name="right{k}" class="wheel"/> <geom class="wheel"/> </body>
</body>"""
_WORLD = """
<mujoco>
  <compiler angle="radian"/> <option timestep="0.005" integrator="implicitfast"/>
  <default>
    <velocity kv="{gain}" forcerange="-{torque} {torque}"/>
    <default class="caster">
      <geom size="0.01" mass="0.01" condim="1" priority="1" conaffinity="0"/>
    </default>
    <default class="wheel">
      <joint axis="0 1 0" armature="0.0002"/> <geom size="0.033" mass="0.03" conaffinity="0"/>
    </default>
  </default>
  <worldbody> <geom name="floor" type="plane" size="9 9 1"/> {bodies} </worldbody>
  <actuator> {servos} </actuator>
</mujoco>"""


class Lab:
    """Robots on a floor, under a tracker whose readings are a step late."""

    def __init__(self, poses, motors, seed):
        bodies = "".join(
            _BODY.format(k=k, x=x, y=y, heading=heading) for k, (x, y, heading) in enumerate(poses)
        )
        servos = "".join(
            f'<velocity joint="{side}{k}"/>' for k in range(len(poses)) for side in ("left", "right")
        )
        gain, torque = MOTORS[motors]
        self.model = mujoco.MjModel.from_xml_string(
            _WORLD.format(bodies=bodies, servos=servos, gain=gain, torque=torque)
        )
        self.data = mujoco.MjData(self.model)
        self.rng = np.random.default_rng(seed)
        self.touched = set()
        mujoco.mj_step(self.model, self.data, 100)  # they settle on their wheels
        self._earlier = self.poses()

    def poses(self):
        x, y, _, w, _, _, z = self.data.qpos.reshape(-1, 9)[:, :7].T
        return np.c_[x, y, 2 * np.arctan2(z, w)]

    def read(self):
        x, y, heading = self.rng.normal(self._earlier, (NOISE, NOISE, NOISE / ROBOT["agent_radius"])).T
        return np.c_[x, y, np.cos(heading), np.sin(heading)]

    def drive(self, commands):
        """Hold (N, 2) commands for a step: the speed and the turn rate, each over its limit."""
        speed, turn_rate = (commands * LIMITS).T
        self._earlier = self.poses()
        self.data.ctrl[:] = (
            np.c_[speed - turn_rate * TRACK / 2, speed + turn_rate * TRACK / 2].ravel() / WHEEL
        )
        for _ in range(round(DT / self.model.opt.timestep)):
            mujoco.mj_step(self.model, self.data)
            pairs = self.data.contact.geom
            self.touched.update(pairs[pairs.min(axis=1) > 0].ravel().tolist())  # geom 0 is the floor


def log_a_drive(motors, seed, seconds=120):
    """Return one robot's readings and commands. The commands change no faster than the declared limits."""
    lab, rng = Lab([(0, 0, 0)], motors, seed), np.random.default_rng([seed, 1])
    most = DT * np.array([ROBOT["max_acceleration"], ROBOT["max_turn_acceleration"]]) / LIMITS
    readings, commands = [], [np.zeros((1, 2))]
    for step in range(round(seconds / DT)):
        if step % 20 == 0:
            wanted = rng.uniform(-1, 1, 2)
        readings.append(lab.read())
        commands.append(commands[-1] + (wanted - commands[-1]).clip(-most, most))
        lab.drive(commands[-1])
    return np.array(readings), np.array(commands[1:])


def run_fleet(declared, motors, seed, *, rush=False, robots=16, seconds=90):
    """Cross a ring, or rush its centre. Return the lab, the filter, its last result and the share arrived."""
    rng = np.random.default_rng([seed, 2])
    angles = 2 * np.pi * (np.arange(robots) + rng.uniform(0, 0.2, robots)) / robots
    starts = 0.11 * max(robots, 6) * np.c_[np.cos(angles), np.sin(angles)]
    goals = 0 * starts if rush else -starts
    lab = Lab(np.c_[starts, rng.uniform(-np.pi, np.pi, robots)], motors, seed)
    shield = RiskFilter(
        [], domain=Domain(size=(6, 6), boundary="walls"), dt=DT, horizon=seconds, **ROBOT, **declared
    )
    for _ in range(round(seconds / DT)):
        readings = lab.read()
        result = shield.apply(readings, goals - readings[:, :2])
        lab.drive(result.commands)
    arrived = np.linalg.norm(lab.poses()[:, :2] - goals, axis=1) < 2 * ROBOT["agent_radius"]
    return lab, shield, result, arrived.mean()


if __name__ == "__main__":
    declared = calibrate(*log_a_drive("weak", seed=0), dt=DT, **ROBOT)
    print("declare:", declared)
    lab, shield, result, arrived = run_fleet(declared, "weak", seed=0)
    print(
        f"safety margin {shield.safety_margin:.3f} m; {arrived:.0%} arrived, and {len(lab.touched)} touched"
    )
    print(f"risk_bound {result.risk_bound:.3g}, model_holds {result.model_holds}")
