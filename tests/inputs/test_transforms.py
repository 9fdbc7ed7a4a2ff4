import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import central_differences
from numpyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform
from scipy import special, stats

import bqfpf as bq
from bqfpf.inputs.tails import beta_logit_quantile, gamma_log_quantile
from bqfpf.inputs.transforms import transform_of

U = np.array([-8.5, -7, -4, -1.3, -1e-3, 0, 1e-7, 0.4, 2, 5, 7.5, 8.5])


def transformed(base, *chain):
    return dist.TransformedDistribution(base, list(chain))


def slow_if_solved(name, *more):
    """A quantile that is found by iteration takes long to compile."""
    is_slow = name in ("gamma", "beta", "student")
    return pytest.param(name, *more, marks=[pytest.mark.slow] if is_slow else [])


def cut(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


FAMILIES = {
    "normal": (dist.Normal, stats.norm, (1.0, 2.0)),
    "lognormal": (dist.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)), (0.3, 0.7)),
    "uniform": (dist.Uniform, lambda a, b: stats.uniform(a, b - a), (2.0, 5.0)),
    "exponential": (dist.Exponential, lambda r: stats.expon(scale=1 / r), (3.0,)),
    "gumbel": (dist.Gumbel, stats.gumbel_r, (1.0, 2.0)),
    "weibull": (dist.Weibull, lambda s, k: stats.weibull_min(k, scale=s), (2.0, 1.7)),
    "gamma": (dist.Gamma, lambda a, r: stats.gamma(a, scale=1 / r), (2.5, 3.0)),
    "beta": (dist.Beta, stats.beta, (2.5, 4.0)),
    "student": (dist.StudentT, stats.t, (4.5, 1.0, 2.0)),
    "logistic": (dist.Logistic, stats.logistic, (1.0, 2.0)),
    "laplace": (dist.Laplace, stats.laplace, (1.0, 2.0)),
    "cauchy": (dist.Cauchy, stats.cauchy, (1.0, 2.0)),
    "half normal": (dist.HalfNormal, lambda s: stats.halfnorm(scale=s), (2.0,)),
    "pareto": (dist.Pareto, lambda s, a: stats.pareto(a, scale=s), (2.0, 3.0)),
    "cut both sides": (
        lambda m, s, a, b: dist.TruncatedNormal(m, s, low=a, high=b),
        cut,
        (1.0, 2.0, 0.5, 4.0),
    ),
    "cut in the far tail": (
        lambda m, s, a, b: dist.TruncatedNormal(m, s, low=a, high=b),
        cut,
        (0.0, 1.0, 9.0, 12.0),
    ),
    "cut above": (
        lambda m, s, b: dist.TruncatedNormal(m, s, high=b),
        lambda m, s, b: cut(m, s, -np.inf, b),
        (1.0, 2.0, 4.0),
    ),
    "cut below": (
        lambda s, a: dist.TruncatedDistribution(dist.Laplace(0.0, s), low=a),
        lambda s, a: stats.expon(a, s),
        (2.0, 1.0),
    ),
    "falling map": (
        lambda m, s: transformed(dist.Gumbel(0.0, 1.0), AffineTransform(m, -s)),
        stats.gumbel_l,
        (1.0, 2.0),
    ),
    "log-logistic": (
        lambda s: transformed(dist.Logistic(0.0, s), ExpTransform()),
        lambda s: stats.fisk(1 / s),
        (0.4,),
    ),
    "logit-normal": (
        lambda m, s: transformed(dist.Normal(m, s), SigmoidTransform()),
        lambda m, s: stats.johnsonsb(-m / s, 1 / s),
        (0.2, 0.8),
    ),
}


def quantiles(peer, u):
    if peer.dist.name == "truncnorm":  # its isf leaves the support; the mirror's ppf does not
        a, b, loc, scale = peer.args
        upper = -stats.truncnorm(-b, -a, -loc, scale).ppf(special.ndtr(-u))
    else:
        upper = peer.isf(special.ndtr(-u))
    return np.where(u < 0, peer.ppf(special.ndtr(u)), upper)


@pytest.mark.parametrize("name", [slow_if_solved(name) for name in FAMILIES])
def test_family_agrees_with_scipy(name):
    ours, peer, params = FAMILIES[name]

    @jax.jit
    def everything(params):
        def from_normal(params, u):
            return transform_of(ours(*params)).from_normal(u)

        transform, x = transform_of(ours(*params)), from_normal(params, U)
        slopes = jax.vmap(jax.grad(from_normal, (0, 1)), (None, 0))(params, U)
        return x, transform.to_normal(x), transform.log_density(x), *slopes

    x, back, log_density, by_params, by_u = everything(jnp.array(params))
    # SciPy loses digits on a finite end, which the absolute tolerance forgives.
    np.testing.assert_allclose(x, quantiles(peer(*params), U), rtol=1e-8, atol=1e-14)
    central = np.abs(U) <= 5
    np.testing.assert_allclose(back[central], U[central], atol=1e-6)
    np.testing.assert_allclose(log_density[central], peer(*params).logpdf(x[central]), rtol=1e-7)
    slope = stats.norm.pdf(U[central]) / peer(*params).pdf(x[central])
    np.testing.assert_allclose(by_u[central], slope, rtol=1e-6)
    assert np.isfinite(by_u).all()
    differences = central_differences(lambda p: quantiles(peer(*p), U), params, 1e-5).T
    error = np.abs(by_params - differences)
    assert (error <= 1e-5 * np.abs(differences) + 1e-8 * np.abs(x)[:, None] + 1e-9).all()


@pytest.mark.slow
def test_beta_and_gamma_over_random_shapes():
    random = np.random.default_rng(0)
    a, b = np.exp(random.uniform(np.log(0.1), np.log(5000), (2, 3000)))
    u = random.uniform(-8.5, 8.5, 3000)
    logit = beta_logit_quantile(a, b, u)
    # Each tail is checked from the end that it lies at, where no digits cancel.
    x, rest, tail = special.expit(logit), special.expit(-logit), special.ndtr(-np.abs(u))
    below = np.where(x < 0.5, special.betainc(a, b, x), special.betaincc(b, a, rest))
    above = np.where(x < 0.5, special.betaincc(a, b, x), special.betainc(b, a, rest))
    np.testing.assert_allclose(np.where(u < 0, below, above), tail, rtol=1e-8)
    np.testing.assert_allclose(
        np.exp(gamma_log_quantile(a, u)), quantiles(stats.gamma(a), u), rtol=1e-8
    )


@pytest.mark.parametrize("a, b, u", [(1, 1, 0.3), (2, 3, -0.2), (0.4, 2, 6.0), (30, 1, -7.0)])
@pytest.mark.slow
def test_beta_shape_derivatives_at_whole_numbers(a, b, u):
    shapes = jnp.array([a, b], float)
    logit, slopes = jax.jit(jax.value_and_grad(lambda s: beta_logit_quantile(*s, u)))(shapes)

    def cdf(a, b, t):
        return mpmath.betainc(a, b, 0, 1 / (1 + mpmath.exp(-t)), regularized=True)

    with mpmath.workdps(50):
        by_a, by_b, by_t = (mpmath.diff(cdf, (a, b, float(logit)), n) for n in np.eye(3, dtype=int))
    np.testing.assert_allclose(slopes, [float(-by_a / by_t), float(-by_b / by_t)], rtol=1e-8)


def test_standard_gumbel_far_out():
    problem = bq.Problem({"x": dist.Gumbel(0.0, 1.0)}, lambda x: x)
    assert problem.transform([9.0], {})["x"] == pytest.approx(43.628, abs=1e-3)


@pytest.mark.parametrize(
    "family, extra",
    [(name, {}) for name in ("normal", "lognormal", "gumbel", "gumbel_min", "weibull")]
    + [slow_if_solved("gamma", {}), slow_if_solved("beta", {"low": 100.0, "high": 2000.0})],
)
def test_moment_constructors_have_their_moments(family, extra):
    u, weights = special.roots_hermitenorm(80)
    weights /= weights.sum()

    @jax.jit
    def moments(mean, std):
        x = transform_of(getattr(bq, family)(mean=mean, std=std, **extra)).from_normal(u)
        return jnp.array([weights @ x, jnp.sqrt(weights @ (x - weights @ x) ** 2)])

    np.testing.assert_allclose(moments(500.0, 270.0), [500, 270], rtol=1e-7)
    slopes = jax.jit(jax.jacfwd(moments, (0, 1)))(500.0, 270.0)
    np.testing.assert_allclose(slopes, np.eye(2), atol=1e-6)
    by_cov = getattr(bq, family)(mean=500.0, cov=0.54, **extra)
    np.testing.assert_allclose([by_cov.mean, by_cov.variance], [500, 270**2], rtol=1e-7)


def test_other_constructors():
    assert bq.normal(mean=-1, cov=0.1).scale == pytest.approx(0.1)
    assert bq.exponential(mean=4).mean == pytest.approx(4)
    assert bq.uniform(low=1, high=4).mean == pytest.approx(2.5)
    x = transform_of(bq.truncated_normal(mean=1, std=2, low=0)).from_normal(U)
    np.testing.assert_allclose(x, quantiles(cut(1, 2, 0, np.inf), U), rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: bq.normal(mean=0), "exactly one"),
        (lambda: bq.normal(mean=0, std=1, cov=1), "exactly one"),
        (lambda: bq.normal(mean=0, cov=0.1), "must not be zero"),
        (lambda: bq.gamma(mean=-1, std=1), "mean must be positive"),
        (lambda: bq.gumbel(mean=np.nan, std=1), "finite"),
        (lambda: bq.beta(mean=0.5, std=0.6), "std must be below"),
        (lambda: bq.uniform(low=2, high=1), "low must be below high"),
        (lambda: bq.normal(mean=bq.Interval(0, 1), std=1), "PBox"),
    ],
)
def test_bad_moments(make, words):
    with pytest.raises(bq.InputError, match=words):
        make()
