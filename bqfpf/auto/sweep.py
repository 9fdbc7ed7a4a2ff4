"""Both bounds along a sweep: estimated at stations, which are halved until a cubic joins them."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bqfpf.analysis.bounds import Extreme
from bqfpf.analysis.curve import Stations
from bqfpf.analysis.findings import Findings, swept
from bqfpf.auto.bound_search import BoundSearch
from bqfpf.estimators.estimate import Constant
from bqfpf.learning.detection import NEGLIGIBLE

_FIRST = 9  # stations, between which the first halving puts as many again
_HALVINGS = 5  # after which a jump lies within a 256th of the range
_MOST = 65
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

    units, step = np.linspace(0, 1, _FIRST), 0.5 / (_FIRST - 1)
    stations, units = add(units), units[1:] - step
    for _ in range(_HALVINGS):
        expected = stations.curve(search.box.designs.at(units))
        stations, step = add(units), step / 2
        misses = np.zeros(len(units))
        for side, guess in enumerate((expected.lower, expected.upper)):
            found = [
                sorted(pairs[u], key=lambda e: float(e.found.value))[side].found for u in units
            ]
            # Halving leaves a cubic far less than half of its miss.
            allowed = [
                search.rtol * search.error_scale(f.value) / 2 + 3 * f.sampling for f in found
            ]
            misses = np.maximum(misses, abs(guess.value - [f.value for f in found]) / allowed)
        worst = np.argsort(-misses)[: min((misses > 1).sum(), (_MOST - len(pairs)) // 2)]
        if not len(units := np.concatenate([units[worst] - step, units[worst] + step])):
            break
    return replace(findings, estimator=search.sketch(), stations=stations, history=())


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
