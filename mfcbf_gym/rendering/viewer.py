"""The live window. Space pauses, the right arrow steps, and Q or Escape quits."""

import contextlib
from collections.abc import Iterable
from typing import ClassVar

import pygame

from mfcbf_gym.checks import Array
from mfcbf_gym.envs.episode import Episode
from mfcbf_gym.rendering.painter import paint
from mfcbf_gym.rendering.scene import capture


class Window:
    _open: ClassVar[int] = 0  # pygame has one display, which the last window to close shuts down

    def __init__(self, fps: float) -> None:
        pygame.display.init()
        Window._open += 1
        self.fps = fps
        self.paused = False
        self.closed = False
        self.visible = pygame.display.get_driver() not in ("dummy", "offscreen")
        self._clock = pygame.time.Clock()

    def show(self, frame: Array) -> None:
        """Show a frame, and return when the next one is due, or the window has been closed."""
        size = (frame.shape[1], frame.shape[0])
        screen = pygame.display.get_surface()
        if screen is None or screen.get_size() != size:
            screen = pygame.display.set_mode(size)
            pygame.display.set_caption("mfcbf-gym (space: pause, right arrow: step, q: quit)")
        pygame.surfarray.blit_array(screen, frame.swapaxes(0, 1))
        while not self.closed:
            pygame.display.flip()
            self._clock.tick(30 if self.paused else self.fps)
            if self._stepped() or not self.paused:
                return

    def _stepped(self) -> bool:
        while not self.closed and (event := pygame.event.poll()):
            key = event.key if event.type == pygame.KEYDOWN else None
            if event.type == pygame.QUIT or key in (pygame.K_q, pygame.K_ESCAPE):
                self.close()
            elif key == pygame.K_SPACE:
                self.paused = not self.paused
            elif key == pygame.K_RIGHT:
                self.paused = True
                return True
        return False

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            Window._open -= 1
            if not Window._open:
                pygame.display.quit()


class Viewer:
    """An env's `render`. If its window is closed, the env runs on unseen."""

    def __init__(self, mode: str, fps: float) -> None:
        self.settings = mode, fps
        self._window = Window(fps) if mode == "human" else None

    def show(self, episode: Episode) -> Array | None:
        if self._window is None:
            return paint([capture(episode)])
        if not self._window.closed:
            self._window.show(paint([capture(episode)]))
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()


def play(frames: Iterable[Array], fps: float) -> None:
    """Show the frames, and hold the last one until the window is closed."""
    no_display = OSError("there is no display for a window; write a file with --out, as in --out swarm.mp4")
    try:
        window = Window(fps)
    except pygame.error:
        raise no_display from None
    with contextlib.closing(window):
        if not window.visible:
            raise no_display
        for frame in frames:
            window.show(frame)
            if window.closed:
                return
        while not window.closed:
            window.paused = True
            window.show(frame)
