"""Gaussian process regression and Bayesian quadrature, as pure functions."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.errors import InputError, check_choice
from bqfpf.core.limits import GP_POINTS
from bqfpf.estimators.estimate import Estimate
from bqfpf.gp.data import PLAIN, Data
from bqfpf.gp.evidence import LOG_LENGTHS, log_likelihood, log_prior
from bqfpf.gp.fitting import Coordinates, Form, Training, fit_gp
from bqfpf.gp.functionals import Functional, moments
from bqfpf.gp.kernels import KERNELS, Kernel, matern52
from bqfpf.gp.posterior import GP, condition, degrees_of_freedom
from bqfpf.gp.prior import Hyperparameters
from bqfpf.gp.propagation import Sites
from bqfpf.gp.warps import ResponseRange

_STARTS = (0.5, 3.0)  # length scales, as multiples of the typical distance from the centre
_EVALUATIONS, _REACH = 100, 0.4
_NEWTON_STEPS = 3  # which make the optimum exact enough to be differentiated
_NODES, _REPLICATES = 1024, 4


def _matern52(a: Array, b: Array) -> Array:
    return matern52(jnp.sum((a - b) ** 2))


def fit(x: ArrayLike, y: ArrayLike, kernel: str | Kernel = "squared-exponential") -> GP:
    """A Gaussian process through exact observations (ordinary kriging).

    The mean is an unknown constant. There is one length scale for each input, at the greatest
    restricted likelihood under a weak prior. It is pure JAX: a derivative by `x` or `y` includes
    the change in the length scales.

    Args:
        x: one row for each observation; or a vector, for one input.
        y: one value for each row.
        kernel: "squared-exponential", "matern52", or a function `kernel(a, b)` of two points,
            each standardised and divided by the length scales. A fitted variance multiplies it.

    Returns:
        A pytree, whose `predict(x)` gives the posterior mean and standard deviation.

    Example:
        >>> x = jnp.linspace(-3, 3, 12)
        >>> mean, std = bq.gp.fit(x, jnp.sin(x)).predict(jnp.array([0.5]))

    Source: Rasmussen and Williams (2006), chapters 2 and 5.
    """
    if not callable(kernel):
        check_choice("kernel", kernel, KERNELS)
    x, y = jnp.asarray(x, float), jnp.asarray(y, float)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or y.shape != x.shape[:1] or len(y) < 2:
        raise InputError(
            f"x must have one row, and y one value, for each of at least 2 observations. Their "
            f"shapes are {x.shape} and {y.shape}."
        )
    GP_POINTS.check(len(y))
    finite = jnp.isfinite(x).all() & jnp.isfinite(y).all()
    if not isinstance(finite, jax.core.Tracer) and not finite:
        raise InputError("x or y holds NaN or infinity. Leave those observations out.")
    own = kernel if callable(kernel) else _matern52 if kernel == "matern52" else None
    return _fit(x, y, own)


def _spread(values: Array) -> Array:
    variance = values.var(axis=0)
    varies = variance > (1e-13 * values.mean(axis=0)) ** 2
    return jnp.sqrt(jnp.where(varies, variance, 1.0))


@compiled_with(2)
def _fit(x: Array, y: Array, kernel: Kernel | None) -> GP:
    size, x_scaling, y_scaling = x.shape[1], (x.mean(axis=0), _spread(x)), (y.mean(), _spread(y))
    x, y = (x - x_scaling[0]) / x_scaling[1], (y - y_scaling[0]) / y_scaling[1]
    mask, warps = jnp.ones(len(y)), jnp.full(size, PLAIN)
    data = Data("constant", x, y, mask, None, *x_scaling, *y_scaling, warps, kernel)

    def loss(log_lengths: Array, data: Data = data) -> Array:
        trial = Hyperparameters(0, log_lengths, 0.0)
        return -log_likelihood(data, trial) - log_prior(trial)

    def held(log_lengths: Array) -> Array:
        return loss(log_lengths, jax.lax.stop_gradient(data))

    def searched(start: Array) -> tuple[Array, Array]:
        seen = ResponseRange(1.0, jnp.ones(2), jnp.ones(2))
        training = Training(data, y, y, 0 * mask, seen, jnp.ones(size), jnp.zeros(size))
        arguments = Form(), Coordinates(start), seen, Sites(mask, 0 * mask, jnp.ones(()))
        fitted = fit_gp(jax.lax.stop_gradient(training), *arguments, _EVALUATIONS, _REACH)
        return jnp.asarray(fitted.coordinates.log_lengths), fitted.evidence

    def newton_step(log_lengths: Array, hessian: Array, gradient: Array) -> Array:
        """Zero unless this is a minimum within the limits."""
        step = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), gradient)
        inside = (LOG_LENGTHS[0] < log_lengths) & (log_lengths < LOG_LENGTHS[1])
        return jnp.where(inside.all(), step, 0.0)

    def refined(best: Array, _: None) -> tuple[Array, Array]:
        hessian = jax.hessian(held)(best)
        hessian = jnp.where(jnp.isfinite(jnp.linalg.cholesky(hessian)).all(), hessian, unmoving)
        moved = jnp.clip(best - newton_step(best, hessian, jax.grad(held)(best)), *LOG_LENGTHS)
        return jnp.where(held(moved) < held(best), moved, best), hessian

    unmoving = 1e300 * jnp.eye(size)
    starts = jnp.log(np.sqrt(size) * np.outer(_STARTS, np.ones(size)))
    found, evidences = jax.lax.map(searched, starts)
    best, hessians = jax.lax.scan(refined, found[evidences.argmax()], length=_NEWTON_STEPS)
    best, hessian = jax.lax.stop_gradient((best, hessians[-1]))
    # By the implicit function theorem, the optimum moves with the data as a Newton step does.
    step = newton_step(best, hessian, jax.grad(loss)(best))
    return condition(data, Hyperparameters(0, best - (step - jax.lax.stop_gradient(step)), 0.0))


def integral(gp: GP, keep: int | Sequence[int] = ()) -> Estimate | Callable[..., Estimate]:
    """The GP's integral against independent standard normal inputs (Bayesian quadrature).

    With the squared-exponential kernel it is in closed form. With another it is a sum over Sobol'
    points, whose error is part of the standard deviation.

    Args:
        gp: from `fit`.
        keep: the indices of inputs that are not integrated.

    Returns:
        An `Estimate` of the posterior mean and standard deviation. With `keep`, a function that
        gives one from the values of those inputs: as one array, or one argument for each.

    Example:
        >>> x = jnp.linspace(-3, 3, 12)
        >>> gp = bq.gp.fit(x, jnp.cos(x))
        >>> round(float(bq.gp.integral(gp).value), 3)  # exp(-1/2)
        0.607

    Source: O'Hagan (1991); Wei et al. (2021).
    """
    if not isinstance(gp, GP):
        raise InputError(f"integral takes a GP from bq.gp.fit, not {gp!r}.")
    size, kept = gp.data.x.shape[-1], np.ravel(keep).tolist()
    if len(set(kept)) < len(kept) or not all(type(i) is int and 0 <= i < size for i in kept):
        raise InputError(f"keep must list different inputs, from 0 to {size - 1}, not {keep!r}.")
    held = np.isin(np.arange(size), kept) * 1.0

    def at(*values: ArrayLike) -> Estimate:
        given = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(v, float)) for v in values)])
        if len(given) != len(kept):
            raise InputError(
                f"Give one value for each of the inputs {kept}. Use jax.vmap for many points."
            )
        w = jnp.zeros(size).at[np.array(kept, int)].set(given)
        mean, variance = (_in_closed_form if gp.data.kernel is None else _summed)(gp, w, held)
        return Estimate(mean, jnp.sqrt(variance), "real", degrees_of_freedom(gp.data))

    return at if kept else at()


@compiled
def _in_closed_form(gp: GP, w: Array, held: Array) -> tuple[Array, Array]:
    data, hyperparameters = gp.data, gp.hyperparameters
    log_lengths = hyperparameters.log_lengths + jnp.log(data.x_scale)
    unscaled = replace(
        gp,
        data=replace(data, x=data.x_shift + data.x_scale * data.x),
        hyperparameters=hyperparameters._replace(log_lengths=log_lengths),
    )
    return moments(unscaled, jnp.full(len(w), jnp.inf), Functional(w, held, 1 - held))


@compiled
def _summed(gp: GP, w: Array, held: Array) -> tuple[Array, Array]:
    from scipy.stats import qmc  # slow to import, and seldom needed

    sets = [qmc.Sobol(len(w), rng=seed).random(_NODES) for seed in range(_REPLICATES)]
    points = jnp.where(held > 0, w, ndtri(np.clip(sets, 1e-12, 1 - 1e-12)))
    means, weights = jax.vmap(gp.mean)(points).mean(axis=1), jnp.full(_NODES, 1 / _NODES)
    variance = weights @ gp.covariance_with_sum(points[0], points[0], weights)
    return means.mean(), jnp.maximum(variance, 1e-300) + means.var(ddof=1) / _REPLICATES
