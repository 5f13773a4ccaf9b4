"""The settings of coverage."""

from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import region, shares, targets
from mfcbf_gym.geometry.grids import Shape
from mfcbf_gym.geometry.shapes import Hazards, still
from mfcbf_gym.geometry.targets import TARGET_IS_COVERED
from mfcbf_gym.scenario.settings import Scenario

_CHECKED = 256, 256  # the grid on which a target must keep some of its mass


class CoverageScenario(Scenario):
    task = "coverage"
    loose = (*Scenario.loose, "target")

    target: targets.Target | None  # given as an array indexed [x, y], a picture or shapes; None is uniform

    def check(self) -> None:
        super().check()
        if self.target is not None:
            vars(self)["target"] = self.given["target"] = targets.as_target(self.target, self.domain)
            self.target_among(self.still_hazards, _CHECKED)

    def leaves_a_target(self, hazards: Hazards) -> bool:
        return self.target is None or bool(self._cut(hazards, _CHECKED).any())

    def target_among(self, hazards: Hazards, shape: Shape) -> Array:
        """Return the target's mass in each cell, once it is cut to the floor among the still hazards."""
        if not (masses := self._cut(hazards, shape)).any():
            raise ValueError(TARGET_IS_COVERED)
        return masses / masses.sum()

    def _cut(self, hazards: Hazards, shape: Shape) -> Array:
        if self.conventions.has_floor:
            free = self.floor_among(hazards).pixels
        else:
            columns, rows = (cells * max(_CHECKED[0] // cells, 1) for cells in shape)
            free = 1 - region.covered(region.pack(self.domain.frame, still(hazards)), (columns, rows))
        weights = self.target_on(free.shape)
        return shares.of_pixels(free if weights is None else weights * free * (free > 0.99), shape)
