"""Read the text of a settings file as editors save it, and paths and settings as people type them."""

import json
import os
import re
import reprlib
import tomllib
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from mfcbf_gym import checks
from mfcbf_gym.checks import Settings

MOST_BYTES = 1_000_000
_LONGEST_PATH = 4096


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """Return a UTF-8 or UTF-16 file's text, with plain line ends."""
    if path.stat().st_size > most_bytes:
        raise ValueError(f"the file may have at most {most_bytes:,} bytes")
    data = path.read_bytes()
    try:
        return re.sub(r"\r\n?", "\n", data.decode(json.detect_encoding(data)))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8") from None


def with_slashes(text: str, keys: str) -> str:
    r"""Turn the backslashes in the keys' double-quoted paths into slashes, before they are read as escapes.

    `keys` is a pattern. An escaped quote and a character's code, as in \u00e9, stay as they are.
    """

    def mended(found: re.Match[str]) -> str:
        return found[1] + re.sub(r'\\\\|\\(?!"|u[\da-fA-F]{4}|U[\da-fA-F]{8})', "/", found[2])

    return re.sub(rf"""(\b(?:{keys})["']?[ \t]*[=:][ \t]*)("(?:[^"\\\n]|\\.)*")""", mended, text)


def with_plain_spaces(text: str) -> str:
    """Make no-break spaces plain beside punctuation and at a line's ends. Those within a name stay."""

    def mended(found: re.Match[str]) -> str:
        beside = text[found.start() - 1 : found.start()] or "\n", text[found.end() : found.end() + 1] or "\n"
        return " " * len(found[0]) if set(beside) & set("\n:=,#[]{} ") else found[0]

    return re.sub("[\u00a0\u2007\u202f]+", mended, text)


def expanded(path: str | os.PathLike[str]) -> Path:
    """Return the path with ~ as the home folder. An unknown ~name stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def file_beside(folder: Path, key: str, name: object) -> Path:
    """Return the file that a key names, relative to the folder of the file that holds the key.

    An absolute path may be another machine's. Then a file of that name in the folder stands in for it.
    """
    if not isinstance(name, str) or "\0" in name or len(name) > _LONGEST_PATH:
        raise ValueError(f"{key} must be a file's path, got {reprlib.repr(name)}")
    given = expanded(name.replace("\\", "/"))
    if os.path.isfile(folder / given):  # noqa: PTH113  pathlib's raises for a folder that we may not read
        return folder / given
    if not PureWindowsPath(given).anchor:
        raise ValueError(f"{key} {name!r} names no file; it is relative to {folder}")
    if not os.path.isfile(beside := folder / given.name):  # noqa: PTH113
        raise ValueError(f"{key} {name!r} names no file, and there is no {given.name} in {folder}")
    checks.warn(f"{key} {name!r} names no file here, so {beside} is used in its place")
    return beside


def parse_settings(items: Sequence[str]) -> Settings:
    """Read name=value pairs. A value is TOML, or else a bare word."""
    settings: Settings = {}
    for item in items:
        name, equals, text = item.partition("=")
        if not equals:
            raise ValueError(
                f"a setting must be written name=value, with a decimal point and no space; got {item!r}"
            )
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = float(text) if re.fullmatch(r"-?\.\d+|-?\d+\.", text) else text.strip()
        if settings.setdefault(name.strip(), value) != value and value == value:
            raise ValueError(f"{name.strip()} is set twice, to {settings[name.strip()]} and {value}")
    return settings
