"""Gaussian processes: kernels, fit and posterior."""
