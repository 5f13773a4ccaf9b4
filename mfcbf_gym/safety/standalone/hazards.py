"""Hazards that a user adds, moves and removes between steps."""

import math
from dataclasses import replace

import numpy as np

from mfcbf_gym.compiled.vectors import Vector
from mfcbf_gym.geometry.domain import Domain, travel
from mfcbf_gym.geometry.shapes import Hazard, Hazards, moves, placed

_NEARLY_STILL = (1e-100, 0.0)  # a velocity that puts a shape among the moving ones, which are cheap to change


class ChangingHazards:
    """`given` is the user's list. `from_time_0` is the same as the filter takes it.

    `foreseen` are those to look ahead among. That takes seconds, so a shape that replaces another is not.
    """

    def __init__(self, domain: Domain, hazards: Hazards, max_speed: float) -> None:
        self._domain = domain
        self._max_speed = max_speed
        self._time = 0.0
        self.given = self.from_time_0 = self.foreseen = hazards
        self._fastest: Hazards = ()

    @property
    def to_tune_for(self) -> Hazards:
        """A hazard that the user has moved may move again, so it gets the margin of one that is that fast."""
        return self.from_time_0 + self._fastest

    def change(self, hazards: Hazards, t: float, dt: float) -> None:
        """Take a list whose new shapes are as they stand at time t."""
        kept = dict(zip(map(id, self.given), self.from_time_0, strict=True))
        elapsed = max(t - self._time, dt)
        for old, new in zip(self.given, hazards, strict=False):
            speed = math.hypot(*self._domain.offset(np.subtract(new.center, old.center))) / elapsed
            if (self._fastest[0].velocity[0] if self._fastest else 0) < speed <= self._max_speed:
                self._fastest = (replace(new, velocity=(speed, 0.0)),)
        self.from_time_0 = tuple(kept.get(id(hazard)) or self._at_time_0(hazard, t) for hazard in hazards)
        added = [hazard for hazard in hazards if id(hazard) not in kept]
        self.foreseen = tuple(each for each in self.foreseen if each in hazards or each in self.from_time_0)
        if len(hazards) == len(self.given) + len(added):
            self.foreseen += tuple(self._at_time_0(each, t) if moves(each) else each for each in added)
        self.given = hazards
        self._time = t

    def _at_time_0(self, hazard: Hazard, t: float) -> Hazard:
        if not moves(hazard):
            return replace(hazard, velocity=_NEARLY_STILL)
        center, backward = travel(self._domain.frame, Vector(*hazard.center), -Vector(*hazard.velocity), t)
        return replace(placed(hazard, center), velocity=-backward)
