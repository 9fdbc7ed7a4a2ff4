"""Input programs, families of distributions and their transforms."""

# Each registers the maps of some of NumPyro's distributions, for `transforms.transform_of`.
from bqfpf.inputs import mixtures, multivariate, transformed, truncation, univariate  # noqa: F401
