"""Small factorisations on one thread."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  (JAX takes LAPACK from it, and it must be loaded to be found)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """OpenBLAS's threads spin while they wait, which stalls a fit when a solver has the cores."""
    return _controller().limit(limits=1, user_api="blas")
