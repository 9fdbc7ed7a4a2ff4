"""What a method cannot serve among free p-boxes and discrete inputs, refused before any call."""

from bqfpf.core.errors import InputError
from bqfpf.estimators.statistic import Statistic
from bqfpf.methods.alapi import ALAPI
from bqfpf.methods.asi import ASI
from bqfpf.methods.nipi import NIPI
from bqfpf.methods.niss import NISS
from bqfpf.sampling.importance import ImportanceSampling
from bqfpf.sampling.lines import LineSampling
from bqfpf.simulators.system import System


def check_scope(method: object, system: System, statistic: object = None) -> None:
    """`method` may be a sampler, as `bq.estimate` takes one."""
    name, sampler = type(method).__name__, getattr(method, "sampler", method)
    if system.free and isinstance(statistic, Statistic) and statistic.order > 1:
        raise InputError(
            f"With the free p-boxes {system.free}, slicing bounds the mean of g and no other "
            "moment. For a raw one, return that power from g and ask for its mean."
        )
    if system.free and hasattr(method, "sample"):
        raise InputError(
            f"The free p-boxes {system.free} have bounds and no one probability. Use "
            "bq.failure_probability."
        )
    if system.free and isinstance(method, ALAPI | ASI | NIPI | NISS):
        raise InputError(
            f"{name} cannot serve this problem: {system.free} are free p-boxes, with no family "
            "whose parameters it could vary. Use 'auto'."
        )
    if not (discrete := system.inputs.discrete):
        return
    if isinstance(method, ALAPI | NIPI) or (isinstance(method, NISS) and method.active):
        raise InputError(
            f"{name} cannot serve this problem: {discrete} are discrete, and its kriging may "
            "never run a rare state. Use 'auto'."
        )
    if isinstance(sampler, ImportanceSampling | LineSampling):
        raise InputError(
            f"{type(sampler).__name__} cannot serve this problem: {discrete} are discrete, and no "
            "gradient leads to a design point in another state. Use 'auto' or SubsetSimulation."
        )
