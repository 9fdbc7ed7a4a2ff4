"""The problem of the tests of offline solvers and of earlier runs."""

import bqfpf as bq

INPUTS = {"r": bq.lognormal(mean=11, cov=0.1), "s": bq.gumbel(mean=5, std=0.7)}
TRUTH = 5.92e-4


def g(r, s, **_):
    return r - s * (1 + 0.02 * s)
