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
from bqfpf.core.precision import require_float64
from bqfpf.core.randomness import as_key
from bqfpf.estimators.estimate import Estimate
from bqfpf.estimators.gp_probability import posterior_probability
from bqfpf.gp.data import PLAIN, Data
from bqfpf.gp.evidence import LOG_LENGTHS, log_likelihood, log_prior
from bqfpf.gp.fitting import Coordinates, Form, Training, fit_gp
from bqfpf.gp.functionals import Functional, moments
from bqfpf.gp.kernels import KERNELS, Differentiable, Kernel, matern52
from bqfpf.gp.posterior import GP, condition, degrees_of_freedom
from bqfpf.gp.prior import Hyperparameters
from bqfpf.gp.propagation import Sites
from bqfpf.gp.warps import ResponseRange
from bqfpf.sampling.sampler import Sampler, check_sampler
from bqfpf.sampling.subset import SubsetSimulation

_STARTS = (0.5, 3.0)  # length scales, as multiples of the typical distance from the centre
_EVALUATIONS, _REACH = 100, 0.4
_NEWTON_STEPS = 3  # which make the optimum exact enough to be differentiated
_LOG_VARIANCES = (-25.0, 25.0)  # of the kernel against y's, and of noise against the kernel's
_NODES, _REPLICATES = 1024, 4


def _matern52(a: Array, b: Array) -> Array:
    return matern52(jnp.sum((a - b) ** 2))


def fit(
    x: ArrayLike,
    y: ArrayLike,
    kernel: str | Kernel = "squared-exponential",
    *,
    noise: ArrayLike | str = 0.0,
) -> GP:
    """A Gaussian process fitted to exact or noisy observations (ordinary kriging).

    The mean is an unknown constant. There is one length scale for each input, at the greatest
    restricted likelihood under a weak prior. It is pure JAX: a derivative by `x`, `y` or `noise`
    includes the change in all that is fitted. It needs float64.

    Args:
        x: one row for each observation; or a vector, for one input.
        y: one value for each row.
        kernel: "squared-exponential", "matern52", or a function `kernel(a, b)` of two points,
            each standardised and divided by the length scales. A fitted variance multiplies it.
        noise: the standard deviation of independent normal errors in y: one number, one for each
            row, or "auto" to fit one.

    Returns:
        A pytree, whose `predict(x)` gives the posterior mean and standard deviation of the
        function without its noise.

    Example:
        >>> x = jnp.linspace(-3, 3, 12)
        >>> mean, std = bq.gp.fit(x, jnp.sin(x)).predict(jnp.array([0.5]))

    Source: Rasmussen and Williams (2006), chapters 2 and 5.
    """
    require_float64("A Gaussian process")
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
    own: Kernel | None = _matern52 if kernel == "matern52" else None
    if callable(kernel):
        _check_kernel(kernel, x.shape[1])
        own = Differentiable(kernel)
    fits_noise = isinstance(noise, str) and noise == "auto"
    gp = _fit(x, y, None if fits_noise else _known_noise(noise, len(y)), own, fits_noise)
    if not isinstance(gp.variance, jax.core.Tracer) and not jnp.isfinite(gp.log_likelihood):
        raise InputError(
            "The covariance matrix of the observations has no Cholesky factor. Check that the "
            "kernel is positive definite, and finite where two points coincide."
        )
    return gp


def _check_kernel(kernel: Kernel, size: int) -> None:
    point = jax.ShapeDtypeStruct((size,), float)
    if shape := jax.eval_shape(lambda a, b: jnp.asarray(kernel(a, b)), point, point).shape:
        raise InputError(
            f"kernel(a, b) must give one number for two points, not shape {shape}. Sum over the "
            "inputs."
        )


def _known_noise(noise: ArrayLike | str, rows: int) -> Array | None:
    """A standard deviation for each row, or None for exact observations."""
    expected = f'noise must be "auto", a standard deviation, or {rows} of them, not {noise!r}.'
    if isinstance(noise, bool | str) or noise is None:
        raise InputError(expected)
    if isinstance(noise, int | float) and noise == 0:
        return None
    try:
        stds = jnp.broadcast_to(jnp.asarray(noise, float), (rows,))
    except (TypeError, ValueError) as error:
        raise InputError(expected) from error
    is_valid = ((stds >= 0) & (stds < jnp.inf)).all()
    if not isinstance(is_valid, jax.core.Tracer) and not is_valid:
        raise InputError(expected)
    return stds * jnp.where(is_valid, 1.0, jnp.nan)


def _spread(values: Array) -> Array:
    variance = values.var(axis=0)
    varies = variance > (1e-13 * values.mean(axis=0)) ** 2
    return jnp.sqrt(jnp.where(varies, variance, 1.0))


@compiled_with(3, 4)
def _fit(x: Array, y: Array, noise: Array | None, kernel: Kernel | None, fits_noise: bool) -> GP:
    size, x_scaling, y_scaling = x.shape[1], (x.mean(axis=0), _spread(x)), (y.mean(), _spread(y))
    x, y = (x - x_scaling[0]) / x_scaling[1], (y - y_scaling[0]) / y_scaling[1]
    mask, warps = jnp.ones(len(y)), jnp.full(size, PLAIN)
    stds = 0 * mask if noise is None else noise / y_scaling[1]
    variances = None if noise is None else stds**2
    data = Data("constant", x, y, mask, variances, *x_scaling, *y_scaling, warps, kernel)
    # The logs that are fitted: the length scales; with noise the kernel's variance, which is
    # otherwise profiled out; and that of unknown noise against it.
    extra = 2 if fits_noise else int(noise is not None)
    limits: np.ndarray = np.array([LOG_LENGTHS] * size + [_LOG_VARIANCES] * extra).T

    def model(logs: Array, data: Data) -> tuple[Data, Hyperparameters]:
        if fits_noise:
            data = replace(data, noise=mask * jnp.exp(logs[size:].sum()))
        return data, Hyperparameters(0, logs[:size], logs[size] if extra else 0.0)

    def loss(logs: Array, data: Data) -> Array:
        data, trial = model(logs, data)
        return -log_likelihood(data, trial) - log_prior(trial)

    def searched(start: Array) -> tuple[Array, Array]:
        seen, exact = ResponseRange(1.0, jnp.ones(2), jnp.ones(2)), replace(data, noise=None)
        training = Training(exact, y, y, stds, seen, jnp.ones(size), jnp.zeros(size))
        sites = Sites(mask, 0 * mask, jnp.ones(()))
        arguments = Form(noisy=fits_noise), Coordinates(start), seen, sites
        fitted = fit_gp(jax.lax.stop_gradient(training), *arguments, _EVALUATIONS, _REACH)
        variance = fitted.gp.variance * fitted.gp.data.y_scale**2
        others = jnp.log(jnp.stack([variance, fitted.nugget])[:extra])
        return jnp.append(fitted.coordinates.log_lengths, others).clip(*limits), fitted.evidence

    starts = jnp.log(np.sqrt(size) * np.outer(_STARTS, np.ones(size)))
    found, evidences = jax.lax.map(searched, starts)
    return condition(*model(_minimum(loss, found[evidences.argmax()], limits, data), data))


def _minimum(
    loss: Callable[[Array, Data], Array], near: Array, limits: np.ndarray, data: Data
) -> Array:
    """The minimum close to `near`, with its derivative by the data."""

    def held(logs: Array) -> Array:
        return loss(logs, jax.lax.stop_gradient(data))

    def inside(logs: Array) -> Array:
        return (limits[0] < logs) & (logs < limits[1])

    def newton_step(logs: Array, factor: Array, gradient: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), gradient * inside(logs)) * inside(logs)

    def refined(best: Array, _: None) -> tuple[Array, Array]:
        # A coordinate at its limit stays there, and all stay unless this is a minimum.
        moves, identity = inside(best), jnp.eye(len(best))
        hessian = jnp.where(moves & moves[:, None], jax.hessian(held)(best), identity)
        factor = jnp.linalg.cholesky(hessian)
        factor = jnp.where(jnp.isfinite(factor).all(), factor, 1e150 * identity)
        moved = jnp.clip(best - newton_step(best, factor, jax.grad(held)(best)), *limits)
        return jnp.where(held(moved) < held(best), moved, best), factor

    best, factors = jax.lax.scan(refined, near, length=_NEWTON_STEPS)
    best, factor = jax.lax.stop_gradient((best, factors[-1]))
    # By the implicit function theorem, the optimum moves with the data as a Newton step does.
    step = newton_step(best, factor, jax.grad(loss)(best, data))
    return best - (step - jax.lax.stop_gradient(step))


def _check_gp(gp: object, verb: str) -> None:
    require_float64("A Gaussian process")
    if not isinstance(gp, GP):
        raise InputError(f"{verb} takes a GP from bq.gp.fit, not {gp!r}.")


def probability(gp: GP, *, key: int | Array, sampler: Sampler | None = None) -> Estimate:
    """The probability that the GP is at most zero, under independent standard normal inputs.

    The value is the posterior mean of that probability, E[Φ(-mean/std)]. Its standard error joins
    the posterior standard deviation and the error of sampling. Both take the fitted kernel as
    true, and far from the data a GP returns to its prior: a failure region with no observation
    near it can be missed.

    It is pure JAX. The derivative of `.value` is itself an estimate, and `.std` has none.

    Args:
        gp: from `fit`.
        key: a seed or a JAX key.
        sampler: as for `bq.estimate`. By default `SubsetSimulation()`.

    Returns:
        An `Estimate`, which is a pytree of JAX arrays.

    Example:
        >>> x = jnp.linspace(-4, 4, 12)
        >>> gp = bq.gp.fit(x, 3 - x)
        >>> round(float(bq.gp.probability(gp, key=0).value), 3)  # Φ(-3)
        0.001
    """
    _check_gp(gp, "probability")
    sampler = SubsetSimulation() if sampler is None else sampler
    check_sampler(sampler)
    return posterior_probability(gp, sampler, as_key(key))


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
    _check_gp(gp, "integral")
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
