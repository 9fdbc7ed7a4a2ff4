"""Failure probability functions, bounds and sensitivities under imprecise probability.

Importing this package turns on float64 in JAX, unless JAX_ENABLE_X64 says otherwise. Its names,
which __init__.pyi lists, are loaded when first used, so that the command's help and a cluster's
workers do not wait for JAX.
"""

from typing import Any as _Any

import lazy_loader as _lazy_loader

from bqfpf.core.garbage import few_full_collections as _few_full_collections
from bqfpf.core.precision import restore_environment as _restore_environment
from bqfpf.core.precision import use_float64 as _use_float64

_use_float64()

__version__ = "0.1.0"
_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> _Any:
    with _few_full_collections():
        globals()[name] = _load(name)
    _restore_environment()
    return globals()[name]
