"""The code that a run's settings name: a user's network and callback, and torch's classes."""

from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback

from mfcbf_gym import user_code
from mfcbf_gym.text import parse_settings

_PYTHONS_WORDS = {"None": None, "True": True, "False": False}  # TOML lacks them


def arguments(texts: tuple[str, ...], may_import: bool) -> dict[str, Any]:
    """Return name=value pairs as keywords. A value may name a class of torch's, or be module:name."""

    def resolved(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: resolved(key, each) for key, each in value.items()}
        if isinstance(value, str) and ":" in value:
            return named(value, name, may_import)
        if name.endswith(("_fn", "_class")):
            found = getattr(torch.nn, str(value), None) or getattr(torch.optim, str(value), None)
            if not isinstance(found, type):
                raise ValueError(
                    f"{name} must be a class of torch.nn or torch.optim, or module:Name; got {value!r}"
                )
            return found
        return _PYTHONS_WORDS.get(value, value) if isinstance(value, str) else value

    return {name: resolved(name, value) for name, value in parse_settings(texts).items()}


def named(source: str, what: str, may_import: bool) -> Any:
    """No file may import code. So a run folder finds only the classes that are defined already."""
    if may_import:
        return user_code.load(source, what)
    where, _, name = source.rpartition(":")
    module = where.removesuffix(".py").replace("\\", "/").rpartition("/")[2]
    classes: list[type] = [torch.nn.Module, torch.optim.Optimizer]
    for each in classes:
        classes += each.__subclasses__()
    for each in reversed(classes):
        if (user_code.plain_name(each.__module__), each.__qualname__) == (module, name):
            return each
    raise ValueError(
        f"this run's {what} is {source}, which no file may import; import it, or give the run's model.zip"
    )


def callback_of(given: Any) -> list[BaseCallback]:
    """Return a user's callback, from its name, its class or itself."""
    found = user_code.load(given, "callback") if isinstance(given, str) else given
    if isinstance(found, type) and issubclass(found, BaseCallback):
        try:
            found = found()
        except TypeError as error:
            raise ValueError(
                f"callback must be an instance, or a class that needs no arguments: {error}"
            ) from error
    if given is not None and not isinstance(found, BaseCallback):
        raise ValueError(
            f"callback must be a BaseCallback, such as a CallbackList, or its class; got {given!r}"
        )
    return [] if given is None else [found]
