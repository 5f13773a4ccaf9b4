"""`mfcbf-gym train`."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mfcbf_gym.agents.training import TrainSettings, folder, train
from mfcbf_gym.agents.training.settings import chosen_filter
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.tasks.catalogue import task_of


@dataclasses.dataclass(frozen=True, kw_only=True)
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
        if trained_on:  # the stored name of a user's task must not be imported
            task_of(trained_on, self.task, str(self.out))
            if ":" in stored["task"] and self.task is None:
                raise ValueError(f"{self.out} is for a task of your own; pass --task {stored['task']}")
            if chosen_filter(stored["method"]).source and self.method is None:
                raise ValueError(f"{self.out} is for a filter of your own; pass --method {stored['method']}")
            if flags := " ".join(_flags_of_code(stored, given)):
                raise ValueError(f"{self.out} runs code of your own, which no file may import; pass {flags}")
        settings = TrainSettings(**stored | given)
        scenario = settings.chosen_scenario() if self.scenario else None
        if scenario and trained_on and scenario != trained_on:  # the path may be the same, and the file not
            raise ValueError(f"cannot resume {self.out}: it was trained with another scenario")
        if settings.cost_limit is None:
            self._refuse("multiplier_rate", "without --cost-limit")
        scenario = scenario or trained_on
        if not self.correction_penalty and scenario and scenario.filter.correction_penalty:
            self._refuse("correction_penalty", "at 0, since the scenario sets one")
        train(settings, self.out, resume=self.resume)
        print(f"Run folder: {self.out}; its learning curve is {self.out / 'learning_curve.png'}")


def _flags_of_code(stored: dict[str, Any], given: dict[str, Any]) -> Iterator[str]:
    """Yield the flags with which a run named a user's code, and that are not given again."""
    for name in ("network", "network_settings", "hyperparameters", "callback"):
        text = " ".join(stored[name]) if isinstance(stored[name], tuple) else stored[name] or ""
        if ":" in text and name not in given:
            yield f"--{name.replace('_', '-')} {text}"
