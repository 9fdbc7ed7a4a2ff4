"""SciPy's distributions as NumPyro's, through either of SciPy's two interfaces."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from bqfpf.core.errors import InputError
from bqfpf.inputs.discrete import Categorical
from bqfpf.inputs.intervals import is_scipy
from bqfpf.inputs.piecewise import Histogram
from bqfpf.inputs.quantile_function import Function, Tail
from bqfpf.inputs.tabulated import tabulated
from bqfpf.inputs.transforms import Kind

_MOST_COUNTS = 100_000
_NEGLIGIBLE = 1e-15  # the probability of the counts that are left out at either end
_SUM_SLACK = 1e-7  # SciPy's masses of large counts have about eight digits
# Any probabilities that are unlikely to fall on a pole of a density.
_ARBITRARY = np.array([1 / np.pi, np.log(2)])


def from_scipy(distribution: object) -> dist.Distribution:
    """A SciPy distribution as a NumPyro one. A dict of inputs takes it without this.

    Args:
        distribution: of single numbers, with its parameters given. Continuous or discrete.

    Returns:
        A NumPyro distribution that is differentiable in u, but not in SciPy's parameters.

    Example:
        >>> from scipy import stats
        >>> x = bq.from_scipy(stats.fisk(8, scale=5))
    """
    if not is_scipy(distribution):
        raise InputError(f"{distribution!r} is no distribution of scipy.stats.")
    # A program runs again at each trace, perhaps inside a transformation.
    with warnings.catch_warnings(), np.errstate(all="ignore"), jax.core.eval_context():
        warnings.simplefilter("ignore")
        try:
            return _converted(distribution)
        except InputError:
            raise
        except (ArithmeticError, RuntimeError, ValueError) as error:
            raise InputError(
                f"SciPy cannot compute the quantiles and the density of {_name(distribution)} "
                f"({type(error).__name__}: {error}). Use another family, or define its _pdf."
            ) from error


def _name(distribution: object) -> str:
    family = getattr(distribution, "dist", distribution)
    return getattr(family, "name", None) or type(family).__name__


class _Frozen(NamedTuple):
    """A distribution of SciPy's older interface, taken apart."""

    shapes: list[float]
    loc: float
    scale: float

    @classmethod
    def of(cls, distribution: object, shape_names: str | None) -> "_Frozen":
        names = [*(shape_names or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, getattr(distribution, "args", ()), strict=False))
        given = {"loc": 0, "scale": 1} | given | getattr(distribution, "kwds", {})
        return cls([given[name] for name in names[:-2]], given["loc"], given["scale"])


@lru_cache(maxsize=256)
def _converted(distribution: object) -> dist.Distribution:
    from scipy import stats  # slow to import, though whoever has such a distribution has done so

    family, name = getattr(distribution, "dist", distribution), _name(distribution)
    low, high = _support(distribution, name)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        lower, upper = _tails(distribution, low, high, False)
        # The newer interface gives a mass an infinite density.
        if np.isposinf(upper.log_density(upper.quantile(_ARBITRARY))).all():
            return _counts(distribution, name, 0)
        return tabulated(name, lower, upper)

    shapes, loc, scale = _Frozen.of(distribution, family.shapes)
    if hasattr(family, "xk"):  # made from a list of values
        return Categorical(
            family.pk[family.pk > 0], _shifted(family.xk[family.pk > 0], loc), Kind.COUNT
        )
    if isinstance(family, stats.rv_discrete):
        # SciPy finds no mass at a whole number plus a loc that round-off has touched.
        return _counts(family(*shapes), name, loc)
    if type(family) is stats.rv_histogram and hasattr(family, "_hbins"):
        edges = family._hbins
        masses = family.pdf((edges[:-1] + edges[1:]) / 2) * np.diff(edges)
        return Histogram.of_bins(loc + scale * edges, masses)
    if type(family) is type(stats.vonmises) and np.isinf(high):
        # Its density goes round the circle without end. One turn is taken, centred on the mode.
        return _converted(stats.vonmises_line(*shapes, loc, scale))
    if type(family) is type(stats.pearson3) and shapes[0]:  # SciPy does not state its end
        end = loc - 2 * scale / shapes[0]
        low, high = (end, high) if shapes[0] > 0 else (low, end)
    is_searched = type(family)._ppf is stats.rv_continuous._ppf
    return tabulated(name, *_tails(distribution, low, high, is_searched))


def _method(distribution: object, *names: str) -> Callable[..., np.ndarray]:
    """Find a method that SciPy's two interfaces may name differently."""
    return getattr(distribution, next((n for n in names if hasattr(distribution, n)), names[0]))


def _support(distribution: object, name: str) -> tuple[float, float]:
    try:
        _method(distribution, "ppf", "icdf")
        ends = np.array(_method(distribution, "support")(), float)
    except (AttributeError, TypeError):
        raise InputError(
            f"SciPy's {name} is not a distribution of single numbers with its parameters given. "
            "Write, for example, stats.gamma(2, scale=3)."
        ) from None
    if ends.shape != (2,):
        raise InputError(f"SciPy's {name} has arrays for parameters. Give each input its own.")
    if np.isnan(ends).any():
        raise InputError(f"The parameters of SciPy's {name} are not valid. Correct them.")
    return float(ends[0]), float(ends[1])


def _tails(distribution: object, low: float, high: float, is_searched: bool) -> tuple[Tail, Tail]:
    quantile, log_density = _method(distribution, "ppf", "icdf"), _method(distribution, "logpdf")
    below, above = _method(distribution, "cdf"), _method(distribution, "sf", "ccdf")
    mirrored = (lambda p: -quantile(p)), (lambda x: below(-x)), (lambda x: log_density(-x))
    upper = Tail(_method(distribution, "isf", "iccdf"), above, log_density, high, is_searched)
    return Tail(*mirrored, -low, is_searched), upper


def _counts(distribution: object, name: str, loc: float) -> dist.Distribution:
    """List the whole numbers that matter, moved by `loc`.

    They are found from the masses in ever wider windows. SciPy's own far quantile of a heavy tail
    can fill the memory.
    """
    mass: Function = _method(distribution, "pmf")
    low, high = _support(distribution, name)
    centre, reach = float(np.round(_method(distribution, "mean")())), 32
    while np.isfinite(centre):
        values = np.arange(max(centre - reach, low), min(centre + reach, high) + 1)
        masses = mass(values)
        is_whole = len(values) > high - low
        has_ended = is_whole or masses[np.abs(values - centre) > reach / 2].sum() < _NEGLIGIBLE
        if has_ended and abs(masses.sum() - 1) < _SUM_SLACK:
            kept = (masses.cumsum() >= _NEGLIGIBLE) & (masses[::-1].cumsum()[::-1] > _NEGLIGIBLE)
            if kept.sum() <= _MOST_COUNTS:
                return Categorical(masses[kept], _shifted(values[kept], loc), Kind.COUNT)
        if is_whole or reach > 2 * _MOST_COUNTS:
            break
        reach *= 2
    raise InputError(
        f"SciPy's {name} has too many values, or unevenly spaced ones. List those that matter "
        "in bq.categorical, or use a continuous distribution."
    )


def _shifted(values: np.ndarray, loc: float) -> np.ndarray:
    """Move the values. If all are then whole numbers, they reach g as such."""
    values = values + float(loc)
    return values if (values % 1).any() else values.astype(int)
