"""Many devices, many samples, and a quick start."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from helpers import assert_holds, quietly
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.core.compiling import make_room
from bqfpf.sampling import monte_carlo

ROOT = Path(bq.__file__).parent.parent
SHARDED = """
import json, jax, numpy as np, bqfpf as bq
from bqfpf.core.devices import sharded
problem = bq.Problem({"x": bq.normal(mean=np.zeros(2), std=1)}, lambda x: 3 - x[0] - 0.1 * x[1]**2)
methods = bq.ASI(bq.SubsetSimulation(1280)), bq.ALAPI(pool=20_000, initial=8, max_calls=10)
found = [bq.failure_probability(problem, method, key=0).constant.value for method in methods]
"""


@pytest.mark.slow
def test_several_devices_give_the_answer_of_one():
    program = SHARDED + "print(json.dumps([len(sharded(np.zeros(128)).devices()), found]))"
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        cwd=ROOT,
        capture_output=True,
        check=True,
    )
    devices, found = json.loads(done.stdout)
    quietly(exec, SHARDED, names := {})
    assert devices == 4 and found == pytest.approx(names["found"], rel=1e-5)


def test_a_sample_that_is_not_kept_is_still_reweighted(monkeypatch):
    monkeypatch.setattr(monte_carlo, "MOST_KEPT", 100)
    load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
    result = bq.failure_probability(bq.Problem({"x": load}, lambda x: 1.5 - x), "asi-mcs", key=0)
    assert_holds(result.bounds().upper, ndtr(-1), within=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_dropped_only_near_the_limit_on_memory_maps(monkeypatch):
    dropped = []
    monkeypatch.setattr(jax, "clear_caches", lambda: dropped.append(True))
    make_room(1.0)
    assert not dropped
    make_room(1e-9)
    assert dropped


def test_help_does_not_wait_for_jax_and_float64_is_on_all_the_same():
    program = """
import sys
from bqfpf.cli.main import _parser
_parser().format_help()
assert not {"jax", "numpy"} & set(sys.modules)
import jax
assert jax.numpy.zeros(1).dtype == "float64"
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
