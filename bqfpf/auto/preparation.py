"""The programs that Auto is sure to need for a probability, known before the first call of g."""

from functools import partial

from jax import Array

from bqfpf.analysis.bounds import prepare_search
from bqfpf.core.ahead import ahead
from bqfpf.estimators.believed import MANY_INPUTS
from bqfpf.estimators.programs import assess, prepare_tabulation
from bqfpf.estimators.surface import prepare_surface
from bqfpf.estimators.surrogate_error import prepare_surrogate_error
from bqfpf.inputs.box import Box
from bqfpf.learning.targets import prepare_appraisal, prepare_ranking
from bqfpf.sampling.mixture import prepare_mixture
from bqfpf.sampling.regions import prepare_pilot
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System


def prepare_for_sampling(system: System, key: Array) -> None:
    """Of g itself. Whether it will need a surface, or a search at one θ, is not yet known."""
    if system.inputs.dimension > MANY_INPUTS:  # even one block of samples would take long
        return
    _prepare_regions(Space.whole(system).dimension, key)
    ahead(partial(prepare_mixture, system.inputs.dimension), "mixture", system.inputs.dimension)


def prepare_for_learning(system: System, batch: int, key: Array) -> None:
    """In the order in which they are needed, but for the slowest, which starts first."""
    box, inputs = system.box, system.inputs.dimension
    if box.free.any():
        ahead(partial(_prepare_bounds, box), "bounds", box.size, int(box.free.sum()))
    if inputs > MANY_INPUTS:  # the regions are sought in a subspace, whose size the runs will show
        return
    _prepare_regions(Space.whole(system).dimension, key)
    ahead(prepare_appraisal, "appraisal")
    ahead(partial(prepare_ranking, batch), "ranking", batch)
    _prepare_regions(inputs, key)
    ahead(prepare_surrogate_error, "surrogate error")


def _prepare_regions(dimension: int, key: Array) -> None:
    ahead(partial(prepare_pilot, dimension, key), "pilot", dimension)
    ahead(partial(prepare_mixture, dimension), "mixture", dimension)


def _prepare_bounds(box: Box) -> None:
    surface = prepare_surface(box, "probability")
    prepare_search(surface, box, "probability")
    prepare_tabulation(surface, box.size)
    assess.prepare(surface, box.centre)
