"""Keep Ctrl-C and a polite kill out of an update or a save."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back the signals that Python handles, and raise the first of them at the end."""
    main = threading.current_thread() is threading.main_thread()
    received = []
    usual = {each: signal.getsignal(each) for each in _STOPS if main and callable(signal.getsignal(each))}
    for number in usual:
        signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
