"""For loops that keep up with the wall clock."""

import gc
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def short_collections() -> Iterator[None]:
    """The garbage collector passes over all that exists now. Going through it takes longer than a 50 Hz cycle."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets the event, so that a loop can end where it loses nothing. A second one acts as usual."""
    stop = threading.Event()
    with ExitStack() as handlers:

        def request(*_: object) -> None:
            handlers.close()
            stop.set()

        for number in (signal.SIGINT, signal.SIGTERM):
            handlers.callback(signal.signal, number, signal.signal(number, request))
        yield stop
