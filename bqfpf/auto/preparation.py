"""The programs that a surrogate route is sure to need, which are known before its first run."""

from functools import partial

from jax import Array

from bqfpf.analysis.bounds import prepare_search
from bqfpf.core.ahead import ahead
from bqfpf.estimators.believed import MANY_INPUTS
from bqfpf.estimators.programs import assess, prepare_tabulation
from bqfpf.estimators.surface import prepare_surface
from bqfpf.inputs.box import Box
from bqfpf.learning.targets import prepare_appraisal
from bqfpf.sampling.regions import prepare_regions
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System


def prepare_for_probability(system: System, key: Array) -> None:
    """In the order in which they are needed, but for the slowest, which starts first."""
    box, inputs = system.box, system.inputs.dimension
    if box.free.any():
        ahead(partial(_prepare_bounds, box), "bounds", box.size, int(box.free.sum()))
    # Among many inputs the regions are sought in a subspace, whose size the runs will show.
    for dimension in (Space.whole(system).dimension, inputs) if inputs <= MANY_INPUTS else ():
        ahead(partial(prepare_regions, dimension, key), "regions", dimension)
        ahead(prepare_appraisal, "appraisal")


def _prepare_bounds(box: Box) -> None:
    surface = prepare_surface(box, "probability")
    prepare_search(surface, box, "probability")
    prepare_tabulation(surface, box.size)
    assess.prepare(surface, box.centre)
