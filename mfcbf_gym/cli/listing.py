"""`mfcbf-gym list`."""

import dataclasses
import tomllib

from mfcbf_gym.agents.catalogue import AGENTS
from mfcbf_gym.cli.flags import Command
from mfcbf_gym.cli.options import print_table
from mfcbf_gym.envs.catalogue import env_id
from mfcbf_gym.envs.forms import FORMS
from mfcbf_gym.scenario.reader import shipped_scenarios
from mfcbf_gym.scenario.tasks import TASKS


@dataclasses.dataclass(frozen=True)
class Listing(Command):
    """List the environments, the agents and the shipped scenarios."""

    def run(self) -> None:
        envs = [[env_id(task, form), f"--task {task} --form {form}"] for task in TASKS for form in FORMS]
        print_table([["environment", "options"], *envs], 2)
        print_table([["agent", "description"], *map(list, AGENTS.items())], 2)
        files = {
            name: tomllib.loads(path.read_text(encoding="utf-8"))
            for name, path in shipped_scenarios().items()
        }
        scenarios = [[name, file["task"], file["description"]] for name, file in files.items()]
        print_table([["scenario", "task", "description"], *scenarios], 3)
