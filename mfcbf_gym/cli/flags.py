"""Read a command's flags so that none is dropped: lists given twice add up, and other values must agree."""

import contextlib
import dataclasses
import io
import re
from pathlib import Path
from typing import Any

import tyro

from mfcbf_gym.text import expanded


@dataclasses.dataclass(frozen=True, kw_only=True)
class Command:
    given: tyro.conf.Suppress[frozenset[str]] = frozenset()  # the options that the user wrote

    def _refuse(self, names: str, reason: str) -> None:
        """Refuse the first of some options, by their names with spaces between, that was given."""
        for name in names.split():
            if name in self.given:
                raise ValueError(f"--{name.replace('_', '-')} has no effect {reason}")


def parse(command: Any, name: str, arguments: list[str]) -> Any:
    fields = {field.name: field for field in dataclasses.fields(command)}
    merged, given = _merged(arguments, fields)
    options = _with_tyro(command, name, merged)
    paths = {key: expanded(value) for key, value in vars(options).items() if isinstance(value, Path)}
    return dataclasses.replace(options, given=given, **paths)


def _merged(arguments: list[str], fields: dict[str, Any]) -> tuple[list[str], frozenset[str]]:
    groups: list[list[str]] = [[]]  # what comes before any flag, and then each flag with its values
    for argument in arguments:
        if re.match(r"--[a-z]", argument):
            groups.append(argument.split("=", 1))
        else:
            groups[-1].append(argument)
    first: dict[str, list[str]] = {}
    for group in groups[1:]:
        group[0] = group[0].replace("_", "-")
        name = group[0][2:].replace("-", "_")
        name = name if name in fields else name.removeprefix("no_")
        if name not in first:
            first[name] = group
        elif name in fields and "tuple" in str(fields[name].type):
            first[name] += group[1:]
        elif group != first[name]:
            raise ValueError(f"give only one of {' '.join(first[name])} and {' '.join(group)}")
    merged = [
        ["=".join(group)] if len(group) == 2 and group[1][:1] == "-" else group for group in first.values()
    ]
    return groups[0] + [word for group in merged for word in group], frozenset(first)


def _with_tyro(command: Any, name: str, arguments: list[str]) -> Any:
    complaint = io.StringIO()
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
