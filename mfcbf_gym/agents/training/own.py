"""The code that a run's settings name: a user's task, filter, network and callback, and torch's classes.

`imported` is the only way from a run's settings to the importer. The rest of training gets the objects.
"""

import ast
import contextlib
import dataclasses
import shlex
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.callbacks import BaseCallback

from mfcbf_gym import user_code
from mfcbf_gym.agents.training.settings import TrainSettings, chosen_filter
from mfcbf_gym.checks import Settings
from mfcbf_gym.scenario import FilterSettings
from mfcbf_gym.text import parse_settings

Finder = Callable[[str, str], Any]  # from module:name and the kind of thing that it is, to the object


class Network(NamedTuple):
    kind: Any  # one of our names, or what the user named
    settings: Settings


class Code(NamedTuple):
    task: Any  # None, one of our names, or what the user named
    filter: FilterSettings
    network: Network
    hyperparameters: Settings
    callbacks: list[BaseCallback]


def imported(settings: TrainSettings, stored: Collection[str] = ()) -> Code:
    """Import what the settings name. Those whose names are in `stored` came from a file, and may not."""
    flags: dict[str, str] = {}  # that the user must give again

    def finder_for(setting: str) -> Finder:
        def note(source: str, what: str) -> None:
            value = getattr(settings, setting)
            words = value if isinstance(value, tuple) else [value]
            flags[setting] = shlex.join([f"--{setting.replace('_', '-')}", *words])

        return note if setting in stored else user_code.load

    def found(setting: str) -> Any:
        value = getattr(settings, setting)
        names_code = isinstance(value, str) and (":" in value or setting == "callback")
        return finder_for(setting)(value, setting) if names_code else value

    task = found("task")
    options = chosen_filter(settings.method)
    method = finder_for("method")(options.source, "filter") if options.source else options.method
    network = Network(found("network"), arguments(settings.network_settings, finder_for("network_settings")))
    hyperparameters = arguments(settings.hyperparameters, finder_for("hyperparameters"))
    callback = found("callback")
    if flags:
        raise ValueError(
            f"this run has code of your own, which no file may import; pass {' '.join(flags.values())}"
        )
    if isinstance(task, str) and ":" in task:
        raise ValueError(f"task must name a subclass of Task, but {settings.task} is a text")
    if options.source and isinstance(method, str):
        raise ValueError(f"method must name a subclass of Filter, but {options.source} is a text")
    options = dataclasses.replace(options, method=method)
    return Code(task, options, network, hyperparameters, _callbacks(callback, settings.callback))


def stored_network(settings: Settings) -> Network:
    """Return a run folder's network. No file may import code, so its classes must be defined already."""
    name = settings["network"]
    kind = _defined_class(name, "network") if ":" in name else name
    return Network(kind, arguments(settings["network_settings"], _defined_class))


def arguments(texts: tuple[str, ...], find: Finder) -> Settings:
    """Return name=value pairs as keywords.

    A value is written as in TOML or in Python, names a class of torch's, or is module:name.
    """

    def resolved(name: str, value: Any) -> Any:
        if isinstance(value, str):
            with contextlib.suppress(ValueError, SyntaxError, TypeError):
                value = ast.literal_eval(value)
        if isinstance(value, dict):
            return {key: resolved(str(key), each) for key, each in value.items()}
        if isinstance(value, str) and ":" in value:
            return find(value, name)
        if name.endswith(("_fn", "_class")) and value is not None:
            found = getattr(torch.nn, str(value), None) or getattr(torch.optim, str(value), None)
            if not isinstance(found, type):
                raise ValueError(
                    f"{name} must be a class of torch.nn or torch.optim, or module:Name; got {value!r}"
                )
            return found
        return value

    return {name: resolved(name, value) for name, value in parse_settings(texts).items()}


def _defined_class(source: str, what: str) -> Any:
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


def _callbacks(found: Any, given: Any) -> list[BaseCallback]:
    """Return a user's callback, from its class or itself. `given` is what the user wrote."""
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
