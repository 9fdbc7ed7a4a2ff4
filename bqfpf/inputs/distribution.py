"""NumPyro distributions that are defined by their map from standard normal space."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr, ndtri
from scipy.special import softmax

from bqfpf.inputs.transforms import Transform, register, score_within

_SCORES = np.linspace(-9, 9, 7201)
_WEIGHTS = softmax(-(_SCORES**2) / 2)


class ByTransform(dist.Distribution):
    """A subclass gives `transform`, from which all that NumPyro asks of it follows."""

    arg_constraints: dict[str, dist.constraints.Constraint] = {}

    def transform(self) -> Transform:
        raise NotImplementedError

    @property
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.real

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        values = self.transform().from_normal(jax.random.normal(key, self.shape(sample_shape)))
        return values.astype(int) if self.is_discrete else values

    def log_prob(self, value: Array) -> Array:
        transform, value = self.transform(), jnp.asarray(value, float)
        inside = (transform.low <= value) & (value <= transform.high)
        return jnp.where(inside, transform.log_density(value), -jnp.inf)

    def cdf(self, value: Array) -> Array:
        return ndtr(score_within(self.transform(), jnp.asarray(value, float)))

    def icdf(self, q: Array) -> Array:
        return self.transform().from_normal(ndtri(jnp.asarray(q, float)))

    @property
    def mean(self) -> Array:
        return jnp.tensordot(_WEIGHTS, self._at_scores(), 1)

    @property
    def variance(self) -> Array:
        return jnp.tensordot(_WEIGHTS, (self._at_scores() - self.mean) ** 2, 1)

    def _at_scores(self) -> Array:
        scores = jnp.broadcast_to(_SCORES, (*self.batch_shape[::-1], len(_SCORES))).T
        return self.transform().from_normal(scores)


register(ByTransform, lambda d: d.transform())
