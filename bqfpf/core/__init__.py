"""Errors, pytrees, batching and descent: what every other folder stands on."""
