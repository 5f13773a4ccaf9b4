import signal
from pathlib import Path

import pytest
from running import command, wait_for

pytestmark = pytest.mark.expensive
LIMIT = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("encoding", ["cp932", "ascii"])
def test_any_console_shows_the_tables_and_the_help(encoding):
    run = "benchmark --form field --set horizon=2 --seeds 2 --workers 1 --agents é✓=nominal"
    for arguments, expected in ((run.split(), "\\u2713"), (["render", "--help"], "--replay")):
        with command(*arguments, PYTHONIOENCODING=encoding) as process:
            out, errors = process.communicate(timeout=300)
        assert (process.returncode, errors.strip()) == (0, "")
        assert expected in out


@pytest.mark.parametrize("target", ["--out=a.mp4", "--out=a.gif", "--save=a.npz"])
def test_a_write_that_fails_is_an_error_and_keeps_the_old_file(target):
    warm = "from mfcbf_gym.cli import main; main('render --set horizon=0.1 --out w.png'.split())\n"
    (old := Path(target.partition("=")[2])).write_text("good")
    with command("render", "--filters", "off", "--set", "horizon=15", target, before=warm + LIMIT) as process:
        errors = process.communicate(timeout=300)[1]
    assert (process.returncode, len(errors.splitlines()), old.read_text()) == (2, 1, "good")
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_render_leaves_nothing_behind(stop):
    with command("render", "--filters", "off", "--set", "horizon=5000", "--out", "a.mp4") as process:
        wait_for(lambda: list(Path().iterdir()), process)
        process.send_signal(stop)
        process.communicate(timeout=60)
    assert (process.returncode, list(Path().iterdir())) == (128 + stop, [])


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_that_lands_in_a_finaliser_still_stops_the_command(stop):
    doomed = f"type('Doomed', (), dict(__del__=lambda _: signal.raise_signal({stop:d})))()"
    work = f"lambda _: (bool({doomed}), [time.sleep(0.01) for _ in range(500)]) and 0"
    with command("list", before=f"import time, mfcbf_gym.cli as cli; cli.Listing.run = {work}") as process:
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, len(errors.splitlines())) == (128 + stop, 1)
