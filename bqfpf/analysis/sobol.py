"""Sobol' indices from the variances of HDMR components."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray
from bqfpf.core.errors import suggest
from bqfpf.estimators.estimate import Estimate


class Variances(NamedTuple):
    """Along the last axis of each: the estimate first, then its value under draws of the error."""

    first: Float[AnyArray, "parameters 1+draws"]
    second: Float[AnyArray, "parameters parameters 1+draws"]
    total: Float[AnyArray, "parameters 1+draws"]
    whole: Float[AnyArray, "1+draws"]
    truncation: float  # the share of third and higher orders
    unexplained: float = 0.0  # the share of the whole that could belong to any index


class _Indices(dict[Any, Estimate]):
    def __missing__(self, key: object) -> Estimate:
        if isinstance(key, tuple) and key[::-1] in self:
            return self[key[::-1]]
        raise KeyError(f"There is no index for {key!r}. {suggest(key, map(str, self))}")


@dataclass(frozen=True)
class Sobol:
    """Shares of the function's variance over the box. A pair may be named in either order."""

    first: dict[str, Estimate]
    second: dict[tuple[str, str], Estimate]
    total: dict[str, Estimate]
    truncation_error: float  # the share that components of up to second order leave out


def sobol_indices(variances: Variances, names: tuple[str, ...], free: np.ndarray) -> Sobol:
    whole = np.asarray(variances.whole)

    def index(variance: Float[AnyArray, "1+draws"], varies: bool) -> Estimate:
        if not varies or whole[0] <= 0:
            return Estimate(0.0, 0.0, "share")
        shares = np.clip(np.asarray(variance) / np.maximum(whole, 1e-300), 0.0, 1.0)
        # About the estimate, not about the draws' mean, so that the bias from noise counts too.
        error = np.sqrt(np.mean((shares[1:] - shares[0]) ** 2) + (variances.unexplained / 2) ** 2)
        return Estimate(float(shares[0]), float(error), "share")

    first, total = (
        _Indices({name: index(part[i], free[i]) for i, name in enumerate(names)})
        for part in (variances.first, variances.total)
    )
    second = _Indices(
        {
            (names[i], names[j]): index(variances.second[i][j], free[i] and free[j])
            for i, j in combinations(range(len(names)), 2)
        }
    )
    truncation = np.clip(variances.truncation, 0.0, 1.0) if whole[0] > 0 else 0.0
    return Sobol(first, second, total, float(truncation))
