"""`mfcbf-gym train`."""

import dataclasses
from pathlib import Path
from typing import Any

from mfcbf_gym.agents.training import TrainSettings, folder, train


@dataclasses.dataclass(frozen=True, kw_only=True)
class Train(TrainSettings):
    """Train a policy with PPO or SAC, with the filter on or off."""

    out: Path = Path("runs/policy")
    """The run folder. One that is not empty is never overwritten."""
    resume: bool = False
    """Continue the run in that folder, with its stored settings. --steps may extend it."""

    def run(self) -> None:
        names = {field.name: field.default for field in dataclasses.fields(TrainSettings)}
        given: dict[str, Any] = {
            name: getattr(self, name) for name, default in names.items() if getattr(self, name) != default
        }
        stored = folder.read_description(self.out)["settings"] if self.resume else {}
        train(TrainSettings(**stored | given), self.out, resume=self.resume)
        print(f"Run folder: {self.out}; its learning curve is {self.out / 'learning_curve.png'}")
