"""`mfcbf-gym train`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from mfcbf_gym import checks
from mfcbf_gym.agents.training import TrainSettings, folder
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.experiments import suite
from mfcbf_gym.scenario import files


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
    seeds: int | None = None
    """Train so many runs, one after another from --seed up, into the folders seed-0, seed-1, ... of --out."""

    def run(self) -> None:
        if self.seeds is None:
            self._train()
            return
        seeds = range(self.seed, self.seed + checks.count("seeds", self.seeds, high=1000))
        runs = []
        for seed in seeds:
            out = folder.of_seed(self.out, seed)
            begun = files.has_content(out)
            if begun and not self.resume:
                raise FileExistsError(f"{out} is not empty; pass --resume, or choose another folder")
            runs.append(
                dataclasses.replace(self, seed=seed, out=out, resume=begun, given=self.given | {"seed"})
            )
        if (self.out / "settings.json").exists():
            raise FileExistsError(f"{self.out} is a single run's folder; choose another for --seeds")
        begun_earlier = folder.runs_within(self.out) if self.resume else []
        for run in runs:
            run._train(begun_earlier[0] if begun_earlier else None)

    def _train(self, sibling: Path | None = None) -> None:
        """A new run takes the settings of a `sibling`, where one is given, so that all seeds are alike."""
        names = self.given & {field.name for field in dataclasses.fields(TrainSettings)}
        given = {name: getattr(self, name) for name in names}
        source = self.out if self.resume else sibling
        stored, trained_on = folder.read_run(source) if source else ({}, None)
        if self.form is None and not source:
            given["form"] = suite.task_at(self.scenario)[1]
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
