"""Convolutions whose maps flip and turn with the scene. Beyond an edge they see the other side of a torus,
or a room's mirror image.
"""

import math

import torch
from torch import nn

_ARROWS = 8


class Symmetric(nn.Conv2d):
    """From scalar maps to scalar maps: its kernel is the same under every flip and quarter turn."""

    def __init__(
        self, inputs: int, outputs: int, walls: bool, size: int = 3, *, stride: int = 1, dilation: int = 1
    ) -> None:
        super().__init__(inputs, outputs, size, stride, dilation=dilation)
        self.walls = walls
        self._edge = dilation * (size - stride) // 2

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        kernel = self.weight + self.weight.flip(2)
        kernel = kernel + kernel.flip(3)
        kernel = (kernel + kernel.transpose(2, 3)) / math.sqrt(8)
        return self._conv_forward(self._padded(maps), kernel, self.bias)

    def _padded(self, maps: torch.Tensor) -> torch.Tensor:
        for axis in (2, 3):
            low = maps.narrow(axis, 0, self._edge)
            high = maps.narrow(axis, -self._edge, self._edge)
            parts = [low.flip(axis), maps, high.flip(axis)] if self.walls else [high, maps, low]
            maps = torch.cat(parts, axis)
        return maps


class Slopes(Symmetric):
    """From scalar maps to vector fields, as a gradient gives: all the x components, and then the y."""

    def __init__(self, inputs: int, outputs: int, walls: bool, size: int = 3, *, stride: int = 1) -> None:
        super().__init__(inputs, outputs, walls, size, stride=stride)
        self.bias = None

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        kernel = self.weight - self.weight.flip(2)
        kernel = (kernel + kernel.flip(3)) / 2
        return self._conv_forward(self._padded(maps), torch.cat([kernel, kernel.transpose(2, 3)]), None)


class Detail(nn.Module):
    """A field from slopes of the full grids, gated by the features at half their resolution.

    A slope of those features alone cannot point opposite ways in neighbouring cells, as it must at a hazard.
    """

    def __init__(self, channels: int, features: int, walls: bool) -> None:
        super().__init__()
        self.slopes = Slopes(channels, _ARROWS, walls, 6, stride=2)
        self.gates = nn.Conv2d(features + _ARROWS, _ARROWS, 1)
        for parameter in self.gates.parameters():
            nn.init.zeros_(parameter)

    def forward(self, grids: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
        arrows = self.slopes(4 * grids).unflatten(1, (2, -1))
        scales = (1 + arrows.square().sum(1)).rsqrt()
        return (arrows * (scales * self.gates(torch.cat([features, 2 * scales - 1], 1)))[:, None]).sum(2)
