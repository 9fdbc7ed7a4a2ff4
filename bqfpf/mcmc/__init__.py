"""Markov kernels for the standard normal distribution, cut to where g(u) <= level."""

from bqfpf.mcmc.chains import ChainState, StepInfo
from bqfpf.mcmc.kernels import MarkovKernel, hmc, mmh, pcn

__all__ = ["ChainState", "MarkovKernel", "StepInfo", "hmc", "mmh", "pcn"]
