"""The process round a command: any console can show its text, and a polite kill lets it clean up."""

import codecs
import contextlib
import functools
import io
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_PLAIN = {"±": "+/-", "µ": "u", "×": "x", "…": "...", "│": "|"} | dict.fromkeys("–−─━", "-")


class Stopped(KeyboardInterrupt):
    """A signal asked the process to end. Whatever handles Ctrl-C handles this."""

    def __init__(self, number: int) -> None:
        self.number = number


def say(message: object) -> None:
    print("mfcbf-gym:", *str(message).split(), file=sys.stderr)


@contextlib.contextmanager
def terminal_set_up() -> Iterator[None]:
    """Replace what the console cannot show, print warnings on one line, and raise `Stopped` on a kill."""
    codecs.register_error("mfcbf-plain", _plain)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="mfcbf-plain")
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if in_main and hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]  # nohup stays so
    for number in numbers:
        signal.signal(number, _stop)
    usual = sys.unraisablehook
    sys.unraisablehook = functools.partial(_stop_again, sys.unraisablehook)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")
            yield
    finally:
        sys.unraisablehook = usual
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _stop(number: int, frame: object) -> None:
    raise Stopped(number)


def _stop_again(usual: Callable[[Any], object], dropped: Any) -> None:
    """Python drops what a finaliser or a callback from C raises, and the compiler is full of both."""
    if isinstance(dropped.exc_value, KeyboardInterrupt):
        number = getattr(dropped.exc_value, "number", signal.SIGINT)
        threading.Timer(0.01, signal.raise_signal, [number]).start()
    else:
        usual(dropped)


def _plain(error: Any) -> tuple[str, int]:
    missing = error.object[error.start : error.end]
    return "".join(_PLAIN.get(each) or ascii(each)[1:-1] for each in missing), error.end
