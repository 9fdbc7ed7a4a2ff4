"""The 21 inputs and 31 parameters of the NASA Langley challenge (Song et al., 2019, table 2).

The limit state is SYNTHETIC: the challenge's simulator is not available. It has the same layout,
five disciplines that feed several failure modes, but its numbers say nothing about the aircraft.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

import bqfpf as bq

BETA_SHAPES = {
    "p7": ((0.982, 3.537), (0.619, 1.080)),
    "p8": ((7.450, 14.093), (4.285, 7.864)),
    "p10": ((1.520, 4.513), (1.536, 4.750)),
    "p13": ((0.412, 0.737), (1.000, 2.068)),
    "p14": ((0.931, 2.169), (1.000, 2.407)),
    "p15": ((5.435, 7.095), (5.287, 6.945)),
    "p17": ((1.060, 1.662), (1.000, 1.488)),
    "p18": ((1.000, 4.266), (0.553, 1.000)),
    "p20": ((7.530, 13.492), (4.711, 8.148)),
    "p21": ((0.421, 1.000), (7.772, 29.621)),
}


def inputs() -> None:
    mean, variance = bq.interval("p1.mean", 0.6783, 0.7097), bq.interval("p1.var", 0.0387, 0.0397)
    numpyro.sample("p1", bq.beta(mean=mean, std=jnp.sqrt(variance)))
    bq.interval("p2", 0.9399, 0.9902)
    for name in ("p6", "p12", "p16"):
        bq.interval(name, 0.2, 0.8)
    for name in ("p3", "p9", "p11", "p19"):
        numpyro.sample(name, bq.uniform(low=0, high=1))

    means = [bq.interval("p4.mean", 3.4493, 4.5812), bq.interval("p5.mean", -1.5306, -0.9106)]
    variances = [bq.interval("p4.var", 0.4190, 2.7209), bq.interval("p5.var", 0.2157, 0.6914)]
    rho = bq.interval("rho", -0.4370, 0.7008)
    marginals = {
        name: dist.Normal(mean, jnp.sqrt(variance))
        for name, mean, variance in zip(("p4", "p5"), means, variances, strict=True)
    }
    bq.gaussian_copula(marginals, [[1, rho], [rho, 1]])

    for name, (a, b) in BETA_SHAPES.items():
        numpyro.sample(name, dist.Beta(bq.interval(f"{name}.a", *a), bq.interval(f"{name}.b", *b)))


def margins(**p: Array) -> dict[str, Array]:
    x1 = p["p1"] * p["p2"] + 0.4 * p["p3"] + 0.03 * p["p4"] + 0.03 * p["p5"]
    x2 = 0.2 * p["p6"] + 0.1 * p["p7"] + 0.2 * p["p8"] + p["p9"] + 0.05 * p["p10"]
    x3 = p["p11"] + 0.5 * p["p12"] ** 2 + 0.1 * p["p13"] * p["p14"] + 0.1 * p["p15"]
    x4 = 0.2 * p["p16"] + 0.1 * p["p17"] + 0.05 * p["p18"] + p["p19"] + 0.1 * p["p20"]
    x5 = p["p21"]
    return {
        "stability": 2.3 - x1 - x3,
        "tracking": 1.25 - x2 * x4 - 0.2 * x5,
        "actuation": x1 + 0.5 * x4 - 0.3 * x3 - 0.55,
        "recovery": 2.6 - x3**2 - x2,
    }


problem = bq.Problem(inputs, margins)
