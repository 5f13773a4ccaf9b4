"""The settings of coverage."""

from typing import Any

from mfcbf_gym import checks
from mfcbf_gym.checks import Array, Number, Switch
from mfcbf_gym.geometry import region, shares, targets
from mfcbf_gym.geometry.flows import flow_of
from mfcbf_gym.geometry.grids import Shape
from mfcbf_gym.geometry.shapes import Hazards, still
from mfcbf_gym.geometry.targets import TARGET_IS_COVERED
from mfcbf_gym.scenario.settings import Scenario

_CHECKED = 256, 256  # the grid on which a target must keep some of its mass


class CoverageScenario(Scenario):
    task = "coverage"
    loose = (*Scenario.loose, "target", "target_drifts", "target_diffusion")

    target: targets.Target | None  # given as an array, a picture or shapes; None is uniform
    target_drifts: Switch | None  # whether the flow carries it
    target_diffusion: Number | None  # by which it spreads

    def check(self) -> None:
        super().check()
        if self.target is not None:
            vars(self)["target"] = self.given["target"] = targets.as_target(self.target, self.domain)
        for name in ("target_drifts", "target_diffusion"):
            if getattr(self, name) and (self.target is None or self._is_given_in_time):
                checks.refuse_idle(name, "unless target is a density at the start")
        if self.target_drifts and not self.water:
            checks.refuse_idle("target_drifts", "without a flow")
        if self.target is not None:
            self.target_among(self.still_hazards, _CHECKED)

    @property
    def _is_given_in_time(self) -> bool:
        return isinstance(self.target, targets.Weights) and len(self.target.shape) == 3

    @property
    def moving_target(self) -> Array | None:
        if self._is_given_in_time:
            return targets.in_time(self.target)
        if not (self.target_drifts or self.target_diffusion):
            return None
        flow = self.water if self.target_drifts else flow_of(None, self.domain.frame)
        return targets.carried(self.target, flow, self.target_diffusion or 0.0, self.horizon)

    def leaves_a_target(self, hazards: Hazards) -> bool:
        return self.target is None or bool(self._cut(hazards, _CHECKED).any())

    def target_among(self, hazards: Hazards, shape: Shape, t: float = 0.0) -> Array:
        """Return the target's mass in each cell at time t, cut to the floor among the still hazards.

        One that has moved wholly into hazards counts uncut.
        """
        masses: Any = self._cut(hazards, shape, t)
        if not masses.any():
            if not t:
                raise ValueError(TARGET_IS_COVERED)
            masses = self.target_on(shape, t)
        return masses / masses.sum()

    def _cut(self, hazards: Hazards, shape: Shape, t: float = 0.0) -> Array:
        if self.conventions.has_floor:
            free = self.floor_among(hazards).pixels
        else:
            columns, rows = (cells * max(_CHECKED[0] // cells, 1) for cells in shape)
            free = 1 - region.covered(region.pack(self.domain.frame, still(hazards)), (columns, rows))
        weights = self.target_on(free.shape, t)
        return shares.of_pixels(free if weights is None else weights * free * (free > 0.99), shape)
