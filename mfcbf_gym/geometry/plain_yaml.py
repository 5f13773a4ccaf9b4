"""Read a few keys of a YAML file, each a scalar or a short list. No other value is ever built."""

import re
from collections.abc import Collection
from typing import Any

import yaml

from mfcbf_gym import text
from mfcbf_gym.checks import Document

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
MOST_VALUES = 200_000 if yaml.__with_libyaml__ else 10_000
MOST_DEPTH = 32
_LONGEST_LIST = 16
_LONGEST_SCALAR = 4096


def read_keys(content: str, keys: Collection[str]) -> Document:
    """Return those of the keys that the text has at its top level."""
    content = re.sub(r"\A%YAML[: ]1\.\d", "", text.with_plain_spaces(content)).expandtabs(1)  # as OpenCV has
    try:
        _check_size(content)
        tree = yaml.compose(content, _LOADER)
        found = {}
        for name, node in tree.value if isinstance(tree, yaml.MappingNode) else ():
            if isinstance(name, yaml.ScalarNode) and name.value in keys:
                if name.value in found:
                    raise ValueError(f"the key {name.value} is given twice")
                found[name.value] = _value(name.value, node)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or "it cannot be parsed"
        place = f", in line {mark.line + 1}" if mark else ""
        raise ValueError(f"not plain YAML: {cause}{place}") from None
    return found


def _check_size(content: str) -> None:
    depth = 0
    for count, event in enumerate(yaml.parse(content, _LOADER)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MOST_DEPTH or count > MOST_VALUES:
            raise ValueError(f"it may have at most {MOST_VALUES:,} values, nested at most {MOST_DEPTH} deep")


def _value(key: str, node: yaml.Node) -> Any:
    parts = node.value if isinstance(node, yaml.SequenceNode) else [node]
    plain = (isinstance(part, yaml.ScalarNode) and len(part.value) <= _LONGEST_SCALAR for part in parts)
    if len(parts) > _LONGEST_LIST or not all(plain):
        raise ValueError(f"{key} must be a number, a word or a short list of them")
    try:
        return yaml.constructor.SafeConstructor().construct_object(node, deep=True)
    except (AttributeError, LookupError, OverflowError, ValueError):  # PyYAML's, for a tag that does not fit
        raise ValueError(f"not plain YAML: {key} does not fit its tag {node.tag}") from None
