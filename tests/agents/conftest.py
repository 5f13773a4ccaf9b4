import pytest

from mfcbf_gym.agents.training.log import TrainingLog


@pytest.fixture
def bounds(monkeypatch):
    """The `risk_bound` of each training episode that has ended."""
    found = []
    end_decision = TrainingLog.end_decision
    enter = TrainingLog.enter

    def note_step(log, rewards, infos):
        log.bounds = infos["risk_bound"]
        enter(log, rewards, infos)

    def note_end(log, ended):
        found.extend(log.bounds[ended])
        end_decision(log, ended)

    monkeypatch.setattr(TrainingLog, "enter", note_step)
    monkeypatch.setattr(TrainingLog, "end_decision", note_end)
    return found
