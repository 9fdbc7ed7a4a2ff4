"""Which revision of the maps from standard normal space a program is run under.

A saved result holds samples and their weights, which give its numbers only under the maps that drew
them. So a map that is corrected keeps its earlier form, for such results and for nothing else.

Revision 1 matched every Pearson correlation by forty terms. It expanded a field from all its
eigenvectors, with equal weights for its points. And it let no handler fix an interval.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

FIRST, LATEST = 1, 2
_current = ContextVar("revision", default=LATEST)


@contextmanager
def under_revision(revision: int) -> Iterator[None]:
    """Map the inputs as that revision did."""
    token = _current.set(revision)
    try:
        yield
    finally:
        _current.reset(token)


def is_first_revision() -> bool:
    """Tell whether the running program is to be mapped as revision 1 did."""
    return _current.get() == FIRST
