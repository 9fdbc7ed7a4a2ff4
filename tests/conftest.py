import os
import tempfile

import jax
import matplotlib

import bqfpf  # noqa: F401  (turns on float64 before any test builds an array)

matplotlib.use("Agg")

# Most of the suite's time is compilation, which the workers and subprocesses can share.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", tempfile.mkdtemp(prefix="bqfpf-tests-"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
