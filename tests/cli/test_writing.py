"""Files that cannot be written, and an encoder that complains."""

from pathlib import Path

import imageio_ffmpeg
import pytest

from mfcbf_gym.cli import main, render

FILM = "render --set horizon=0.2 n_agents=9 --filters off --size 200 --out a.mp4"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "arguments",
    [
        *(f"render --out taken/a.{kind}" for kind in ("png", "gif", "mp4")),
        "render --save taken/a.npz",
        "check office --out taken/a.png",
        "benchmark --out taken/a",
        "train --out taken/a",
    ],
)
def test_an_unwritable_path_is_named_before_anything_runs(arguments, monkeypatch, capsys):
    Path("taken").touch()
    monkeypatch.setattr(render, "scenes_of", lambda *_: pytest.fail("it has simulated"))
    assert main(arguments.split()) == 2
    assert "cannot write taken/a" in capsys.readouterr().err


@pytest.mark.parametrize(("afterwards", "status"), [("", 0), ('truncate -s -100 "$last"', 2)])
def test_an_encoders_text_costs_only_a_video_that_is_not_whole(afterwards, status, monkeypatch, capsys):
    script = (
        f'"{imageio_ffmpeg.get_ffmpeg_exe()}" "$@"\nfor last; do :; done\n{afterwards}\necho a remark >&2'
    )
    Path("encoder").write_text(f"#!/bin/sh\n{script}\n")
    Path("encoder").chmod(0o755)
    monkeypatch.setattr(imageio_ffmpeg, "get_ffmpeg_exe", lambda: str(Path("encoder").absolute()))
    assert (main(FILM.split()), Path("a.mp4").exists()) == (status, not status)
    errors = capsys.readouterr().err
    assert ("a remark" in errors, "cannot write a.mp4" in errors) == (True, bool(status))
