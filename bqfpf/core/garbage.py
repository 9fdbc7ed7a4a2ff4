"""Python's garbage collector, while JAX makes hundreds of thousands of objects that all live on."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNGER_COLLECTIONS = 200  # between two full ones, where Python's own number is ten


@contextmanager
def few_full_collections() -> Iterator[None]:
    """They would take a tenth of a first analysis. Young garbage, as of g, goes as soon as ever."""
    before = gc.get_threshold()
    if before[2] >= _YOUNGER_COLLECTIONS:  # another thread may have done this, and will undo it
        yield
        return
    gc.set_threshold(*before[:2], _YOUNGER_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*before)
