"""A dataclass as a command line. No flag is dropped: lists given twice add up, and others must agree."""

import argparse
import ast
import dataclasses
import inspect
import itertools
import types
import typing
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from mfcbf_gym import checks
from mfcbf_gym.checks import Settings
from mfcbf_gym.text import expanded


@dataclass(frozen=True, kw_only=True)
class Command:
    given: frozenset[str] = frozenset()  # the options that the user wrote

    def run(self) -> None:
        raise NotImplementedError

    def _refuse(self, names: str, reason: str) -> None:
        """Refuse the first of some options, by their names with spaces between, that was given."""
        for name in names.split():
            if name in self.given:
                checks.refuse_idle(f"--{name.replace('_', '-')}", reason)


Options = TypeVar("Options", bound=Command)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


class _Once(argparse.Action):
    def __call__(self, parser: object, found: object, value: object, flag: str | None = None) -> None:
        value = not str(flag).startswith("--no-") if self.nargs == 0 else value
        if (first := vars(found).setdefault(self.dest, value)) != value:
            raise ValueError(f"give only one of {self.option_strings[0]} {first} and {value}")


def parse(command: type[Options], name: str, arguments: list[str]) -> Options:
    """A field is a flag, or if it has no default a positional argument. The text below it is its help."""
    parser = _Parser(f"mfcbf-gym {name}", description=command.__doc__, allow_abbrev=False)
    helps = _helps(command)
    for field in dataclasses.fields(command):
        if field.default is dataclasses.MISSING:
            parser.add_argument(field.name, help=helps[field.name])
        elif field.name != "given":
            flag = field.name.replace("_", "-")
            options = _options(typing.get_type_hints(command)[field.name])
            shown = " ".join(field.default) if isinstance(field.default, tuple) else field.default
            text = helps[field.name] + (f" (default: {shown})" if shown not in (None, "") else "")
            flags = [f"--{flag}", *([f"--no-{flag}"] if options["nargs"] == 0 else [])]
            parser.add_argument(*flags, default=argparse.SUPPRESS, help=text.replace("%", "%%"), **options)
    found = vars(parser.parse_args([word for each in arguments for word in _words(each)]))
    values = {key: tuple(value) if isinstance(value, list) else value for key, value in found.items()}
    return command(**values, given=frozenset(found))


def _words(argument: str) -> list[str]:
    """A flag may be written with underscores, and with an equals sign before the first of its values."""
    if not argument.startswith("--"):
        return [argument]
    flag, equals, value = argument.partition("=")
    flag = flag.replace("_", "-")
    return [flag + equals + value] if value.startswith("-") or not equals else [flag, value]


def _options(kind: Any) -> Settings:
    """Return argparse's options for a field's type."""
    optional = typing.get_origin(kind) in (typing.Union, types.UnionType)
    kind = typing.get_args(kind)[0] if optional else kind
    if typing.get_origin(kind) is tuple:
        return {"action": "extend", "nargs": "*", "type": typing.get_args(kind)[0]}
    choices = typing.get_args(kind) or None  # of a Literal
    convert: Callable[[str], object] = str if choices else expanded if kind is Path else kind

    def read(text: str) -> object:
        return None if optional and text == "None" else convert(text)

    read.__name__ = convert.__name__  # for argparse's message
    choices = choices and (*choices, *([None] if optional else []))
    return {"action": _Once, "nargs": 0 if kind is bool else None, "type": read, "choices": choices}


def _helps(command: type) -> dict[str, str]:
    helps = {}
    for base in reversed(command.__mro__[:-1]):
        statements = getattr(ast.parse(inspect.getsource(base)).body[0], "body", ())
        for field, text in itertools.pairwise(statements):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                helps[ast.unparse(field.target)] = ast.literal_eval(text.value)
    return helps
