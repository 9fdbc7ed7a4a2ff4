"""A cubic limit state with two normal inputs (Wei et al., 2019, the toy example).

The formula and intervals are inferred: they reproduce the paper's probabilities, thresholds and
indices. `problem` is its first case. The second, rare one: bqfpf run models/cubic.py:rare
A wide case, with assumed intervals, is for moments: bqfpf run models/cubic.py:wide --statistic mean
"""

from functools import partial

from jax import Array

import bqfpf as bq


def margin(x1: Array, x2: Array, a: float = 3.0, b: float = 4.0) -> Array:
    return 1 - (x1 - 1) ** 2 / a**2 - (x2 - 1) ** 3 / b**2


def inputs(mean: bq.Interval, std: bq.Interval) -> dict[str, bq.PBox]:
    return dict.fromkeys(("x1", "x2"), bq.PBox(bq.normal, mean=mean, std=std))


narrow = inputs(bq.Interval(-0.2, 0.2), bq.Interval(0.8, 1.2))
problem = bq.Problem(narrow, margin)
rare = bq.Problem(narrow, partial(margin, a=5.0, b=6.0))
wide = bq.Problem(inputs(bq.Interval(-2, 2), bq.Interval(0.5, 1.5)), margin)
