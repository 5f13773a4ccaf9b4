"""`calibrate` on logs with known errors, as arrays and as files, and on MuJoCo's robots."""

import re
import runpy

import numpy as np
import pytest

from benchmarks import lab
from benchmarks.calibration import EXAMPLE, simulated_log
from mfcbf_gym import cli
from mfcbf_gym.safety import calibrate

TRUE = {"position_noise": 0.002, "delay": 0.06, "diffusion": 2e-5, "disturbance": 0.1}


def assert_covers(found, true):
    assert found["delay"] == pytest.approx(true["delay"])
    for name in ("position_noise", "diffusion", "disturbance"):
        assert true[name] <= found[name] <= 2 * true[name], name


@pytest.mark.parametrize("seed", range(8))
def test_it_finds_the_delay_and_covers_the_errors(seed):
    readings, commands, robot, true = simulated_log(seed, **TRUE)
    assert_covers(calibrate(readings, commands, dt=lab.DT, **robot), true)


def test_a_log_with_no_errors_needs_nothing_declared():
    readings, commands, robot, true = simulated_log(0, 500, **dict.fromkeys(TRUE, 0))
    assert calibrate(readings, commands, dt=lab.DT, **robot) == true


@pytest.mark.parametrize("seed", [0, 3])
def test_bad_readings_gaps_and_uneven_times_change_little(seed):
    readings, commands, robot, true = simulated_log(seed, **TRUE)
    rng = np.random.default_rng(0)
    readings[rng.random(readings.shape[:2]) < 0.05] = np.nan
    readings[rng.random(readings.shape[:2]) < 0.01, :2] += 0.5
    readings[700:750] = readings[699]
    readings[2000:, :, 0] += 2  # somebody has carried the robots
    kept = (rng.random(len(readings)) > 0.02) & (abs(np.arange(len(readings)) - 1200) > 50)
    times = 1e9 + lab.DT * (np.arange(len(readings)) + rng.uniform(-0.2, 0.2, len(readings)))
    assert_covers(calibrate(readings[kept], commands[kept], dt=lab.DT, t=times[kept], **robot), true)


def test_steps_that_really_are_uneven():
    rng = np.random.default_rng(0)
    times = np.cumsum(lab.DT * rng.uniform(0.6, 1.4, 3000))
    commands = rng.uniform(-0.35, 0.35, (120, 1, 2)).repeat(25, axis=0)
    path = np.r_[
        np.zeros((1, 1, 2)),
        np.cumsum(np.diff(times)[:, None, None] * (commands[:-1] + np.array([0.06, 0.08])), axis=0),
    ]
    readings = np.stack([np.interp(times - 0.06, times, each) for each in path[:, 0].T], axis=1)[:, None]
    found = calibrate(rng.normal(readings, 0.002), commands, dt=lab.DT, t=times, max_speed=0.5)
    assert_covers(found, TRUE | {"diffusion": 0})


def test_errors_that_grow_in_the_part_that_was_not_fitted_are_reported_and_covered():
    readings, commands, robot, _ = simulated_log(0, **TRUE)
    readings[2300:] += np.random.default_rng(0).normal(0, 0.01, readings[2300:].shape)
    with pytest.warns(UserWarning, match="last third"):
        assert calibrate(readings, commands, dt=lab.DT, **robot)["position_noise"] > 0.01


def test_slow_motors_are_not_taken_for_a_delay():
    commands = np.random.default_rng(0).uniform(-0.35, 0.35, (60, 1, 2)).repeat(50, axis=0)
    velocities = [np.zeros((1, 2))]
    for command in commands[:-1]:
        velocities.append(velocities[-1] + (command - velocities[-1]) * lab.DT / 0.3)
    readings = np.random.default_rng(1).normal(lab.DT * np.cumsum(velocities, axis=0), 0.001)
    with pytest.raises(ValueError, match=r"motors cannot keep up .* about 0\.3"):
        calibrate(readings, commands, dt=lab.DT, max_speed=0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda readings, commands: (readings[:60], commands[:60]), "too short"),
        (lambda readings, commands: (readings, 0 * commands), "must often change"),
        (lambda readings, commands: (1000 * readings, commands), "units"),
        (lambda readings, commands: (readings[..., :1], commands), "readings must be"),
        (lambda readings, commands: (readings, commands[1:]), "commands must have shape"),
    ],
)
def test_a_log_that_cannot_serve_is_refused(change, message):
    readings, commands, robot, _ = simulated_log(0, 600, **TRUE)
    with pytest.raises(ValueError, match=message):
        calibrate(*change(readings, commands), dt=lab.DT, **robot)


def csv_of_unicycles(scale=1.0):
    readings, commands, _, _ = simulated_log(2, 1500, **TRUE)
    return [
        [
            f"{lab.DT * step:.3f}",
            f"bot {k}",
            *(f"{each:.6f}" for each in (scale * x, scale * y, np.arctan2(sin, cos), 0.5 * speed, 4 * turn)),
        ]
        for step, rows in enumerate(np.dstack([readings, commands]))
        for k, (x, y, cos, sin, speed, turn) in enumerate(rows)
    ]


def printed(path, capsys):
    assert (
        cli.main(
            ["calibrate", str(path), "--set", "agent_radius=0.1", "--out", str(path.with_suffix(".png"))]
        )
        == 0
    )
    return {name: float(value) for name, value in re.findall(r"(?m)^(\w+) = (\S+)$", capsys.readouterr().out)}


def test_the_command_reads_a_log_as_people_save_it(tmp_path, capsys):
    clean, saved = tmp_path / "clean.csv", tmp_path / "saved.csv"
    clean.write_text("t,id,x,y,heading,speed,turn_rate\n" + "\n".join(map(",".join, csv_of_unicycles())))
    rows = [";".join(row).replace(".", ",") + ";" for row in reversed(csv_of_unicycles(1000))]
    titles = ["Run 7", "", "Time [s];Robot;X (mm);Y (mm);Yaw;v;omega;"]
    saved.write_text("\r\n".join([*titles, *rows, rows[0], ";;;"]), encoding="utf-16")
    found = printed(clean, capsys)
    assert_covers(found, TRUE)
    assert printed(saved, capsys) == pytest.approx(found, rel=0.02) and clean.with_suffix(".png").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no line has the titles"),
        ("t,x,y\n0,1,2", "columns of the robots' commands"),
        ("t,x,y,vx,vy\n,1,2,1,0\n,3,4,1,0", "column t holds no number"),
        ("t,x,y,vx,vy\n0,1,two,0,0", "line 2: y must be a number"),
        ("t,x,y,vx,vy\n0,1,5,2,5,0,0", "decimal comma"),
        ("t,x,y,vx,vy\n0,1,2,1,0\n0,3,4,1,0", "its own id"),
        ("t,x,y,vx,vy\n0,1,2,1,0\n1,3,4,1,0", "too short"),
    ],
)
def test_the_command_names_what_a_log_lacks(content, message, tmp_path, capsys):
    (tmp_path / "log.csv").write_text(content)
    assert cli.main(["calibrate", str(tmp_path / "log.csv"), "--out", str(tmp_path / "log.png")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("motors", ["stiff", "weak"])
def test_drives_in_mujoco_rush_together_on_calibrated_values(motors):
    example = runpy.run_path(str(EXAMPLE))
    declared = calibrate(*example["log_a_drive"](motors, 0, 60), dt=example["DT"], **example["ROBOT"])
    world, shield, result, _ = example["run_fleet"](declared, motors, 0, rush=True, robots=6, seconds=12)
    assert not world.touched and result.model_holds and shield.safety_margin < 0.105
    assert np.hypot(*world.poses()[:, :2].T).mean() < 0.5  # from 0.66
    for _ in range(100):  # without the filter, MuJoCo does report touches
        x, y, heading = world.poses().T
        world.drive(np.c_[-np.sign(x * np.cos(heading) + y * np.sin(heading)), 0 * x])
    assert world.touched
