"""Keeping workers busy: a learner takes the runs that have ended, and refills those workers."""

import numpy as np

from bqfpf.learning.batches import apart_from
from bqfpf.learning.learner import State, Wanted
from bqfpf.learning.surrogate import Surrogate
from bqfpf.simulators.runner import Runner


def works_ahead(runner: Runner, surrogate: Surrogate) -> bool:
    """The papers' methods keep to their batches, and a check of gradients cannot wait."""
    return runner.is_asynchronous and surrogate.by_mode and not surrogate.takes_gradients


def for_free_workers(runner: Runner, state: State, wanted: Wanted) -> tuple[Wanted, int | None]:
    """Those of the wanted runs that are to start now, and how many runs to wait for.

    The step has chosen a run for every worker. Those that lie near pending ones are left out.
    """
    is_whole = wanted.purpose in ("follow", "look") or not len(wanted.points)
    if is_whole or not works_ahead(runner, state.surrogate):
        return wanted, None
    is_probe = np.array(wanted.purposes) == "probe"
    probes, others = wanted.points[is_probe], wanted.points[~is_probe]
    if any(purpose == "probe" for _, purpose in runner.under_way):
        probes = probes[:0]  # they would cover the same directions again
    pending = np.reshape([point for point, _ in runner.under_way], (-1, others.shape[1]))
    standard, free = state.surrogate.inputs.standard, runner.batch - len(pending) - len(probes)
    others = others[apart_from(standard(pending), standard(others), free)]
    return Wanted(np.vstack([others, probes]), wanted.purpose, len(probes)), 1


def exchanged(runner: Runner, wanted: Wanted, enough: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Start the wanted runs. Gives the points and purposes of those that end, `enough` or all."""
    assert (cache := runner.cache) is not None
    ended: list[tuple[np.ndarray, str]] = []
    for point, purpose in zip(wanted.points, wanted.purposes, strict=True):
        if not any((point == other).all() for other, _ in runner.under_way + ended):
            (runner.under_way if cache.start(point) else ended).append((point, purpose))
    # A black box names its modes with its first answer, and nothing can be fitted before that.
    while runner.under_way and (enough is None or len(ended) < enough or not runner.mode_names):
        flags = cache.have_ended([point for point, _ in runner.under_way])
        pairs = list(zip(runner.under_way, flags, strict=True))
        ended += [run for run, has_ended in pairs if has_ended]
        runner.under_way = [run for run, has_ended in pairs if not has_ended]
    points, purposes = zip(*ended, strict=True)
    return np.array(points), np.array(purposes)
