"""The `mfcbf-gym` command. Each subcommand is a dataclass of its options, with a `run` method."""

import contextlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import tyro

import mfcbf_gym
from mfcbf_gym import checks
from mfcbf_gym.cli.benchmark import Benchmark
from mfcbf_gym.cli.check import Check
from mfcbf_gym.cli.listing import Listing
from mfcbf_gym.cli.render import Render
from mfcbf_gym.cli.reproduce import Reproduce
from mfcbf_gym.cli.train import Train

__all__ = ["main"]

_COMMANDS = {
    "check": Check,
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
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            if not arguments or arguments[0] in ("-h", "--help", "--version"):
                print(f"mfcbf-gym {mfcbf_gym.__version__}" + _overview() * (arguments != ["--version"]))
                return 0
            return _parse(arguments[0], arguments[1:]).run() or 0
    except (ValueError, OSError, ImportError) as error:
        if os.environ.get("MFCBF_TRACEBACK"):
            raise
        _say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _say("interrupted; finished episodes and checkpoints are kept")
        return 130


def _overview() -> str:
    lines = [f"  {name:11}{str(command.__doc__).splitlines()[0]}" for name, command in _COMMANDS.items()]
    return "\n".join(["\n\nusage: mfcbf-gym COMMAND [--help]\n", *lines])


def _parse(name: str, arguments: list[str]) -> Any:
    command, complaint = _COMMANDS[checks.choice("command", name, _COMMANDS)], io.StringIO()
    try:
        with contextlib.redirect_stderr(complaint):
            return tyro.cli(command, args=arguments, prog=f"mfcbf-gym {name}")
    except SystemExit as stop:
        if not stop.code:
            raise
    # tyro's complaint is a title and several lines, in a box if the terminal can draw one; keep the words.
    lines = re.sub(r"\x1b\[[\d;]*m|[│─╭╮╰╯]|-{4,}", "", complaint.getvalue()).strip().splitlines()
    words = " ".join(" ".join(lines[1:]).split())
    words = re.sub(
        r"^Error parsing (\w+: )?|(Argument helptext|For full helptext|Perhaps you meant).*", "", words
    )
    raise ValueError(f"{words} (see mfcbf-gym {name} --help)")


def _say(message: str) -> None:
    print("mfcbf-gym:", *message.split(), file=sys.stderr)
