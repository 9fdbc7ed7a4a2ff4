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


class Outcome(NamedTuple):
    error: float  # the largest relative error in a probability; NaN if it was refused
    refusal: str = ""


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
    levels = stats.norm.cdf(SCORES)
    is_right = (distribution.cdf(x - 1) < levels + 1e-14) & (levels < distribution.cdf(x) + 1e-14)
    return 0.0 if is_right.all() else np.inf


def outcome(name: str, shapes: tuple[float, ...]) -> Outcome:
    distribution = getattr(stats, name)(*shapes)
    try:
        x = quantiles_of(distribution)(SCORES)
    except bq.InputError as error:
        return Outcome(np.nan, str(error))
    check = error_by_masses if hasattr(distribution.dist, "pmf") else error_by_density
    return Outcome(check(distribution, x))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="names, separated by commas")
    only = parser.parse_args().only
    counts = {"right": 0, "refused": 0, "wrong": 0}
    for name, shapes in FAMILIES:
        if only and name not in only.split(","):
            continue
        start = time.process_time()
        error, refusal = outcome(name, shapes)
        verdict = "refused" if name in refusal else "right" if error < TOLERANCE else "wrong"
        counts[verdict] += 1
        seconds = time.process_time() - start
        print(f"{name:22}{verdict:9}{error:9.1e}{seconds:6.1f} s  {refusal}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    raise SystemExit(counts["wrong"] > 0)


if __name__ == "__main__":
    main()
