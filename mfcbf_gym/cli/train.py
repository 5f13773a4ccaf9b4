"""`mfcbf-gym train`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from mfcbf_gym import checks
from mfcbf_gym.agents.training import TrainSettings, folder
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.experiments import suite


@dataclass(frozen=True, kw_only=True)
class Train(TrainSettings, Command):
    """Train a policy with PPO or SAC, with the filter on or off."""

    sharp: bool = False
    """Use the network whose field can turn within a cell of a hazard. If neither flag is given, it is
    on with a limit, and to cover a site."""
    out: Path = Path("runs/policy")
    """The run folder. One that is not empty is never overwritten."""
    resume: bool = False
    """Continue the run in that folder, with its stored settings. --steps may extend it."""

    def run(self) -> None:
        names = self.given & {field.name for field in dataclasses.fields(TrainSettings)}
        given = {name: getattr(self, name) for name in names}
        stored, trained_on = folder.read_run(self.out) if self.resume else ({}, None)
        if self.form is None and not self.resume:
            given["form"] = suite.form_of(self.scenario)
        settings = TrainSettings(**stored | given)
        scenario = dataclasses.replace(settings, task=self.task).chosen_scenario() if self.scenario else None
        if scenario and trained_on and scenario != trained_on:  # the path may be the same, and the file not
            raise ValueError(f"cannot resume {self.out}: it was trained with another scenario")
        if settings.cost_limit is None:
            self._refuse("multiplier_rate", "without --cost-limit")
        scenario = scenario or trained_on
        if not self.correction_penalty and scenario and scenario.filter.correction_penalty:
            self._refuse("correction_penalty", "at 0, since the scenario sets one")
        checks.extra("rl", "stable_baselines3")
        from mfcbf_gym.agents.training.loop import Trainer

        Trainer(settings, self.out, resume=self.resume, from_folder=stored.keys() - given.keys()).run(
            progress=True
        )
        print(f"Run folder: {self.out}; its learning curve is {self.out / 'learning_curve.png'}")
