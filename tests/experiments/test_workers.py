"""Episodes that are spread over processes or a cluster, and the folder that they share."""

import errno
import fcntl
import json
import pickle
import sys
from pathlib import Path

import distributed
import pytest
from running import command

from mfcbf_gym.cli import main
from mfcbf_gym.experiments import cluster, workers
from mfcbf_gym.scenario import files

RUN = "benchmark --form field --set horizon=2 n_agents=20 --filters off --out a"
LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
NOISY = {
    "at the top": "import torch\nBIAS = torch.randn(128)\nact = lambda obs: BIAS + torch.randn(128)",
    "when called": "def act(observation):\n    import torch\n    return torch.randn(128)",
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cluster, "PATIENCE", 1)


def episodes():
    return json.loads(Path("a/results.json").read_text())["arms"][0]["episodes"]


@pytest.mark.expensive
@pytest.mark.parametrize("imported", NOISY)
def test_an_agent_that_draws_from_torch_is_seeded_in_every_worker(imported):
    Path("noisy.py").write_text(NOISY[imported])
    found = []
    for count in "12":
        with command(*RUN.split(), "--agents", "noisy.py:act", "--seeds", "3", "--workers", count) as process:
            assert process.wait(300) == 0
        found.append(episodes())
    assert found[0] == found[1]


def test_a_benchmark_clears_its_own_half_written_files_and_nobody_elses():
    with files.locked(Path("a")):
        killed = files.replacing(Path("a/results.json"))
        killed.__enter__().touch()
    Path("a/episodes").mkdir()
    with (
        files.replacing(Path("a/film.mp4")) as film,
        files.replacing(Path("a/run/checkpoint.npz")) as weights,
    ):
        film.touch()
        weights.touch()
        assert main(f"{RUN} --seeds 1 --workers 1".split()) == 0
        assert set(Path("a").rglob(".partial-*")) == {film, weights}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_locks_is_used_with_a_warning(code, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert main(f"{RUN} --seeds 1 --workers 1".split()) == 0
    assert "has no locks" in capsys.readouterr().err


def test_the_default_workers_keep_to_the_usable_cores_and_to_windows_limit(monkeypatch):
    monkeypatch.setattr(workers.joblib, "cpu_count", lambda: 128)
    assert workers.count_workers(None) == 128
    monkeypatch.setattr(sys, "platform", "win32")
    assert workers.count_workers(None) == 61


@pytest.mark.expensive
def test_a_worker_with_other_code_is_named_and_gets_no_episode(capsys):
    def edit_the_code():
        import mfcbf_gym

        mfcbf_gym.__version__ = "0.0"

    with distributed.LocalCluster(n_workers=2, **LOCAL) as local, distributed.Client(local) as client:
        run, (odd, other) = f"{RUN} --scheduler {local.scheduler_address}", client.nthreads()
        client.run(edit_the_code, workers=[odd])
        assert main(f"{run} --seeds 8".split()) == 0
        assert (len(episodes()), f"{odd} gets no episodes" in capsys.readouterr().err) == (8, True)
        client.run(edit_the_code, workers=[other])
        assert main(f"{run} --seeds 9".split()) == 2
        assert "no worker can run the episodes" in capsys.readouterr().err


@pytest.mark.expensive
def test_waiting_for_a_worker_is_announced_and_the_scheduler_holds_the_map_once(capsys, monkeypatch):
    sizes, usual = [], cluster._Workers.look

    def look(self):
        if self._said:
            local.scale(1)
        sizes.append(sum(len(pickle.dumps(task.run_spec)) for task in list(local.scheduler.tasks.values())))
        return usual(self)

    monkeypatch.setattr(cluster._Workers, "look", look)
    with distributed.LocalCluster(n_workers=0, **LOCAL) as local:
        assert main(f"{RUN} --scenario office --seeds 10 --scheduler {local.scheduler_address}".split()) == 0
    assert "it has no worker" in capsys.readouterr().err
    assert 0 < max(sizes) < 100_000  # the map has 230,400 pixels
