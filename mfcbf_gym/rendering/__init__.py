"""Pictures of episodes: scenes, the pygame painter, the window, video files and stored rollouts."""

import os

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
