import threading
import time

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import bqfpf as bq
from bqfpf.core import threads
from bqfpf.core.threads import in_parallel, one_blas_thread


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_items_run_at_once_and_keep_their_order():
    second_is_done = threading.Event()

    def work(item):
        if item == "second":
            second_is_done.set()
        return item, second_is_done.wait(30)

    assert in_parallel(work, iter(["first", "second"])) == [("first", True), ("second", True)]


def test_items_are_drawn_on_this_thread_and_only_as_they_are_needed():
    done, waiting, drawers = [], [], set()

    def items():
        for item in range(30):
            waiting.append(item - len(done))
            drawers.add(threading.current_thread())
            yield item

    def work(item):
        time.sleep(0.002)
        done.append(item)
        return -item

    assert in_parallel(work, items()) == [-item for item in range(30)]
    assert max(waiting) <= 4 and drawers == {threading.current_thread()}


def test_an_error_reaches_the_caller_and_leaves_nothing_behind():
    def work(item):
        with one_blas_thread():
            return 1 / item

    before = blas_threads()
    with pytest.raises(ZeroDivisionError):
        in_parallel(work, [1, 0, *range(1, 50)])
    assert blas_threads() == before
    assert not [thread for thread in threading.enumerate() if "bqfpf-worker" in thread.name]


def test_the_callers_settings_hold():
    with np.errstate(divide="raise"):
        assert in_parallel(lambda _: np.geterr()["divide"], range(3)) == ["raise"] * 3
    with jax.disable_jit():
        assert in_parallel(lambda _: jax.config.jax_disable_jit, range(3)) == [True] * 3


@pytest.mark.slow
def test_a_key_gives_one_result_on_any_number_of_threads(monkeypatch):
    inputs = {"a": bq.normal(mean=0, std=1), "b": bq.normal(mean=0, std=1)}
    problem = bq.Problem(inputs, bq.BlackBox(lambda a, b: min(3 - a, 2.5 - b + 0.1 * a * a)))
    found = []
    for cores in (1, 4):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        result = bq.failure_probability(problem, key=3)
        found.append((result.calls, result.constant.value))
    assert found[0] == found[1]


@pytest.mark.slow
def test_a_key_gives_one_moment_on_any_number_of_threads(monkeypatch):
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Interval(-1, 1), std=1)}
    problem = bq.Problem(inputs, bq.BlackBox(lambda x: x + np.sin(x)))
    found = []
    for cores in (1, 4):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        found.append([bound.value for bound in bq.moment(problem, "mean", key=3).bounds()])
    assert found[0] == found[1]
    extreme = 1 + np.sin(1) * np.exp(-0.5)
    np.testing.assert_allclose(found[0], [-extreme, extreme], rtol=0.05)
