"""`mfcbf-gym render`."""

import collections
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mfcbf_gym import checks
from mfcbf_gym.cli.options import TaskOptions
from mfcbf_gym.envs.action_modes import ActionMode
from mfcbf_gym.experiments.candidates import Candidate
from mfcbf_gym.experiments.episodes import recorded, scenes_of
from mfcbf_gym.rendering import rollout
from mfcbf_gym.rendering.replay.packing import Run
from mfcbf_gym.rendering.replay.page import MOST_BYTES, Replay
from mfcbf_gym.rendering.scene import Scene
from mfcbf_gym.scenario import Scenario, files

Frames = Iterable[Sequence[Scene]]
_TRAIL = 10  # frames
_MOST_FPS = 50  # a GIF's


@dataclass(frozen=True, kw_only=True)
class Render(TaskOptions):
    """Watch one seed with the filter off and on, side by side, in a window or as a file."""

    agent: str | None = None
    """One agent, written as for benchmark. By default nominal, or on a site feedback."""
    filters: tuple[str, ...] = ("off", "default")
    """One panel each, written as for benchmark."""
    seed: int = 0
    """For the layout, the start and the noise, which all panels share."""
    out: Path | None = None
    """An .html replay, an .mp4, a .gif, or a .png of the last frame. Without it or --save, a window opens."""
    save: Path | None = None
    """Store the rollout as this .npz file."""
    replay: Path | None = None
    """Show a stored rollout, and run nothing."""
    speed: float | None = None
    """Time units a second. By default 5, or on a site as many as suit its size and speed."""
    fps: float = 20.0
    """The most frames a second. There is at most one frame a step."""
    size: int = 512
    """Each panel's width in pixels."""
    trails: bool = False
    """Draw where each agent has been, in the last ten frames."""
    limits: bool = False
    """Draw a line from each agent to what limits it."""

    def run(self) -> None:
        from mfcbf_gym.rendering import video
        from mfcbf_gym.rendering.painter import paint

        size = checks.count("size", self.size, low=200, high=4096) // 2 * 2
        if self.speed is not None:
            checks.positive("speed", self.speed)
        checks.positive("fps", self.fps, high=_MOST_FPS)
        for name, path, formats in (
            ("out", self.out, (".html", *video.FORMATS)),
            ("save", self.save, (".npz",)),
        ):
            if path is not None:
                checks.choice(f"--{name} format", path.suffix.lower(), formats)
                if path.is_dir():
                    raise ValueError(f"--{name} must be a file, but {path} is a folder")
                files.check_writable(path)
        self._refuse_idle()
        if self._format == ".html" and not (self.replay or self.save):
            candidates = self._candidates()
            share = MOST_BYTES / len(candidates)
            self._write_page([recorded(each, self.seed, _title(each), share) for each in candidates])
            return
        titles, frames, fps = self._replayed(self.replay) if self.replay else self._simulated()
        if self.save:
            frames = list(frames)
            rollout.save(self.save, titles, frames)
            print(f"Rollout: {self.save}")
        if self._format == ".html":
            self._write_page([_run_of(*each) for each in zip(titles, zip(*frames, strict=True), strict=True)])
            return
        shown: Iterable[list[Sequence[Scene]]] = _with_earlier(frames, _TRAIL * self.trails)
        if self._format == ".png":
            shown = collections.deque(shown, maxlen=1)
        pictures = (
            paint(frame, titles, size, earlier=earlier, limits=self.limits) for *earlier, frame in shown
        )
        if self.out:
            video.write(self.out, pictures, fps)
            print(f"Wrote {self.out}")
        elif not self.save:
            from mfcbf_gym.rendering.viewer import play

            play(pictures, fps)

    @property
    def _format(self) -> str:
        return self.out.suffix.lower() if self.out else ""

    def _write_page(self, runs: list[Run]) -> None:
        assert self.out is not None
        Replay(runs).save(self.out)
        print(f"Wrote {self.out}")

    def _refuse_idle(self) -> None:
        if self.replay:
            self._refuse("task form scenario set agent filters seed", "on a replay, which runs nothing")
        if self._format == ".png" and not (self.save or self.trails):
            self._refuse("speed fps", "on a picture of the last frame")
        if self._format == ".html":
            self._refuse(
                "size trails limits" + " speed fps" * (not self.save), "on a page, which has controls"
            )
        if self.save and not self.out:
            self._refuse("size trails limits", "on a rollout alone; add --out")

    def _candidates(self) -> list[Candidate]:
        scenario = self._scenario()
        agent = self.agent or self._agent(scenario)
        candidates = self._crossed(scenario, [agent], self.filters)
        for candidate in candidates:
            candidate.check(self.seed)
        return candidates

    def _simulated(self) -> tuple[list[str], Frames, float]:
        """Return the titles, the frames and the frames a second. The episodes run as the frames are read."""
        candidates = self._candidates()
        scenario = candidates[0].scenario
        every, fps = self._frame_rate(
            scenario, ActionMode.of(candidates[0].form, scenario).step_time, self.fps
        )
        titles = list(map(_title, candidates))
        runs = (scenes_of(candidate, self.seed, every) for candidate in candidates)
        return titles, _side_by_side(list(runs)), fps

    def _replayed(self, path: Path) -> tuple[list[str], Frames, float]:
        titles, frames = rollout.load(path)
        if self._format == ".html" and not self.save:
            return titles, frames, self.fps
        most = self.fps if "fps" in self.given else _MOST_FPS
        every, fps = self._frame_rate(frames[0][0].scenario, frames[1][0].time - frames[0][0].time, most)
        return titles, [*frames[:-1:every], frames[-1]], fps

    def _frame_rate(self, scenario: Scenario, interval: float, most: float) -> tuple[int, float]:
        """Return how many intervals of time lie between two frames, and the frames a second."""
        speed = self.speed or 5 * scenario.units.time
        every = max(math.ceil(speed / most / interval - 1e-9), 1)
        return every, speed / (every * interval)


def _title(candidate: Candidate) -> str:
    return f"{candidate.agent_label}, filter: {candidate.filter_label}"


def _run_of(title: str, scenes: Sequence[Scene]) -> Run:
    """A run that ended before the others has its last scene several times."""
    distinct = list({scene.time: scene for scene in scenes}.values())
    return Run(title, distinct, len(distinct) - 1)


def _with_earlier(frames: Frames, count: int) -> Iterator[list[Sequence[Scene]]]:
    """Yield each frame, after up to so many that came before it."""
    recent: collections.deque[Sequence[Scene]] = collections.deque(maxlen=count + 1)
    for frame in frames:
        recent.append(frame)
        yield list(recent)


def _side_by_side(runs: list[Iterator[Scene]]) -> Frames:
    """A panel whose episode has terminated keeps its last scene."""
    frame: list[Scene] = []
    for scenes in itertools.zip_longest(*runs):
        frame = [frame[k] if scene is None else scene for k, scene in enumerate(scenes)]
        yield frame
