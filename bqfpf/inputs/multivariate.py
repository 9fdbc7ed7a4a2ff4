"""The maps from standard normal space to NumPyro's families of vectors and matrices.

Each takes one standard normal value for each element, though a matrix leaves some of them idle.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln
from jaxtyping import Float
from scipy.special import gammaincinv

from bqfpf.core.precision import has_float64, tiny
from bqfpf.inputs import tails
from bqfpf.inputs.tails import normal_score
from bqfpf.inputs.transforms import Transform, register

# Near the origin a Student vector is a normal one times a constant. That is taken to hold within
# this squared radius, or within the radius that has this probability, whose score is still finite.
_CENTRAL_SQUARE, _CENTRAL_CHANCE = 1e-9, 1e-100
_SUM_SLACK = 1e-9


@register(dist.MultivariateNormal)
def _multivariate_normal(d: dist.Distribution) -> Transform:
    return Transform(lambda u: d.loc + jnp.matvec(d.scale_tril, u), None, d.log_prob)


@register(dist.LowRankMultivariateNormal)
def _low_rank_normal(d: dist.Distribution) -> Transform:
    """Map by a square root of the covariance that is itself of low rank, and is never formed.

    With I + WᵀW = LLᵀ, a root of I + WWᵀ is I + W (I + L)⁻¹ Wᵀ.
    """
    scale = jnp.sqrt(d.cov_diag)
    factor = d.cov_factor / scale[..., None]
    identity = jnp.eye(factor.shape[-1])
    core = jnp.linalg.inv(identity + jnp.linalg.cholesky(identity + factor.mT @ factor))

    def from_normal(u: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        return d.loc + scale * (u + jnp.matvec(factor @ core, jnp.matvec(factor.mT, u)))

    return Transform(from_normal, None, d.log_prob)


@register(dist.MultivariateStudentT)
def _multivariate_student(d: dist.Distribution) -> Transform:
    """Keep the direction of u, and map its length to that of a Student vector.

    A failure region behind a plane then stays one region. Element by element it would not, since
    an earlier element far out on either side widens all the later ones.
    """
    half_size, df = d.event_shape[0] / 2, jnp.asarray(d.df, float)
    central = max(_CENTRAL_SQUARE, 2 * gammaincinv(half_size, _CENTRAL_CHANCE))

    def from_normal(u: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        square = jnp.maximum((u**2).sum(axis=-1), central)
        score = normal_score(*tails.gamma_tails(half_size, jnp.log(square / 2)))
        # The squared length over df has the logit of a Beta(size/2, df/2) variable.
        logit = tails.beta_logit_quantile(half_size, df / 2, score)
        stretch = jnp.sqrt(df / square) * jnp.exp(logit / 2)
        return d.loc + stretch[..., None] * jnp.matvec(d.scale_tril, u)

    return Transform(from_normal, None, d.log_prob)


@register(dist.Dirichlet)
def _dirichlet(d: dist.Distribution) -> Transform:
    """Map to gamma variables, as shares of their sum. Each share rises with its own u."""
    shapes = jnp.asarray(d.concentration, float)

    def from_normal(u: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        return jnp.maximum(jax.nn.softmax(tails.gamma_log_quantile(shapes, u)), tiny())

    def log_density(x: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
        terms = (shapes - 1) * jnp.log(jnp.maximum(x, tiny())) - gammaln(shapes)
        density = terms.sum(axis=-1) + gammaln(shapes.sum(axis=-1))
        slack = _SUM_SLACK if has_float64() else 1e-5
        return jnp.where(jnp.abs(x.sum(axis=-1) - 1) < slack, density, -jnp.inf)

    return Transform(from_normal, None, log_density, 0.0, 1.0)


@register(dist.LKJCholesky)
def _lkj_cholesky(d: dist.Distribution) -> Transform:
    """Map the values below the diagonal to the partial correlations of a C-vine.

    Those are independent beta variables on (-1, 1) (Lewandowski, Kurowicka and Joe, 2009).
    """
    size = d.dimension
    rows, columns = np.tril_indices(size, -1)
    shapes = jnp.asarray(d.concentration, float)[..., None] + (size - 2 - columns) / 2

    def from_normal(u: Float[Array, "*batch size size"]) -> Float[Array, "*batch size size"]:
        logits = tails.beta_logit_quantile(shapes, shapes, u[..., rows, columns])

        def below_diagonal(entries: Array) -> Array:
            return jnp.zeros((*entries.shape[:-1], size, size)).at[..., rows, columns].set(entries)

        partial = below_diagonal(jnp.tanh(logits / 2)) + jnp.eye(size)
        # log(1 - partial²): each entry leaves that share of its row's squared length to the rest.
        left = below_diagonal(np.log(4) + log_sigmoid(logits) + log_sigmoid(-logits))
        return partial * jnp.exp(left @ np.tri(size, k=-1).T / 2)

    return Transform(from_normal, None, d.log_prob)


@register(dist.LKJ)
def _lkj(d: dist.Distribution) -> Transform:
    factor_at = _lkj_cholesky(d.base_dist).from_normal

    def from_normal(u: Float[Array, "*batch size size"]) -> Float[Array, "*batch size size"]:
        factor = factor_at(u)
        # Round-off on the diagonal would pass for an input that varies.
        return jnp.where(np.eye(u.shape[-1], dtype=bool), 1.0, factor @ factor.mT)

    return Transform(from_normal, None, d.log_prob)
