"""`Replay`: runs side by side on one clock, as a page that fits a size."""

import html
import json
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Document
from mfcbf_gym.rendering.replay.packing import Run, packed
from mfcbf_gym.rendering.scene import Scene
from mfcbf_gym.scenario import files

MOST_BYTES = 14_000_000
_MOST_FRAMES = 2000  # of a run
_BYTES_AN_AGENT = 10  # in a frame, about
_FOR_TOUCHES = 0.8  # of a run's frames, at most
_SCRIPTS = "data.js", "arena.js", "agent.js", "timeline.js", "player.js"
_SECONDS_A_TIME = 5  # units of the scenario's time that play in a second


def frames_that_fit(scene: Scene, most_bytes: float) -> int:
    """Return about how many frames like this one take so many bytes."""
    agents = sum(len(crowd.positions) + crowd.heat.size / 10 for crowd in scene.crowds)
    return int(np.clip(most_bytes / (_BYTES_AN_AGENT * max(agents, 1)), 8, _MOST_FRAMES))


def thinned(scenes: Sequence[Scene], count: int) -> Sequence[Scene]:
    """Keep about so many: the earliest in which something is first touched, and others at even times."""
    if len(scenes) <= count:
        return scenes
    touches = (
        1 + np.flatnonzero(np.diff([scene.touches for scene in scenes]) > 0)[: int(_FOR_TOUCHES * count)]
    )
    times = [scene.time for scene in scenes]
    even = np.searchsorted(times, np.linspace(times[0], times[-1], max(count - touches.size, 2)))
    return [scenes[k] for k in np.union1d(touches, even.clip(0, len(scenes) - 1))]


class Replay:
    """One or more episodes, for a browser or a notebook. `one + other` shows two side by side.

    `RecordReplay.replay` and `replay_of` make one.
    """

    def __init__(self, runs: Sequence[Run], most_bytes: int = MOST_BYTES) -> None:
        self._runs = list(runs)
        self._most_bytes = most_bytes

    def __add__(self, other: "Replay") -> "Replay":
        return Replay(self._runs + other._runs, max(self._most_bytes, other._most_bytes))

    def html(self) -> str:
        """Return the page. An episode that would take it over 14 MB is thinned, and the page says so."""
        import jinja2

        folder = Path(__file__).parent
        source, style, *scripts = (
            (folder / name).read_text(encoding="utf-8") for name in ("page.html.jinja", "page.css", *_SCRIPTS)
        )
        runs = [self._fitted(run) for run in self._runs]
        speed = _SECONDS_A_TIME * self._runs[0].scenes[0].scenario.units.time
        template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
        title = " | ".join(run.title for run in self._runs)
        return template.render(title=title, style=style, scripts=scripts, data={"speed": speed, "runs": runs})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page as an .html file."""
        target = text.expanded(path)
        checks.choice("format of a replay", target.suffix.lower(), (".html",))
        with files.replacing(target) as partial:
            partial.write_text(self.html(), encoding="utf-8", errors="replace")

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 56rem; border: 0"
        return f'<iframe title="Replay" style="{style}" srcdoc="{html.escape(self.html())}"></iframe>'

    def _fitted(self, run: Run) -> Document:
        share = self._most_bytes / len(self._runs)
        count = 2 * frames_that_fit(run.scenes[0], share)  # those with touches come on top
        while True:
            scenes = thinned(run.scenes, count)
            document = packed(run._replace(scenes=scenes))
            size = len(json.dumps(document))
            if size <= share or count <= 8:
                return document
            count = max(int(0.95 * min(len(scenes), count) * share / size), 8)
