"""Pictures of episodes: scenes, the pygame painter, the window, videos, replays and stored rollouts."""

import os

from mfcbf_gym.rendering.replay.page import Replay
from mfcbf_gym.rendering.replay.recording import RecordReplay, replay_of

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

__all__ = ["RecordReplay", "Replay", "replay_of"]
