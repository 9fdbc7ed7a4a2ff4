"""Copulas of two inputs, as the normal score of the second given that of the first.

Each is written in the logarithms of probabilities, so that both tails keep their digits.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_sigmoid, softplus
from jax.scipy.special import ndtr
from scipy.special import roots_legendre

from bqfpf.core.errors import InputError, check_choice
from bqfpf.inputs.arguments import number
from bqfpf.inputs.intervals import Interval
from bqfpf.inputs.tails import log_complement, normal_score, solve_increasing
from bqfpf.inputs.transforms import from_upper_tail, hazard, scalar_transform

_INDEPENDENT = 1e-12  # added to a parameter that would divide by zero at independence
_NODES, _WEIGHTS = roots_legendre(48)
_DEBYE_REACH = 40.0  # beyond which its integrand is below round-off


class Conditional(NamedTuple):
    """Rosenblatt's transformation of one input, given those before it."""

    to_score: Callable[[Array], Array]  # from an independent standard normal value
    from_score: Callable[[Array], Array]


@dataclass(frozen=True)
class Copula:
    """The dependence of two inputs, where extremes come together more or less than Nataf's allows.

    Args:
        family: "clayton" ties low values together, "gumbel" high ones, "student" both, and
            "frank" neither.
        tau: Kendall's tau, a number or an `Interval`. For Clayton and Gumbel it is not negative.
        df: Student's degrees of freedom, a number or an `Interval`; 4 by default. The fewer, the
            stronger the tie.

    Example:
        >>> inputs = {"wind": bq.gumbel(mean=3, std=1), "wave": bq.weibull(mean=2, cov=0.4)}
        >>> copula = {("wind", "wave"): bq.Copula("gumbel", tau=bq.Interval(0.3, 0.5))}
        >>> bq.Problem(inputs, lambda wind, wave: 12 - wind - wave, copula=copula).parameters
        ('wind.wave.tau',)
    """

    family: str
    tau: float | Interval
    _: KW_ONLY
    df: float | Interval | None = None

    def __post_init__(self) -> None:
        check_choice("copula", self.family, _FAMILIES)
        if self.family == "student" and self.df is None:
            object.__setattr__(self, "df", 4.0)
        if self.family != "student" and self.df is not None:
            raise InputError(f"df belongs to the 'student' copula. Remove it from {self.family!r}.")
        if self.family in ("clayton", "gumbel"):
            self._check("tau", lambda tau: 0 <= tau < 1, "be at least 0 and below 1")
        self._check("tau", lambda tau: -1 < tau < 1, "lie strictly between -1 and 1")
        if self.df is not None:
            self._check("df", lambda df: df >= 1, "be at least 1")

    def _check(self, name: str, holds: Callable[[Array], Array], rule: str) -> None:
        value = getattr(self, name)
        for end in (value.low, value.high) if isinstance(value, Interval) else (value,):
            found = number("Copula", name, end)
            if found.shape or not (isinstance(found, jax.core.Tracer) or holds(found)):
                raise InputError(f"The {self.family} copula's {name} must {rule}; got {value!r}.")

    @property
    def _params(self) -> dict[str, float | Interval]:
        return {"tau": self.tau} | ({} if self.df is None else {"df": self.df})


def conditional(family: str, first: Array, params: dict[str, Array]) -> Conditional:
    """`first` is the normal score of the first input."""
    return _FAMILIES[family](first, **params)


def _minus_log(score: Array) -> Array:
    """-log Φ(score)."""
    return hazard(-score)


def _with_minus_log(minus_log: Array) -> Array:
    return -from_upper_tail(-minus_log)


def _log_expm1(t: Array) -> Array:
    return t + log_complement(-t)


def _clayton(first: Array, tau: Array) -> Conditional:
    theta = 2 * tau / (1 - tau) + _INDEPENDENT
    shift, power = theta * _minus_log(first), theta / (1 + theta)
    return Conditional(
        lambda u: _with_minus_log(softplus(_log_expm1(power * _minus_log(u)) + shift) / theta),
        lambda s: _with_minus_log(softplus(_log_expm1(theta * _minus_log(s)) - shift) / power),
    )


def _gumbel(first: Array, tau: Array) -> Conditional:
    """With a and b minus the logs of the two probabilities, and d = log((a^θ + b^θ)^(1/θ) / a)."""
    theta, a = 1 / (1 - tau), _minus_log(first)

    def minus_log_conditional(d: Array) -> Array:
        return a * jnp.expm1(d) + (theta - 1) * d

    def to_score(u: Array) -> Array:
        target = _minus_log(u)
        start = jnp.log(jnp.minimum(jnp.log1p(target / a), target / (a + theta - 1)))
        log_d = solve_increasing(
            lambda t: jnp.log(minus_log_conditional(jnp.exp(t)) / target), start
        )
        return _with_minus_log(a * jnp.exp(_log_expm1(theta * jnp.exp(log_d)) / theta))

    def from_score(score: Array) -> Array:
        d = softplus(theta * jnp.log(_minus_log(score) / a)) / theta
        return _with_minus_log(minus_log_conditional(d))

    return Conditional(to_score, from_score)


def _frank(first: Array, tau: Array) -> Conditional:
    # Negative dependence is positive dependence on the first input's mirror image.
    side = jnp.where(tau < 0, -1.0, 1.0)
    theta, first = _frank_parameter(side * tau + _INDEPENDENT), side * first

    def log_below(u: Array, first: Array) -> Array:
        chance = ndtr(u)
        rest = chance * jnp.exp(-theta) + ndtr(-u) * jnp.exp(-theta * ndtr(first))
        return jnp.log(jnp.log1p(-chance * jnp.expm1(-theta) / rest) / theta)

    def from_score(score: Array) -> Array:
        below, above = theta * ndtr(score), theta * ndtr(-score)
        logit = below - theta * ndtr(first) + log_complement(-below) - log_complement(-above)
        return normal_score(log_sigmoid(logit), log_sigmoid(-logit))

    return Conditional(
        lambda u: normal_score(log_below(u, first), log_below(-u, -first)), from_score
    )


@jax.jit
def _frank_parameter(tau: Array) -> Array:
    def kendall(theta: Array) -> Array:
        is_small = theta < 0.05
        large = jnp.where(is_small, 1.0, theta)
        reach = jnp.minimum(large, _DEBYE_REACH)
        t = reach * (_NODES + 1) / 2
        debye = reach / 2 * _WEIGHTS @ (t / jnp.expm1(t)) / large
        series = theta / 9 - theta**3 / 900 + theta**5 / 52920
        return jnp.where(is_small, series, 1 - 4 * (1 - debye) / large)

    start = jnp.log(9 * tau)
    return jnp.exp(solve_increasing(lambda t: jnp.log(kendall(jnp.exp(t)) / tau), start))


def _student(first: Array, tau: Array, df: Array) -> Conditional:
    rho = jnp.sin(np.pi / 2 * tau)
    marginal, marginal_score = scalar_transform(dist.StudentT(df))
    rest, rest_score = scalar_transform(dist.StudentT(df + 1))
    t = marginal.from_normal(first)
    centre, spread = rho * t, jnp.sqrt((df + t**2) * (1 - rho**2) / (df + 1))
    return Conditional(
        lambda u: marginal_score(centre + spread * rest.from_normal(u)),
        lambda score: rest_score((marginal.from_normal(score) - centre) / spread),
    )


_FAMILIES: dict[str, Callable[..., Conditional]] = {
    "clayton": _clayton,
    "gumbel": _gumbel,
    "frank": _frank,
    "student": _student,
}
