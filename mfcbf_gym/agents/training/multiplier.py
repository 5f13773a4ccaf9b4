"""A penalty's weight, which follows each round of episodes so as to hold a figure below a limit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

_AIM = 0.6  # of the limit, so that the policy's ups and downs stay below it
_GAINS = 0.5, 0.08, 0.3  # proportional, integral and derivative
_MOST = math.log(1e4)
_TINY = 1e-6  # a figure that counts as none


@dataclass
class Multiplier:
    """With a `rate` it is plain gradient ascent. Otherwise it is a PID law (Stooke and others, 2020).

    Costs fall a hundredfold in training, so that law acts on the logarithms of the figure and the weight.
    """

    figure: str  # its key in a round's row
    limit: float | None
    rate: float | None = None
    value: float = 0.0
    integral: float = 0.0
    error: float = 0.0  # of the round before

    def follow(self, row: Mapping[str, float]) -> None:
        figure = row[self.figure]
        if self.limit is None:
            return
        if self.rate is not None:
            self.value = max(self.value + self.rate * (figure - self.limit), 0.0)
            return
        error = min(max(math.log((figure + _TINY) / (_AIM * self.limit + _TINY)), -1.0), 1.0)
        self.integral = min(max(self.integral + _GAINS[1] * error, 0.0), _MOST)
        level = self.integral + _GAINS[0] * error + _GAINS[2] * max(error - self.error, 0.0)
        self.value = math.expm1(max(level, 0.0))
        self.error = error
