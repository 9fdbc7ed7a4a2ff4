"""The former home of this name."""

from bqfpf.driver.sampled import sampled as sampled
