"""Coverage of a target density."""

import json

import gymnasium as gym
import numpy as np
import pytest
from PIL import ExifTags, Image
from running import episode, make, site

from mfcbf_gym.agents import make_agent
from mfcbf_gym.safety import Disk, Polygon, check_stability
from mfcbf_gym.scenario import CoverageScenario, documents, load_scenario
from mfcbf_gym.wrappers import to_pettingzoo

QUARTERS = np.array([[3.0, 0.0], [0.0, 1.0]])  # three parts at the lower left, and one at the upper right
ROOM = {"version": 2, "size": (8, 8), "max_speed": 1, "diffusion": 1e-4, "hazards": [], "horizon": 25}
TORUS = {"hazards": [], "start": None, "diffusion": 0.005, "horizon": 12}


def quarters(points, weights=None):
    counts = np.histogram2d(*points.T, bins=[[-9, 0, 9]] * 2, weights=weights)[0]
    return counts / counts.sum()


@pytest.mark.parametrize("settings", [ROOM, TORUS])
@pytest.mark.parametrize("name", ["Coverage", "CoverageField", "CoverageDensity"])
def test_feedback_brings_each_part_its_share(name, settings):
    env = make(name, target=QUARTERS, **settings)
    errors = episode(env, "feedback")["coverage_error"]
    weights = env.unwrapped.density[0].ravel() if "Density" in name else None
    assert quarters(env.unwrapped.positions, weights) == pytest.approx(
        QUARTERS / 4, abs=0.04 if name == "Coverage" else 0.1
    )
    assert errors[-1] < errors[0] / 2


def test_the_error_is_the_distance_between_the_smoothed_densities():
    env = make(
        "Coverage",
        target=[Disk((1, 0), 1.0)],
        hazards=[Polygon([(1, -2), (3, -2), (3, 2), (1, 2)])],
        n_agents=1,
    )
    error = env.reset(options={"positions": [(0.2, 0.5)]})[1]["coverage_error"]
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 61)] * 2), axis=-1).reshape(-1, 2)
    fine = np.stack(np.meshgrid(np.arange(0.02, 1, 0.04), np.arange(-0.98, 1, 0.04)), axis=-1).reshape(-1, 2)

    def smoothed(points):
        values = np.exp(-((grid[:, None] - points) ** 2).sum(axis=2) / (2 * 0.5**2)).sum(axis=1)
        return values / values.sum()

    half_disk = fine[np.hypot(fine[:, 0] - 1, fine[:, 1]) < 1]
    assert error == pytest.approx(
        abs(smoothed(half_disk) - smoothed(np.array([(0.2, 0.5)]))).sum() / 2, abs=0.01
    )


def test_noise_alone_settles_on_the_target_under_the_nominal_law():
    x = (np.arange(64) + 0.5) / 64 * 2 * np.pi - np.pi
    target = np.exp(np.cos(x)[:, None] + 0.5 * np.sin(x))
    env = make("Coverage", target=target, n_agents=4000, hazards=[], diffusion=0.5, horizon=10)
    assert (
        episode(env, "nominal")["coverage_error"][-1]
        < 0.06
        < 0.2
        < episode(env, "random")["coverage_error"][-1]
    )


def test_a_picture_an_array_shapes_and_a_file_say_the_same(tmp_path):
    Image.fromarray(np.uint8([[255, 255], [0, 255]])).save(tmp_path / "dark.png")
    (tmp_path / "a.toml").write_text('version = 1\ntask = "coverage"\ntarget = "dark.png"\nhazards = []')
    square = Polygon([(-np.pi, -np.pi), (0, -np.pi), (0, 0), (-np.pi, 0)])
    scenarios = [
        CoverageScenario(target=each, hazards=[])
        for each in (tmp_path / "dark.png", [[5, 0], [0, 0]], [square])
    ]
    for scenario in (*scenarios, load_scenario(tmp_path / "a.toml")):
        stored = documents.decode(json.loads(json.dumps(documents.encode(scenario))))
        env = make("Coverage", scenario=stored)
        assert stored == scenario and (observed := env.reset(seed=0)[0]) in env.observation_space
        assert env.unwrapped.target_density == pytest.approx(
            np.kron([[1, 0], [0, 0]], np.ones((32, 32))) / np.pi**2, abs=1e-6
        )
        assert observed["target"][[0, 0, -1], [0, -1, 0]] == pytest.approx([0.8, 0, 0], abs=1e-6)
    assert gym.make(gym.envs.registration.EnvSpec.from_json(make("Coverage", target=QUARTERS).spec.to_json()))


def test_an_agent_sees_the_target_and_earns_more_on_it():
    env = to_pettingzoo(make("Coverage", target=QUARTERS, n_agents=50, **ROOM))
    views = env.reset(options={"positions": [(-2, -2), (2, -2)] * 25})[0]
    assert views["agent_0"][25:50] == pytest.approx(0.75, abs=1e-3) and not views["agent_1"][25:50].any()
    rewards = env.step(dict.fromkeys(env.agents, (0, 0)))[1]
    assert rewards["agent_0"] > rewards["agent_1"] + 0.02


def test_the_stability_check_takes_the_target_and_the_picture_shows_it():
    env = make("CoverageDensity", target=QUARTERS + 1, render_mode="rgb_array", **TORUS)
    observation, agent, task, samples = env.reset(seed=0)[0], make_agent("feedback", env), env.unwrapped, []
    for _ in range(6):
        observation = env.step(agent.predict(observation)[0])[0]
        samples.append((task.density[0], task.velocity_field[0]))
    errors = check_stability(
        *map(np.array, zip(*samples, strict=True)), task.target_density, diffusion=0.005
    ).errors
    assert errors[-1] < ((task.target_density - 1 / (2 * np.pi) ** 2) ** 2).mean() * (2 * np.pi) ** 2 / 4
    (plain := make("Coverage", n_agents=1, hazards=[], target=QUARTERS, render_mode="rgb_array")).reset(
        seed=0
    )
    frame = plain.render().astype(int)
    assert (
        frame[420, 100, 1] - frame[420, 100, 0]
        > frame[130, 400, 1] - frame[130, 400, 0]
        > 0
        == np.ptp(frame[130, 100])
    )


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ([], "target is empty"),
        (np.zeros((4, 4)), "target is empty"),
        ([[1, -1], [1, 1]], "target must not be negative"),
        ([[1, np.nan]], "target"),
        ([1, 2, 3], "target must be an array"),
        ([Disk((15, 4), 1.0)], "target lies wholly in hazards"),
        ([Disk((17, 9), 0.3)], "target lies wholly in hazards, or off the floor"),
        ([Disk((5, 4), 1.0, velocity=(1, 0))], r"target\[0\] cannot have a velocity"),
    ],
)
def test_a_target_that_no_swarm_can_reach_is_refused(target, message):
    with pytest.raises(ValueError, match=message):
        site(target=target)


def test_the_papers_task_refuses_one_in_a_hazard_and_a_policy_one_that_it_never_saw():
    with pytest.raises(ValueError, match="target lies wholly in hazards"):
        make("Coverage", hazards=[(2, 2, 1)], target=[Disk((2, 2), 0.9)])
    with pytest.raises(ValueError, match="needs no target"):
        make_agent("ppo-unfiltered", make("CoverageField", target=QUARTERS))


@pytest.mark.parametrize("settings", [TORUS, ROOM])
def test_a_hazard_may_pass_over_the_whole_target(settings):
    passing = {"hazards": [Disk((-1, 0), 0.8, velocity=(1, 0))], "horizon": 4, "n_agents": 30}
    errors = episode(make("Coverage", target=[Disk((1, 0), 0.3)], **settings | passing), "random")[
        "coverage_error"
    ]
    assert np.all((errors > 0.3) & (errors <= 1))


@pytest.mark.parametrize(
    "settings",
    [{}, ROOM | {"hazards": None, "layout": "warehouse"}, {"size": (300, 200)}, ROOM | {"size": (900, 900)}],
)
def test_no_reset_loses_a_small_target(settings):
    env = make("Coverage", n_agents=10, target=[Disk((2.2, 1.1), 0.05)], **settings)
    for seed in range(30):
        assert 0 < env.reset(seed=seed)[1]["coverage_error"] <= 1


def test_hazards_that_reset_is_given_must_leave_some_of_it():
    with pytest.raises(ValueError, match="target lies wholly in hazards"):
        make("Coverage", target=[Disk((2, 2), 0.5)]).reset(options={"hazards": [(2, 2, 1)]})


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_a_photograph_is_as_its_exif_orientation_shows_it(suffix, tmp_path):
    stored = np.full((16, 32), 255, np.uint8)
    stored[:8, :8] = 0
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6  # to be turned a quarter clockwise
    Image.fromarray(stored).save(tmp_path / f"turned{suffix}", exif=exif, quality=100)
    Image.fromarray(np.rot90(stored, -1)).save(tmp_path / "upright.png")
    turned, upright = (
        make("Coverage", target=tmp_path / name) for name in (f"turned{suffix}", "upright.png")
    )
    assert turned.unwrapped.scenario.target == upright.unwrapped.scenario.target
