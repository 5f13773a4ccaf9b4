"""`mfcbf-gym render`."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from mfcbf_gym import checks
from mfcbf_gym.cli.options import TaskOptions
from mfcbf_gym.envs.forms import Form
from mfcbf_gym.experiments.arms import cross
from mfcbf_gym.experiments.episodes import film
from mfcbf_gym.rendering import rollout
from mfcbf_gym.rendering.scene import Scene
from mfcbf_gym.scenario import Scenario

Frames = Iterable[Sequence[Scene]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Render(TaskOptions):
    """Watch one seed with the filter off and on, side by side, in a window or as a file."""

    agent: str | None = None
    """A name, a run folder or module:callable. By default nominal, or on a site feedback."""
    filters: tuple[str, ...] = ("off", "default")
    """One panel each, written as for benchmark."""
    seed: int = 0
    """For the layout, the start and the noise, which all panels share."""
    out: Path | None = None
    """An .mp4, a .gif, or a .png of the last frame. Without it or --save, a window opens."""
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

    def run(self) -> None:
        from mfcbf_gym.rendering import video
        from mfcbf_gym.rendering.painter import paint

        size = checks.count("size", self.size, low=200, high=4096) // 2 * 2
        if self.speed is not None:
            checks.positive("speed", self.speed)
        checks.positive("fps", self.fps, high=50)
        for name, path, formats in (("out", self.out, video.FORMATS), ("save", self.save, (".npz",))):
            if path is not None:
                checks.choice(f"--{name} format", path.suffix.lower(), formats)
        titles, frames, fps = self._replayed(self.replay) if self.replay else self._simulated()
        if self.save:
            frames = list(frames)
            rollout.save(self.save, titles, frames)
            print(f"Rollout: {self.save}")
        if self.out and self.out.suffix.lower() == ".png":
            frames = collections.deque(frames, maxlen=1)
        pictures = (paint(frame, titles, size) for frame in frames)
        if self.out:
            video.write(self.out, pictures, fps)
            print(f"Wrote {self.out}")
        elif not self.save:
            from mfcbf_gym.rendering.viewer import play

            play(pictures, fps)

    def _simulated(self) -> tuple[list[str], Frames, float]:
        scenario = self._scenario()
        agent, speed = self.agent or self._agent(scenario), self._speed(scenario)
        form = self._form((agent,))
        arms, step_time = cross(scenario, form, [agent], self.filters), Form.of(form, scenario).step_time
        for arm in arms:
            arm.check(self.seed)
        every = max(math.ceil(speed / self.fps / step_time - 1e-9), 1)
        titles = [f"{arm.agent_label}, filter: {arm.filter_label}" for arm in arms]
        return (
            titles,
            zip(*(film(arm, self.seed, every) for arm in arms), strict=True),
            speed / (every * step_time),
        )

    def _replayed(self, path: Path) -> tuple[list[str], Frames, float]:
        titles, frames = rollout.load(path)
        return titles, frames, self._speed(frames[0][0].scenario) / (frames[1][0].time - frames[0][0].time)

    def _speed(self, scenario: Scenario) -> float:
        return self.speed or 5 * scenario._units.time
