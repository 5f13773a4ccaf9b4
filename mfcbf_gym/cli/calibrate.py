"""`mfcbf-gym calibrate`."""

import csv
import dataclasses
from dataclasses import dataclass
from pathlib import Path

from mfcbf_gym import checks
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.safety.calibration.fit import calibration_of
from mfcbf_gym.safety.calibration.logs import read_log
from mfcbf_gym.safety.risk.model_check import SAFETY_FACTOR
from mfcbf_gym.scenario import files
from mfcbf_gym.text import expanded, parse_settings


@dataclass(frozen=True)
class Calibrate(Command):
    """Find the noise, the delay and the disturbance to declare, from a log of real robots."""

    file: str
    """A CSV file with the columns t, id, x and y, and the commands: vx and vy; ax and ay; or a unicycle's
    speed and turn_rate, beside its heading."""
    _: dataclasses.KW_ONLY
    dt: float | None = None
    """The filter's step; by default the usual time between two rows."""
    set: tuple[str, ...] = ()
    """The robots' size and limits, as in: --set agent_radius=0.1 max_speed=0.22"""
    out: Path | None = None
    """The picture, a .png; by default results/calibrate/NAME.png."""

    def run(self) -> None:
        from mfcbf_gym.rendering import calibration

        out = self.out or Path("results/calibrate") / f"{Path(self.file).stem}.png"
        checks.choice("--out format", out.suffix.lower(), (".png",))
        files.check_writable(out)
        dt = None if self.dt is None else checks.positive("--dt", self.dt)
        try:
            tracks, robot = read_log(expanded(self.file), dt, parse_settings(self.set))
            found = calibration_of(tracks, robot)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{self.file}: {error}") from None
        with files.replacing(out) as partial:
            calibration.draw(found).savefig(partial, dpi=130)
        _, changes, bounds = found.largest_changes(found.held_out).T
        print(
            f"Declare these, with dt = {robot.dt:g}. All but the delay are {SAFETY_FACTOR} times the fit.\n"
        )
        for name, value in found.declared.items():
            print(f"{name} = {value:.3g}")
        print(f"\nThey were fitted to {found.fitted.times.size:,} readings of {len(tracks):,} robot(s).")
        nearest = max(changes / (bounds + 1e-300)) if bounds.any() else 0.0
        print(f"In the last {found.held_out.times.size:,}, the errors come to {nearest:.0%} of the bounds.")
        print(f"Picture: {out}")
