"""Both bounds along a sweep: estimated at stations, which are halved until a cubic joins them."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ndtr, ndtri

from bqfpf.analysis.bounds import Extreme
from bqfpf.analysis.curve import Stations, latent_of
from bqfpf.analysis.findings import Findings, swept
from bqfpf.auto.bound_search import BoundSearch
from bqfpf.estimators.estimate import Constant
from bqfpf.learning.detection import NEGLIGIBLE

_FIRST, _MOST = 17, 65  # stations
_FINEST = 1 / 1024  # of the range: a step that is halved no more
_NOISE = 3.0  # standard errors of a station, by which cubics may differ through sampling alone
_LEAST_SPAN = 0.01  # of the curve's highest value: the floor lies at least so far below it
_FOR_THE_CENTRE = 0.3  # of the calls, where those are limited
_SKETCHED = 49


def floor_under(floor: float, highest: float) -> float:
    return max(min(floor, _LEAST_SPAN * highest), NEGLIGIBLE)


def findings_along(search: BoundSearch, floor: float = 0.0) -> Findings:
    """What the search finds, with the curve if the problem has a sweep."""
    if not (name := search.system.inputs.sweep):
        return search.findings()
    search.floor = floor and floor_under(floor, 1.0)
    with search.runner.allowed(_FOR_THE_CENTRE):
        findings = search.findings()
    if isinstance(findings.estimator, Constant):
        return replace(findings, stations=swept(findings)._replace(floor=search.floor))
    if floor:
        search.floor = floor_under(floor, max(found.value for found in search.found))
    pairs: dict[float, list[Extreme]] = {}

    def add(units: np.ndarray) -> Stations:
        for done, unit in enumerate(units.tolist()):
            search.move(unit)
            with search.runner.allowed(1 / (len(units) - done + 1)):
                pairs[unit] = search.settled()
        order = sorted(pairs)
        at = search.box.designs.at(np.array(order))
        found = Stations.of(name, search.scale, at, [pairs[unit] for unit in order])
        return found._replace(floor=search.floor, is_sweep=True)

    stations = add(np.linspace(0, 1, _FIRST))
    while True:
        units, misses = np.array(sorted(pairs)), _misses(stations, search)
        excess = misses.max(axis=0) * (np.diff(units) > _FINEST)
        steps = np.argsort(-excess)[: min(np.count_nonzero(excess), _MOST - len(units))]
        if not len(steps):
            break
        stations = add((units[steps] + units[steps + 1]) / 2)
    # What halving has not resolved, as at a jump, is an error at both ends of its step.
    at_ends = np.maximum(np.pad(misses, ((0, 0), (1, 0))), np.pad(misses, ((0, 0), (0, 1))))
    lower, upper = (
        side._replace(sampling=np.hypot(side.sampling, miss))
        for side, miss in zip((stations.lower, stations.upper), at_ends, strict=True)
    )
    stations = stations._replace(lower=lower, upper=upper)
    return replace(findings, estimator=search.sketch(), stations=stations, history=())


def _misses(stations: Stations, search: BoundSearch) -> np.ndarray:
    """Side × step: how far the curve's middle lies from other cubics, where that is too far.

    Those pass through the step's ends and two more stations, on either side. Where the function is
    smooth they all agree, and beside a kink they do not.
    """
    at, is_probability = stations.at, stations.scale == "probability"
    middles = (at[1:] + at[:-1]) / 2
    curve, found = stations.curve(middles), np.zeros((2, len(middles)))
    pairs = zip((stations.lower, stations.upper), (curve.lower, curve.upper), strict=True)
    for side, (known, guess) in enumerate(pairs):
        latent = latent_of(known.value, stations.scale)
        for step, middle in enumerate(middles):
            firsts = np.clip([step - 2, step], 0, len(at) - 4)
            others = [Polynomial.fit(at[i : i + 4], latent[i : i + 4], 3)(middle) for i in firsts]
            miss = abs(
                (ndtr(others) if is_probability else np.array(others)) - guess.value[step]
            ).max()
            scale = search.error_scale(guess.value[step])
            noise = known.sampling[step : step + 2] / list(
                map(search.error_scale, known.value[step : step + 2])
            )
            found[side, step] = miss * (miss > scale * (search.rtol / 2 + _NOISE * noise.max()))
    return found


def sketched_along(search: BoundSearch, count: int, floor: float = 0.0) -> list[np.ndarray]:
    """θ at so many places of each bound, from the surface alone.

    For a probability, which has a floor, they are even in its index, from the floor to one half.
    """
    search.sketch(0.5)
    pairs = [search.move(unit) for unit in np.linspace(0, 1, _SKETCHED if floor else count)]
    search.move(0.5)
    thetas: dict[bytes, np.ndarray] = {}
    for side in zip(*pairs, strict=True):
        chosen = np.arange(count)
        if floor:
            values = np.array([found.value for _, found in side]).clip(1e-300, 1 - 1e-16)
            low, high = np.clip([values.min(), values.max()], floor_under(floor, values.max()), 0.5)
            wanted = np.linspace(ndtri(low), ndtri(high), count)
            chosen = abs(ndtri(values) - wanted[:, None]).argmin(axis=1)
        thetas |= {side[index].theta.tobytes(): side[index].theta for index in chosen}
    return list(thetas.values())
