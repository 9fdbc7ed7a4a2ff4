import os
import tempfile
import warnings

import jax
import matplotlib
import pytest
import threadpoolctl

import bqfpf  # which turns on float64 before any test builds an array

matplotlib.use("Agg")
threadpoolctl.threadpool_limits(1)  # the workers already fill the cores

# Most of the suite's time is compilation, which the workers and subprocesses can share.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="bqfpf-tests-")  # removed at exit
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def unfinished_in_a_new_folder(tmp_path, monkeypatch):
    """For analyses that write files where they run, and may end before they converge."""
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", bqfpf.AccuracyWarning)
