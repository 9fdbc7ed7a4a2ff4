"""From the correlation that a user knows to that of the normal scores, as Nataf's model needs.

By Mehler's formula, Pearson's correlation is a power series in that of the scores, whose
coefficients are products of the two marginals' Hermite coefficients. A smooth marginal needs few.
One with two humps has nearly a step in its quantiles, and may need thousands.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Float
from numpy.polynomial import hermite_e
from scipy.special import factorial

from bqfpf.core.arrays import AnyArray, SameArray, Scalar, namespace_of
from bqfpf.core.closures import holds_tracers
from bqfpf.core.compiling import compiled_quickly, is_tracing
from bqfpf.core.errors import InputError
from bqfpf.inputs.box import unit_corners
from bqfpf.inputs.intervals import Interval, PBox
from bqfpf.inputs.revisions import is_first_revision
from bqfpf.inputs.tails import solve_between
from bqfpf.inputs.transforms import scalar_transform, score_within

# How a summary names each.
KINDS = {
    "normal": "those of the normal scores, not Pearson's of the inputs",
    "pearson": "Pearson's, of the inputs themselves (the Nataf model)",
    "spearman": "Spearman's rank correlations, under a Gaussian copula",
    "kendall": "Kendall's tau, under a Gaussian copula",
}
# Of a Pearson correlation: the error that is never passed, and that for which terms are added.
_TOLERANCE, _AIM = 1e-3, 1e-4
_SMOOTH_DEGREE, _SMOOTH_STEP = 40, 1 / 16
_SMOOTH = 1e-5  # the share of a marginal's variance that so few terms may leave out
# Tried in turn for a rougher one. If it has an interval, its series is found anew for each sample.
_DEGREES, _MOST_WITH_INTERVALS = (160, 640, 2560, 10240), 640
_STEP_BY_DEGREE = 0.4  # over the root of the degree: 16 steps to the polynomial's shortest wave
_REACH = 10.0  # of the scores that are summed over
_BODY, _BODY_VALUES = 4.5, 512  # the score within which steps are placed, and by how many values
_FAR, _MOST_FAR = 9.0, 1e-4  # a score, and the share of a finite variance that may lie beyond
_MOST_CORNERS, _TRIED_TARGETS = 16, 5  # of an input's intervals; along a correlation's

Pair = tuple[str, str]
Series = Float[AnyArray, "*members degree"]  # of the standardised marginal, from degree one


def of_normal_scores(kind: str, target: Array, pair: Pair) -> Array:
    """Convert any kind but Pearson's. A target out of range raises, or while traced gives NaN."""
    target = _within(target, -1.0, 1.0, f"{_named(pair)} must lie")
    if kind == "spearman":
        return 2 * jnp.sin(np.pi / 6 * target)
    return jnp.sin(np.pi / 2 * target) if kind == "kendall" else target


def _named(pair: Pair) -> str:
    return f"The correlation of {pair[0]!r} and {pair[1]!r}"


def _within(target: Array, low: Scalar, high: Scalar, rule: str) -> Array:
    is_inside = jnp.greater(target, low) & jnp.less(target, high)
    if not isinstance(is_inside, jax.core.Tracer) and not is_inside:
        raise InputError(f"{rule} strictly between {low:.4g} and {high:.4g}; got {target:.4g}.")
    return target * jnp.where(is_inside, 1.0, jnp.nan)


class _Mehler(NamedTuple):
    """Pearson's correlation as a function of that of the scores, for two marginals."""

    first: Series
    second: Series

    def __call__(self, rho: SameArray) -> SameArray:
        xp, products = namespace_of(*self, rho), self.first * self.second
        return xp.multiply(rho, xp.polyval(xp.moveaxis(products, -1, 0)[::-1], rho))

    def cut_at(self, degree: int) -> "_Mehler":
        return _Mehler(self.first[..., :degree], self.second[..., :degree])

    def trusted(self, tolerance: float) -> AnyArray:
        """Find the largest correlation of the scores at which the terms left out are this small.

        By Cauchy and Schwarz those add up to ρ^(degree + 1) √(left out × left out) at most.
        """
        xp = namespace_of(*self)
        bound = xp.sqrt(_left_out(self.first) * _left_out(self.second))
        return (tolerance / xp.maximum(bound, tolerance)) ** (1 / (self.first.shape[-1] + 1))

    def reaches(self, targets: np.ndarray, tolerance: float) -> bool:
        """Say whether the series are long enough for these targets, or more terms cannot help."""
        most = np.asarray(self.trusted(tolerance))
        falls_short = (targets <= self(-most)) | (targets >= self(most))
        return not (falls_short & (most < 1)).any()

    def inverse(self, targets: np.ndarray) -> np.ndarray:
        """Find the correlations of the scores on the host, by bisection to six digits."""
        rho = np.zeros(targets.shape)
        for halvings in range(1, 21):
            rho = rho + np.sign(targets - self(rho)) / 2**halvings
        return rho


def _left_out(series: Series) -> AnyArray:
    return namespace_of(series).maximum(1 - (series**2).sum(axis=-1), 0.0)


class Pearson:
    """Matches Pearson's correlations of some inputs, each pair with as many terms as it needs."""

    def __init__(self, inputs: Mapping[str, object], targets: Mapping[Pair, object]) -> None:
        self._inputs = inputs
        self._probed: dict[tuple[str, bool], np.ndarray | None] = {}
        self._degrees = {pair: self._degree_for(pair, target) for pair, target in targets.items()}

    def of_normal_scores(
        self, target: Array, pair: Pair, marginals: Mapping[str, dist.Distribution]
    ) -> Array:
        """Convert a target. One that cannot be matched raises, or while traced gives NaN."""
        degree = _SMOOTH_DEGREE if is_first_revision() else self._degrees[pair]
        pearson = _Mehler(*(self._series(name, marginals[name], degree) for name in pair))
        if any(not isinstance(s, jax.core.Tracer) and np.isnan(s).any() for s in pearson):
            raise InputError(
                f"{_named(pair)} cannot be Pearson's, since one has a tail too heavy for a "
                "variance. Use correlation_kind='spearman' or 'kendall'."
            )
        most = jnp.asarray(jax.lax.stop_gradient(pearson).trusted(_TOLERANCE))
        if is_first_revision():  # which trusted its series at any correlation
            most = jnp.ones(())
        rule = (
            f"{_named(pair)} is beyond their marginals. Unlike correlation_kind='spearman', "
            "Pearson's can be matched only"
        )
        target = _within(target, pearson(-most), pearson(most), rule)
        return solve_between(lambda rho: pearson(rho) - target, -most, most) + 0 * target

    def _series(self, name: str, marginal: dist.Distribution, degree: int) -> Series:
        is_fixed = not isinstance(self._inputs[name], PBox)
        known = self._probe(name, degree > _SMOOTH_DEGREE) if is_fixed else None
        return _hermite_series(marginal, degree) if known is None else known[0, :degree]

    def _degree_for(self, pair: Pair, target: object) -> int:
        few = self._probed_pair(pair, is_long=False)
        if few is not None and not any((_left_out(series) > _SMOOTH).any() for series in few):
            return _SMOOTH_DEGREE
        many = self._probed_pair(pair, is_long=True)
        ends = jax.tree.leaves(vars(target) if isinstance(target, Interval) else target)
        if few is None or many is None or any(isinstance(end, jax.core.Tracer) for end in ends):
            return _MOST_WITH_INTERVALS
        targets = np.linspace(np.min(ends), np.max(ends), _TRIED_TARGETS).reshape(-1, 1, 1)
        is_close = (np.abs(many(few.inverse(targets)) - targets) < _TOLERANCE).all()
        if is_close and few.reaches(targets, _TOLERANCE):
            return _SMOOTH_DEGREE
        enough = (n for n in _DEGREES if many.cut_at(n).reaches(targets, _AIM))
        return min(next(enough, _DEGREES[-1]), many.first.shape[-1])

    def _probed_pair(self, pair: Pair, is_long: bool) -> _Mehler | None:
        """Join each probed member of the one input with each of the other."""
        first, second = (self._probe(name, is_long) for name in pair)
        if first is None or second is None:
            return None
        return _Mehler(first[:, None], second[None]).cut_at(min(first.shape[1], second.shape[1]))

    def _probe(self, name: str, is_long: bool) -> np.ndarray | None:
        """Find an input's series at the centre and corners of its intervals, if it has values."""
        if (name, is_long) not in self._probed:
            described = self._inputs[name]
            most = _MOST_WITH_INTERVALS if isinstance(described, PBox) else _DEGREES[-1]
            self._probed[name, is_long] = _probed(described, most if is_long else _SMOOTH_DEGREE)
        return self._probed[name, is_long]


def _probed(described: object, degree: int) -> np.ndarray | None:
    params = described.params if isinstance(described, PBox) else {}
    unknown = {key: ends for key, ends in params.items() if isinstance(ends, Interval)}

    def series(unit: Array) -> Array:
        if not isinstance(described, PBox):
            return _hermite_series(described, degree)
        chosen = {
            key: jnp.asarray(ends.low) * (1 - place) + jnp.asarray(ends.high) * place
            for (key, ends), place in zip(unknown.items(), unit, strict=True)
        }
        return _hermite_series(described.constructor(**(params | chosen)), degree)

    if not isinstance(described, PBox | dist.Distribution):
        return None
    units = np.vstack([unit_corners(len(unknown), _MOST_CORNERS), np.full(len(unknown), 0.5)])
    at_members = jax.vmap(series)
    try:
        if is_tracing() and holds_tracers(jax.make_jaxpr(at_members)(units)):
            return None
        with jax.core.eval_context(), numpyro.validation_enabled(False):
            return np.asarray(compiled_quickly(at_members)(units[: len(units) if unknown else 1]))
    except (TypeError, ValueError, AttributeError):
        return None  # the program meets the same fault, and names the input


@cache
def _smooth_rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Even steps, which unlike Gauss's nodes also resolve a kink: scores, weights, polynomials."""
    scores = np.arange(-_REACH, _REACH + _SMOOTH_STEP, _SMOOTH_STEP)
    weights = np.exp(-(scores**2) / 2)
    norms = np.sqrt(factorial(np.arange(_SMOOTH_DEGREE + 1)))
    polynomials = hermite_e.hermevander(scores, _SMOOTH_DEGREE) / norms
    return scores, weights / weights.sum(), polynomials[:, 1:]


def _hermite_series(marginal: dist.Distribution, degree: int) -> Float[Array, "degree"]:
    """Expand a marginal in its normal score. The series is NaN if it has no variance."""
    if marginal.batch_shape:
        raise InputError("Pearson's correlation joins single numbers. Give each its own input.")
    scores, weights, polynomials = _smooth_rule()
    x = scalar_transform(marginal)[0].from_normal(jnp.asarray(scores))
    centred = x - weights @ x
    squares = weights * centred**2
    is_finite = squares @ (np.abs(scores) > _FAR) < _MOST_FAR * squares.sum()
    series = (weights * centred) @ polynomials
    series /= jnp.where(is_finite, jnp.sqrt(squares.sum()), jnp.nan)
    if degree == _SMOOTH_DEGREE:
        return series
    padded = jnp.pad(series, (0, degree - _SMOOTH_DEGREE))
    return jnp.where(_left_out(series) > _SMOOTH, _by_parts(marginal, degree), padded)


def _by_parts(marginal: dist.Distribution, degree: int) -> Float[Array, "degree"]:
    """Expand a rough marginal, by integrating the Hermite functions over its values.

    Even steps in the score resolve the polynomials. Even steps in the value find where the quantile
    leaps from one hump to the next, however narrow the range of scores in which it does.
    """
    transform = scalar_transform(marginal)[0]
    even_scores = np.arange(-_REACH, _REACH, _STEP_BY_DEGREE / degree**0.5)
    quantiles = transform.from_normal(jnp.asarray(even_scores))
    body = jax.lax.stop_gradient(quantiles[np.abs(even_scores) < _BODY])
    even_values = jnp.linspace(body[0], body[-1], _BODY_VALUES)
    # Both rise together, so each may be sorted alone.
    u = jnp.sort(jnp.append(even_scores, score_within(transform, even_values)))
    x = jnp.sort(jnp.append(quantiles, even_values))
    middles, rises, masses = (u[:-1] + u[1:]) / 2, jnp.diff(x), jnp.diff(ndtr(u))
    centres = x[:-1] + rises / 2
    # A cell that is not narrow in x has next to no mass, so it may be taken as a point.
    variance = masses @ (centres - masses @ centres) ** 2

    def next_function(last: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, here = last
        after = (middles * here - jnp.sqrt(k - 1) * before) / jnp.sqrt(k)
        return (here, after), here @ rises / jnp.sqrt(k)

    first = jnp.zeros_like(middles), norm.pdf(middles)
    return jax.lax.scan(next_function, first, jnp.arange(1.0, degree + 1))[1] / jnp.sqrt(variance)
