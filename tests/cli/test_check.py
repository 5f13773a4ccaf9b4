import json

import numpy as np
from PIL import Image

from mfcbf_gym.cli import main
from mfcbf_gym.rendering import arena


def test_check_prints_what_was_derived_and_draws_the_site(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["check", "office"]) == 0
    printed = capsys.readouterr().out
    for part in (
        "x -4 to 28",
        "area 462.9",
        "837 steps",
        "risk = 0.01",
        "0.0812",
        "1 too narrow",
        "(25.4, 11)",
    ):
        assert part in printed
    picture = np.asarray(Image.open("results/check/office.png").convert("RGB"))
    assert all(
        np.all(picture == colour, axis=2).sum() > 1000 for colour in (arena.HAZARD_EDGE, arena.CUT_OFF)
    )
    assert main(["check", "office", "--set", "diffusion=0.05"]) == 0
    assert "the only way to" in capsys.readouterr().out


def test_a_site_needs_no_other_setting_and_the_lost_are_reported(tmp_path, capsys):
    options = ["--scenario", "office", "--set", "horizon=10"]
    assert main(["benchmark", *options, "--seeds", "1", "--workers", "1", "--out", str(tmp_path)]) == 0
    assert "risk bound" in (tmp_path / "report.html").read_text("utf-8")
    assert "lost" in capsys.readouterr().out
    arm = json.loads((tmp_path / "results.json").read_text())["arms"][1]
    figures = [arm["metrics"][f"{key}_final"]["mean"] for key in ("lost_fraction", "risk_bound")]
    assert (arm["agent"], figures[0], round(figures[1], 3)) == ("feedback", 0, 0.01)


def test_check_finds_a_gate_that_is_too_narrow_for_the_flock(tmp_path, capsys):
    assert main(["check", "paddock", "--out", str(tmp_path / "a.png")]) == 0
    assert "none is too narrow" in capsys.readouterr().out
    assert main(["check", "paddock", "--set", "n_followers=1000", "--out", str(tmp_path / "a.png")]) == 0
    assert "about 38 wide: the only way" in capsys.readouterr().out
