"""Networks of one agent's inputs, which are indifferent to the order of the others that it sees."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mfcbf_gym import checks
from mfcbf_gym.agents.learning.heads import Heads, PolicyOfHeads
from mfcbf_gym.agents.learning.residual import WITH_MOTION
from mfcbf_gym.agents.learning.robots import IN_A_VIEW
from mfcbf_gym.agents.learning.sheep import FEATURES
from mfcbf_gym.envs.local import NEIGHBOURS
from mfcbf_gym.envs.windows import WINDOW


def _layers(inputs: int, widths: Sequence[int], activation: type[nn.Module]) -> list[nn.Module]:
    sizes = zip([inputs, *widths], widths, strict=False)
    return [layer for before, after in sizes for layer in (nn.Linear(before, after), activation())]


def _small(inputs: int, outputs: int) -> nn.Linear:
    """Return a last layer that starts near 0."""
    layer = nn.Linear(inputs, outputs)
    nn.init.normal_(layer.weight, std=0.01)
    nn.init.zeros_(layer.bias)
    return layer


def _turned(vectors: Tensor, cosine: Tensor, sine: Tensor) -> Tensor:
    x, y = vectors.unbind(-1)
    return torch.stack([cosine * x - sine * y, sine * x + cosine * y], -1)


class _DeepSets(Heads):
    def __init__(
        self,
        size: int,
        widths: Sequence[int],
        activation: type[nn.Module],
        width: int,
        holonomic: bool,
        motion: bool,
        windows: int,
        neighbours: int,
    ) -> None:
        super().__init__()
        self.latent_dim_pi = 2
        self.latent_dim_vf = widths[-1]
        self._holonomic = holonomic
        numbers = WITH_MOTION if motion else IN_A_VIEW
        self._others = neighbours, numbers
        self._ends = [windows * WINDOW**2, size - numbers * neighbours]  # of the windows, and of the vectors
        features = self._ends[1] + 1
        if neighbours:
            self.each = nn.Sequential(*_layers(numbers + 3, [width, width], activation))
            features += 1 + width
        self.actor = nn.Sequential(*_layers(features, widths, activation), _small(widths[-1], 2))
        self.critic = nn.Sequential(*_layers(features, widths, activation))
        self._window = torch.cartesian_prod(*[torch.linspace(-1, 1, WINDOW)] * 2)

    def forward(self, views: Tensor) -> tuple[Tensor, Tensor]:
        windows, vectors, others = views.tensor_split(self._ends, 1)
        present, theirs = others.unflatten(1, self._others).tensor_split([1], 2)
        length = vectors[:, :2].square().sum(1, keepdim=True).sqrt()
        if self._holonomic:
            cosine, sine = torch.where(length > 0, vectors[:, :2] / length, torch.eye(2)[0]).split(1, 1)
            points = _turned(self._window, cosine, sine).flip(2)[:, None]
            squares = windows.unflatten(1, (-1, WINDOW, WINDOW))
            windows = nn.functional.grid_sample(squares, points, "bilinear", "border", True).flatten(1)
            vectors, theirs = (
                _turned(each.flatten(1).unflatten(1, (each[0].numel() // 2, 2)), cosine, -sine).view(
                    each.shape
                )
                for each in (vectors, theirs)
            )
        parts = [windows, vectors, length]
        if others.numel():
            own = vectors[:, -2:] if self._holonomic else vectors[:, :2]
            parts += [present.mean(1), self._pooled(present, theirs, own)]
        features = torch.cat(parts, 1)
        action = self.actor(features)
        if self._holonomic:
            action = _turned(action[:, None], cosine, sine)[:, 0]
        return action, self.critic(features)

    def _pooled(self, present: Tensor, theirs: Tensor, own: Tensor) -> Tensor:
        offsets, motions = theirs.tensor_split([2], 2)
        distances = offsets.square().sum(2, keepdim=True).sqrt()
        nearness = 0.2 / (distances - 0.15).clamp(min=0.1)  # 2 where two bodies touch
        own = own[:, None].expand_as(offsets)
        each = self.each(
            torch.cat([offsets / (distances + 1e-9), 3 * distances - 2, nearness, motions, own], 2)
        )
        return (present.mT @ each)[:, 0] / 2


class _Attention(Heads):
    def __init__(self, widths: Sequence[int], activation: type[nn.Module], width: int) -> None:
        super().__init__()
        self.latent_dim_pi = 2
        self.latent_dim_vf = widths[-1]
        self.each = nn.Sequential(*_layers(FEATURES - 2, [width, width], activation))
        self.context = nn.Linear(width, width)
        self.actor = nn.Sequential(*_layers(width, widths[:1], activation), _small(widths[0], 3))
        self.critic = nn.Sequential(*_layers(2 * width, widths, activation))

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        ways, rest = inputs.unflatten(1, (-1, FEATURES)).tensor_split([2], 2)
        each = self.each(rest)
        pooled = each.mean(1)
        velocities, scores = self.actor(each + self.context(pooled)[:, None]).split([2, 1], 2)
        action = (_turned(velocities, *ways.unbind(2)) * (4 * scores).softmax(1)).sum(1)
        return action, self.critic(torch.cat([pooled, each.amax(1)], 1))


class _PolicyOfSets(PolicyOfHeads):
    def __init__(
        self,
        *args: Any,
        net_arch: Sequence[int] = (64, 64),
        activation_fn: type[nn.Module] = nn.ReLU,
        ortho_init: bool = False,
        width: int = 48,
        **kwargs: Any,
    ) -> None:
        if not isinstance(net_arch, (list, tuple)) or not net_arch:
            raise ValueError(f"net_arch must be a list of widths, as in [64, 64], got {net_arch!r}")
        self._widths = [checks.count("net_arch", each) for each in net_arch]
        self._layout = vars(self).get("_layout", {}) | {"width": checks.count("width", width)}
        kwargs.update(net_arch=self._widths, activation_fn=activation_fn, ortho_init=ortho_init)
        super().__init__(*args, **kwargs)


class DeepSetsPolicy(_PolicyOfSets):
    """For a view: so many `windows`, then vectors of which the first is the way, and then the `neighbours`.

    It encodes each neighbour alone in `width` features, and adds them up. If the action is a vector, as for a
    `holonomic` robot, the view is turned so that the way is ahead, and the action is turned back. `motion`
    says that each neighbour also has a velocity and a way.
    """

    def __init__(
        self,
        *args: Any,
        holonomic: bool = False,
        motion: bool = False,
        windows: int = 1,
        neighbours: int = NEIGHBOURS,
        **kwargs: Any,
    ) -> None:
        self._layout = {
            "holonomic": checks.switch("holonomic", holonomic),
            "motion": checks.switch("motion", motion),
            "windows": checks.count("windows", windows),
            "neighbours": checks.count("neighbours", neighbours, low=0),
        }
        super().__init__(*args, **kwargs)

    def _heads(self) -> Heads:
        return _DeepSets(self.features_dim, self._widths, self.activation_fn, **self._layout)


class AttentionPolicy(_PolicyOfSets):
    """For a dog's inputs, in two levels: a velocity that drives each sheep, and a softmax over the sheep."""

    def __init__(self, *args: Any, width: int = 64, **kwargs: Any) -> None:
        super().__init__(*args, width=width, **kwargs)

    def _heads(self) -> Heads:
        return _Attention(self._widths, self.activation_fn, **self._layout)
