"""Compiled programs on disk give what a fresh compilation gives, and none of a user's is kept."""

import gc
import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from bqfpf.core import executables
from bqfpf.core.compiling import compiled
from bqfpf.core.garbage import few_full_collections
from bqfpf.core.randomness import normals
from bqfpf.gp.posterior import inverse_factor, log1p_ratio

# A factorisation, since LAPACK must be loaded for it, and a typed key.
PROGRAM = """
import bqfpf, jax, numpy as np
from bqfpf.core.compiling import compiled
from bqfpf.core.randomness import normals
from bqfpf.gp.posterior import inverse_factor

key, traced = jax.random.key(3), set()
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "trace" in event and traced.add(fun_name)
)
print(np.asarray(compiled(inverse_factor)(np.array([[4.0, 1.0], [1.0, 3.0]]))).tolist())
print(np.asarray(normals(key, 0, (2,))).tolist())
print(any(name.startswith(("inverse_factor", "normals")) for name in traced))
"""


def in_a_new_process(folder):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    *numbers, traced = done.stdout.splitlines()
    return numbers, traced == "True"


@pytest.mark.slow
def test_a_later_process_traces_nothing_and_mends_what_is_damaged(tmp_path):
    numbers, traced = in_a_new_process(tmp_path)
    exact = np.linalg.inv(np.linalg.cholesky([[4.0, 1.0], [1.0, 3.0]]))
    assert traced and np.allclose(eval(numbers[0]), exact, rtol=1e-14)
    assert in_a_new_process(tmp_path) == (numbers, False)

    damaged, lost = tmp_path.glob("bqfpf-*")
    damaged.write_bytes(damaged.read_bytes()[:-9])
    lost.unlink()
    assert in_a_new_process(tmp_path) == (numbers, True)
    assert in_a_new_process(tmp_path) == (numbers, False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(executables, "_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def test_each_form_of_the_arguments_has_its_own_program(folder):
    key = jax.random.key(0)
    program = compiled(log1p_ratio)
    for t in (np.full(11, 0.5), np.full(13, 0.5), np.full(11, 0.5, np.float32)):
        found = program(t)
        assert found.dtype == t.dtype and np.allclose(found, np.log1p(t) / t)
    for shape in ((3, 11), (11, 3)):
        assert normals(key, 0, shape).shape == shape
    assert len(list(folder.iterdir())) == 5


def test_a_program_that_was_read_back_gives_arrays_like_any_other(folder):
    """A loop refuses a carry whose type differs from its own results' in any respect."""
    program, t = compiled(log1p_ratio), np.full(17, 0.5)
    fresh = program(t)
    executables.forget()
    read_back = program(t)
    assert jax.typeof(read_back) == jax.typeof(fresh)
    doubled = jax.lax.fori_loop(0, 1, lambda _, carry: 2 * carry, read_back)
    assert np.array_equal(doubled, 2 * fresh)


def test_a_cache_that_cannot_be_written_costs_nothing_but_time(folder):
    folder.write_text("a file is in the way")
    assert np.allclose(compiled(inverse_factor)(4 * np.eye(13)), np.eye(13) / 2)


def test_nothing_with_code_of_the_users_is_known_by_name():
    class Model:
        def margin(self, x):
            return x

    wrapped = jax.vmap(log1p_ratio), partial(log1p_ratio), lambda x: x, Model().margin, jnp.sin
    assert not any(map(executables.is_library_function, (*wrapped, in_a_new_process)))
    assert executables.is_library_function(log1p_ratio)
    for static, arguments in (((0,), (Model(),)), ((), (Partial(jnp.sin, 1.0),))):
        assert executables.stored(log1p_ratio, (), static, arguments) is None


def test_the_collector_is_left_as_it_was_found():
    before = gc.get_threshold()
    with pytest.raises(ZeroDivisionError), few_full_collections(), few_full_collections():
        assert gc.get_threshold()[0] == before[0]
        raise ZeroDivisionError
    assert gc.get_threshold() == before
