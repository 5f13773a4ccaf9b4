"""Training runs that are stopped, resumed or too short."""

import dataclasses
import signal

import pytest
from running import make

from mfcbf_gym.agents import make_agent
from mfcbf_gym.agents.training import TrainSettings, folder, loop, models, train

pytestmark = pytest.mark.expensive
SHORT = TrainSettings(steps=400, num_envs=2, eval_episodes=1, set=("horizon=10", "n_agents=30"))


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Return a function that makes the n-th call of a method begin with the signal."""

    def press(owner, name, nth=1):
        usual, calls = getattr(owner, name), []

        def method(*arguments, **keywords):
            calls.append(1)
            if len(calls) == nth:
                signal.raise_signal(signal.SIGINT)
            return usual(*arguments, **keywords)

        monkeypatch.setattr(owner, name, method)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield press
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("presses", "trained"),
    [
        ([(loop.Trainer, "_evaluate")], 400),
        ([(loop.Trainer, "_on_step", 130)], 200),
        ([(loop.Trainer, "_on_step", 130), (models, "export_arrays")], 200),
        ([(models.PPO, "train", 3)], 300),
    ],
    ids=["last evaluation", "rollout", "twice", "update"],
)
def test_a_stopped_run_saves_the_steps_that_updates_have_used(tmp_path, press_ctrl_c, presses, trained):
    for each in presses:
        press_ctrl_c(*each)
    with pytest.raises(KeyboardInterrupt):
        train(SHORT, tmp_path, progress=False)
    arrays, state = folder.read_checkpoint(tmp_path)
    assert (state["steps"], state["training"][-1]["steps"]) == (trained, trained)
    assert arrays["optimiser0/0/step"] > 0
    assert (tmp_path / "learning_curve.png").exists()
    if trained < 400:
        with pytest.warns(UserWarning, match=f"only {trained} of its 400 steps"):
            make_agent(tmp_path, make("CoverageField"))
    train(SHORT, tmp_path, resume=True, progress=False)
    assert folder.read_checkpoint(tmp_path)[1]["evaluations"][-1]["steps"] == 400


def test_a_run_that_is_stopped_and_extended_stays_within_one_risk(tmp_path, bounds, press_ctrl_c):
    settings = dataclasses.replace(SHORT, scenario="warehouse", set=("horizon=20", "n_agents=30"))
    press_ctrl_c(loop.Trainer, "_on_step", 130)
    with pytest.raises(KeyboardInterrupt):
        train(settings, tmp_path, progress=False)
    for steps in (400, 800, 1600):
        train(dataclasses.replace(settings, steps=steps), tmp_path, resume=True, progress=False)
    assert 0.007 < sum(bounds) <= 0.01


def test_a_run_in_which_no_episode_ends_says_so(tmp_path):
    with pytest.warns(UserWarning, match=r"progress\.csv gets no row .* takes 200 steps"):
        train(
            dataclasses.replace(SHORT, steps=100, set=("horizon=100", "n_agents=30")),
            tmp_path,
            progress=False,
        )
