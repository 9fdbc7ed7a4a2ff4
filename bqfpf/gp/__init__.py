"""Gaussian processes: regression (kriging) and Bayesian quadrature.

The public names are those of __init__.pyi. They are loaded when first used, since they stand on
layers that themselves use the other modules here.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
