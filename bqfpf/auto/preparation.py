"""The programs that a surrogate route for a probability is sure to need, known before any run."""

from collections.abc import Callable
from functools import partial

from jax import Array

from bqfpf.analysis.bounds import prepare_search
from bqfpf.estimators.believed import MANY_INPUTS
from bqfpf.estimators.programs import assess, prepare_tabulation
from bqfpf.estimators.surface import prepare_surface
from bqfpf.inputs.box import Box
from bqfpf.learning.targets import prepare_appraisal
from bqfpf.sampling.regions import prepare_regions
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System


def preparations(system: System, key: Array) -> list[Callable[[], object]]:
    """In the order in which they are needed, but for the slowest, which starts first."""
    tasks: list[Callable[[], object]] = []
    if system.box.free.any():
        tasks.append(partial(_prepare_bounds, system.box))
    whole, at_a_place = Space.whole(system).dimension, system.inputs.dimension
    if at_a_place > MANY_INPUTS:  # the regions are sought in a subspace that the runs will show
        return [*tasks, prepare_appraisal]
    tasks += [partial(prepare_regions, whole, key), prepare_appraisal]
    if at_a_place < whole:
        tasks.append(partial(prepare_regions, at_a_place, key))
    return tasks


def _prepare_bounds(box: Box) -> None:
    surface = prepare_surface(box, "probability")
    prepare_search(surface, box, "probability")
    prepare_tabulation(surface, box.size)
    assess.prepare(surface, box.centre)
