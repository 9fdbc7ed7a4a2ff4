"""Every distribution in SciPy's own list, as an input: `python -m experiments.scipy_families`.

Each must be right or be refused by name. A continuous one is right if SciPy's density, integrated
by QUADPACK between our quantiles, gives the normal probability between their scores.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete

import bqfpf as bq

# With the parameters of SciPy's own tests.
FAMILIES = [(name, shapes) for name, shapes in (*distcont, *distdiscrete) if isinstance(name, str)]
SCORES = np.arange(-7.0, 7.1, 0.5) + 0.01
TOLERANCE = 1e-5
_MARGIN = 2000  # counts beyond the farthest quantiles, whose masses are summed too


class Outcome(NamedTuple):
    error: float  # the largest relative error in a probability; NaN if it was refused
    remark: str = ""  # the refusal, or where the table ends


def quantiles_of(distribution: object) -> Callable[[np.ndarray], np.ndarray]:
    """Give the input's values at normal scores."""
    problem = bq.Problem({"x": distribution}, bq.BlackBox(lambda x: x))
    at = jax.jit(jax.vmap(problem.transform))
    return lambda scores: np.asarray(at(scores)["x"])


def error_by_density(distribution: object, x: np.ndarray, scores: np.ndarray = SCORES) -> float:
    """Compare the density's integral between neighbouring quantiles with what it should be."""
    lower = np.minimum(scores[:-1], -scores[1:])  # in the mirror, where the digits are
    expected = stats.norm.cdf(lower + np.diff(scores)) - stats.norm.cdf(lower)
    # Next to an end of the support, the values themselves have too few digits.
    usable = np.diff(x) > 1e-8 * np.abs(x[1:])
    if not (np.diff(x) >= -1e-12 * np.abs(x[1:])).all() or usable.sum() < len(usable) / 3:
        return np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [
            integrate.quad(distribution.pdf, *ends, epsabs=0, epsrel=1e-7, limit=30)[0]
            for ends in zip(x[:-1][usable], x[1:][usable], strict=True)
        ]
    return float(np.abs(found / expected[usable] - 1).max())


def error_by_masses(distribution: object, x: np.ndarray) -> float:
    """Give zero if each count is the first whose distribution function reaches its level."""
    counts = np.arange(x.min() - _MARGIN, x.max() + _MARGIN)
    masses = distribution.pmf(counts)
    # Each tail is summed from its own end, since SciPy's masses need not add up to exactly one.
    lower = np.searchsorted(masses.cumsum(), stats.norm.cdf(SCORES))
    upper = -1 - np.searchsorted(masses[::-1].cumsum(), stats.norm.sf(SCORES))
    return 0.0 if (counts[np.where(SCORES < 0, lower, upper)] == x).all() else np.inf


def outcome(name: str, shapes: tuple[float, ...]) -> Outcome:
    distribution = getattr(stats, name)(*shapes)
    try:
        x = quantiles_of(distribution)(SCORES)
    except bq.InputError as error:
        return Outcome(np.nan, str(error))
    if hasattr(distribution.dist, "pmf"):
        return Outcome(error_by_masses(distribution, x))
    # Beyond these scores a result says that the tail is extrapolated.
    below, above = bq.from_scipy(distribution).reach
    known = (-below <= SCORES) & (above >= SCORES)
    remark = "" if known.all() else f"extrapolated outside the scores -{below:g} to {above:g}"
    return Outcome(error_by_density(distribution, x[known], SCORES[known]), remark)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="names, separated by commas")
    only = parser.parse_args().only
    counts = {"right": 0, "refused": 0, "wrong": 0}
    for name, shapes in FAMILIES:
        if only and name not in only.split(","):
            continue
        start = time.process_time()
        error, remark = outcome(name, shapes)
        verdict = "refused" if name in remark else "right" if error < TOLERANCE else "wrong"
        counts[verdict] += 1
        seconds = time.process_time() - start
        print(f"{name:22}{verdict:9}{error:9.1e}{seconds:6.1f} s  {remark}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    raise SystemExit(counts["wrong"] > 0)


if __name__ == "__main__":
    main()
