"""The moment that is asked for."""

from dataclasses import dataclass
from numbers import Integral

import jax.numpy as jnp
from jax import Array

from bqfpf.core.errors import InputError


@dataclass(frozen=True)
class Statistic:
    order: int
    central: bool = False

    @classmethod
    def named(cls, statistic: object) -> "Statistic":
        if isinstance(statistic, str) and statistic in ("mean", "variance"):
            return cls(1) if statistic == "mean" else cls(2, central=True)
        if isinstance(statistic, bool) or not isinstance(statistic, Integral) or int(statistic) < 1:
            raise InputError(
                "statistic must be 'mean', 'variance' or a positive whole number (a raw moment), "
                f"not {statistic!r}."
            )
        return cls(int(statistic))

    @property
    def name(self) -> str:
        return "variance" if self.central else "mean" if self.order == 1 else f"moment {self.order}"

    @property
    def scale(self) -> str:
        return "real" if self.order % 2 else "positive"

    def integrand(self, responses: Array, weights: float | Array) -> Array:
        """What the weights, which sum to one, average."""
        centre = jnp.sum(weights * responses) if self.central else 0.0
        return (responses - centre) ** self.order

    def of(self, responses: Array, weights: float | Array) -> tuple[Array, Array]:
        """The value, and each sample's share of its sampling error."""
        integrand = self.integrand(responses, weights)
        # About one of the values, so that a large offset costs no digits.
        value = integrand[0] + jnp.sum(weights * (integrand - integrand[0]))
        return value, weights * (integrand - value)


def in_range(value: Array, scale: str) -> Array:
    return jnp.maximum(value, 0.0) if scale == "positive" else value
