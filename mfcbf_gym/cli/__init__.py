"""The `mfcbf-gym` command. Each subcommand is a dataclass of its options, with a `run` method."""

import os
import signal
import sys
import uuid
from collections.abc import Sequence
from pathlib import Path

import mfcbf_gym
from mfcbf_gym import checks, user_code
from mfcbf_gym.cli import flags, terminal
from mfcbf_gym.cli.benchmark import Benchmark
from mfcbf_gym.cli.calibrate import Calibrate
from mfcbf_gym.cli.check import Check
from mfcbf_gym.cli.listing import Listing
from mfcbf_gym.cli.render import Render
from mfcbf_gym.cli.reproduce import Reproduce
from mfcbf_gym.cli.train import Train

__all__ = ["main"]

_COMMANDS: dict[str, type[flags.Command]] = {
    "check": Check,
    "calibrate": Calibrate,
    "reproduce": Reproduce,
    "benchmark": Benchmark,
    "train": Train,
    "render": Render,
    "list": Listing,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Set MFCBF_TRACEBACK=1 to see where an error came from."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with terminal.terminal_set_up():
            if not arguments or arguments[0] in ("-h", "--help", "--version"):
                overview = "" if arguments == ["--version"] else _overview()
                print(f"mfcbf-gym {mfcbf_gym.__version__}{overview}")
                return 0
            name = checks.choice("command", arguments[0], _COMMANDS)
            command = _parse(name, arguments[1:])
            if ":" in f"{getattr(command, 'task', None)} {getattr(command, 'method', None)}":
                user_code.begin_session(uuid.uuid4().hex, [Path.cwd()])
            command.run()
            return 0
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("MFCBF_TRACEBACK"):
            raise
        cause = f"out of memory: {error}" if isinstance(error, MemoryError) else error
        terminal.say(f"error: {cause}")
        return 2
    except KeyboardInterrupt as stop:
        terminal.say("interrupted; any finished episodes and updates are saved")
        return 128 + getattr(stop, "number", signal.SIGINT)


def _parse(name: str, arguments: list[str]) -> flags.Command:
    return flags.parse(_COMMANDS[name], name, arguments)


def _overview() -> str:
    lines = [f"  {name:11}{str(command.__doc__).splitlines()[0]}" for name, command in _COMMANDS.items()]
    return "\n".join(["\n\nusage: mfcbf-gym COMMAND [--help]\n", *lines])
