"""A small convolutional policy for the Field and Density tasks. Its padding follows the env's boundary.

model = PPO(TorusPolicy, env)
model = SAC("MlpPolicy", env, policy_kwargs={"features_extractor_class": TorusFeatures})
"""

import math
from typing import Any

from mfcbf_gym import checks

checks.extra("rl", "stable_baselines3")

import torch  # noqa: E402
from gymnasium import spaces  # noqa: E402
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor  # noqa: E402
from torch import nn  # noqa: E402

from mfcbf_gym.agents.learning.heads import Heads, PolicyOfHeads  # noqa: E402
from mfcbf_gym.agents.learning.layers import Detail, Slopes, Symmetric  # noqa: E402

__all__ = ["TorusFeatures", "TorusPolicy"]

Space = spaces.Space[Any]
WIDTH = 16
FEWEST_CELLS = 4  # a side; the convolutions would wrap round a smaller grid twice
_STACKED = "for stacked frames or a wrapped space, pass the env's observation_grid to the policy or extractor"


def _grid_shape(space: Space, cells: int | None = None) -> tuple[int, int, int]:
    """Our tasks have two square grids or four, so a frame's length tells their size if `cells` does not."""
    if isinstance(space, spaces.Box) and space.shape:
        for side in [cells] if cells else [math.isqrt(space.shape[-1] // channels) for channels in (2, 4)]:
            per_frame = space.shape[-1] / max(side, 1) ** 2
            if per_frame in (2, 4) or (cells and per_frame >= 2 and per_frame % 1 == 0):
                return math.prod(space.shape) // side**2, side, side
    raise ValueError(f"this policy needs the flat grids of a Field or Density task, got {space}; {_STACKED}")


class _Trunk(nn.Module):
    """From the flat observation to feature maps at half its resolution. Stacked frames are more channels.

    Four frames joined end to end are as long as one of twice the side. So a side is trusted if it is given,
    if the space is the task's own, if it is the `usual` one, or if stored weights were trained with it.
    """

    def __init__(self, space: Space, cells: int | None, usual: int, walls: bool | None) -> None:
        super().__init__()
        cells = (
            checks.count("observation_grid", cells) if cells is not None else vars(space).get("grid_cells")
        )
        self.shape = _grid_shape(space, cells)
        checks.count("observation_grid", self.shape[1], low=FEWEST_CELLS)
        side = self.shape[1]
        self.trusted = bool(cells) or len(space.shape or ()) > 1 or side == usual or side % 2 == 1
        self.walls = bool(getattr(space, "walls", False) if walls is None else checks.switch("walls", walls))
        self.first = Symmetric(self.shape[0], WIDTH, self.walls, 4, stride=2)
        self.rest = nn.ModuleList(Symmetric(WIDTH, WIDTH, self.walls, dilation=step) for step in (1, 2))
        self.register_load_state_dict_post_hook(_trust)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        if not self.trusted:
            raise ValueError(f"this observation may be grids of side {self.shape[1]}, or not; {_STACKED}")
        maps = torch.tanh(self.first(4 * observations.reshape(-1, *self.shape) - 1.5))
        for layer in self.rest:
            maps = maps + torch.tanh(layer(maps))
        return maps


def _trust(trunk: Any, missing: object) -> None:
    trunk.trusted = True


class TorusFeatures(BaseFeaturesExtractor):
    """The policy's trunk as a features extractor, for any algorithm."""

    def __init__(
        self, observation_space: Space, *, observation_grid: int | None = None, walls: bool | None = None
    ) -> None:
        trunk = _Trunk(observation_space, observation_grid, 16, walls)
        super().__init__(observation_space, 4 * (trunk.shape[1] // 2) ** 2)
        self.layers = nn.Sequential(trunk, nn.Conv2d(WIDTH, 4, 1), nn.Flatten())

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.layers(observations)


class _Heads(Heads):
    def __init__(
        self, observed: Space, actions: Space, cells: int | None, walls: bool | None, sharp: bool
    ) -> None:
        super().__init__()
        self.cells = _grid_shape(actions)[1]
        self.latent_dim_pi = 2 * self.cells**2
        self.latent_dim_vf = 2 * WIDTH
        self.trunk = _Trunk(observed, cells, 2 * self.cells, walls)
        self.field = Slopes(WIDTH, 1, self.trunk.walls)
        nn.init.zeros_(self.field.weight)  # start from u = 0
        self.critic = nn.Conv2d(WIDTH, 2 * WIDTH, 1)
        self.detail = Detail(self.trunk.shape[0], WIDTH, self.trunk.walls) if sharp else None

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        maps = self.trunk(observations)
        field = self.field(maps)
        if self.detail:
            field = field + self.detail(observations.reshape(-1, *self.trunk.shape), maps)
        if field.shape[-1] != self.cells:
            field = nn.functional.adaptive_avg_pool2d(field, self.cells)
        return field.flatten(1), torch.relu(self.critic(maps)).mean(dim=(2, 3))


class TorusPolicy(PolicyOfHeads):
    """An actor-critic made of convolutions alone: shift, flip or turn the scene, and the field follows.

    The task's own space tells `observation_grid` and `walls`. Give them where a wrapper has replaced it.
    `sharp` adds a part that sees the grids in full, so that the field can turn within a cell of a hazard.
    """

    def __init__(
        self,
        *args: Any,
        log_std_init: float = -1.5,
        ortho_init: bool = False,
        observation_grid: int | None = None,
        walls: bool | None = None,
        sharp: bool = False,
        **kwargs: Any,
    ) -> None:
        self._layout = {"observation_grid": observation_grid, "walls": walls}
        self._layout["sharp"] = checks.switch("sharp", sharp)
        kwargs.update(log_std_init=log_std_init, ortho_init=ortho_init)
        super().__init__(*args, **kwargs)

    def _heads(self) -> Heads:
        return _Heads(self.observation_space, self.action_space, *self._layout.values())
