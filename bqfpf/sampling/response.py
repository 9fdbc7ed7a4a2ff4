"""The former home of these names."""

from bqfpf.driver.response import Response as Response
from bqfpf.sampling.sampler import Sample as Sample
