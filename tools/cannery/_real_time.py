"""For loops that keep up with the wall clock."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def short_collections() -> Iterator[None]:
    """The garbage collector passes over all that exists now. Going through it takes longer than a 50 Hz cycle."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
