"""`mfcbf-gym list`."""

import tomllib
from dataclasses import dataclass

from mfcbf_gym.agents.catalogue import AGENTS
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.cli.options import print_table
from mfcbf_gym.envs.catalogue import env_id, forms_of
from mfcbf_gym.scenario.reader import shipped_scenarios
from mfcbf_gym.tasks.catalogue import BUILT_IN, load_task, name_of, parameters_of


@dataclass(frozen=True)
class Listing(Command):
    """List the environments, the agents and the shipped scenarios."""

    task: str | None = None
    """List only this task's environments and parameters; your own is module:Name or file.py:Name."""

    def run(self) -> None:
        tasks = {self.task: load_task(self.task)} if self.task else BUILT_IN
        pairs = [(name, task, form) for name, task in tasks.items() for form in forms_of(task)]
        envs = [[env_id(name_of(task), form), f"--task {name} --form {form}"] for name, task, form in pairs]
        print_table([["environment", "options"], *envs], 2)
        if self.task:
            if parameters := parameters_of(tasks[self.task]):
                print_table([["parameter", "default"], *([k, repr(v)] for k, v in parameters.items())], 2)
            return
        print_table([["agent", "description"], *map(list, AGENTS.items())], 2)
        files = {name: tomllib.loads(path.read_text("utf-8")) for name, path in shipped_scenarios().items()}
        scenarios = [[name, file["task"], file["description"]] for name, file in files.items()]
        print_table([["scenario", "task", "description"], *scenarios], 3)
