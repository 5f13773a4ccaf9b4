"""The size and the speed of replays, in Chromium with no GPU: `python -m benchmarks.replays`."""

import shutil
import time

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.tables import folder, row, table
from mfcbf_gym.cli import main

CROWD = "--task navigation --set n_agents=1024 size=[8,8]"
PAGES = {
    "two runs of 1,024 robots, 60 s": CROWD,
    "the same with endless goals, on noisy readings": f"{CROWD} lifelong=true position_noise=0.001",
    "two runs of `slick`": "--scenario slick",
}
# Reading a pixel back makes the browser finish the picture.
MILLISECONDS_A_FRAME = """() => Array.from({ length: 30 }, (_, k) => {
    const started = performance.now();
    player.jump(player.times[Math.floor(player.times.length * k / 100)]);
    for (const each of document.querySelectorAll("canvas")) each.getContext("2d").getImageData(0, 0, 1, 1);
    return performance.now() - started;
})"""

if __name__ == "__main__":
    paths = {name: folder("replays") / f"{k}.html" for k, name in enumerate(PAGES)}
    for name, options in PAGES.items():
        main(["render", *options.split(), "--out", str(paths[name])])
    table("replays", "page", "MB", "frames of a run", "to open (s)", "a frame, in the first third (ms)")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        for name, path in paths.items():
            page = browser.new_page(viewport={"width": 1280, "height": 900})
            started = time.perf_counter()
            page.goto(path.as_uri())
            page.wait_for_selector(".run")
            seconds = time.perf_counter() - started
            frame = np.median(page.evaluate(MILLISECONDS_A_FRAME))
            frames = page.evaluate("() => player.runs[1].times.length")
            row(name, f"{path.stat().st_size / 1e6:.1f}", frames, f"{seconds:.1f}", f"{frame:.0f}")
