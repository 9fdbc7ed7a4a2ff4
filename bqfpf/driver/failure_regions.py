"""The failure regions of a finished analysis at one θ, with no run of a solver."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from bqfpf.analysis.design_point import Region
from bqfpf.analysis.trail import KnownPoints
from bqfpf.core.limit_state import with_stand_ins
from bqfpf.core.randomness import seeded
from bqfpf.core.runs import Runs
from bqfpf.core.system_rule import system_margin
from bqfpf.driver.derived import SurrogateMean
from bqfpf.driver.learning import MOST_LEARNED, robust_surrogate
from bqfpf.driver.linearising import tangent_near
from bqfpf.driver.response import Response
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import SystemGP
from bqfpf.gp.training import interpolating
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.surrogate import MOST_MODES, Surrogate
from bqfpf.sampling.design_points import drawn_in, explained
from bqfpf.sampling.designs import generator, split, spread_out
from bqfpf.sampling.refinement import nearest_by_signs
from bqfpf.sampling.regions import find_regions
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_SAMPLES = 16384  # each share then errs by about 1%
_MOST_REGIONS = 24
_MOST_REPEATS = 4  # searches that end at a known point, as they do in a region that wraps around
_LEAST_SHARE = 1e-3
_SAME_REGION = 0.5  # standard deviations between design points
_ACROSS = 0.05  # standard deviations, for a slope
_MOST_COMPARED = 20_000
_JUST_BEYOND = 1.02  # times the design point: there the modes that meet at it have failed
_NEAR_RUNS, _OTHER_RUNS = 100, 40  # for a surrogate of a black box that was sampled


def from_known(known: KnownPoints, names: tuple[str, ...]) -> list[Region]:
    """The shares are of first order, as the probability was."""
    masses = ndtr(-known.indices) + 1e-300
    modes: list[tuple[str, ...]] = [(names[i],) for i in known.modes] or [()] * len(masses)
    parts = zip(known.indices.tolist(), known.directions, masses / masses.sum(), modes, strict=True)
    return _ranked([Region(i * a, i, a, float(share), mode) for i, a, share, mode in parts])


def _ranked(regions: list[Region]) -> list[Region]:
    regions = sorted(regions, key=lambda region: -region.share)
    return regions[:1] + [region for region in regions[1:] if region.share >= _LEAST_SHARE]


def selected(runs: Runs, margins: np.ndarray) -> Runs:
    """Those that a surrogate of the limit state has most use for, in their own order."""
    if len(margins) <= _NEAR_RUNS + _OTHER_RUNS:
        return runs
    spread = runs.points.std(axis=0)
    standard = runs.points / np.where(spread > 0, spread, 1.0)
    # Runs for a finite difference all but coincide, so the nearest are thinned too.
    near = np.argsort(np.abs(margins))[: 4 * _NEAR_RUNS]
    others = spread_out(standard[:_MOST_COMPARED], _OTHER_RUNS)
    rows = np.union1d(near[spread_out(standard[near], _NEAR_RUNS)], others)
    return Runs(runs.points[rows], runs.responses[rows], complete=False)


def kept_runs(runner: Runner) -> Runs | None:
    """Of a black box: all its calls, or of very many a selection."""
    calls = runner.cache.finished if runner.cache else []
    if not calls:
        return None
    points, responses = (np.concatenate(part) for part in zip(*(c[:2] for c in calls), strict=True))
    runs = Runs(points, with_stand_ins(responses, runner.system.on_error))
    if len(points) <= MOST_LEARNED:
        return runs
    return selected(runs, system_margin(runs.responses, runner.system.rule(runner.mode_names)))


def model_for_kept_runs(runner: Runner) -> ResponseModel:
    """The default one, unfitted. No run can be added, so it follows no failure."""
    space = Space.whole(runner.system)
    typical = space.samples(np.random.default_rng(0).standard_normal((2048, space.dimension)))
    return replace(robust_surrogate(runner, np.asarray(typical.points)).unfitted, follows=False)


def fitted_to(runner: Runner, runs: Runs, names: tuple[str, ...], smooth: bool) -> SystemGP:
    """For a method that kept no surrogate. Its runs may hold the system's margin alone.

    `smooth` takes each for an exact value. Finite differences repeat a response wherever an input
    has no bearing on it, which would otherwise be read as a plateau.
    """
    rule = runner.system.rule(names) if runs.responses.shape[1] > 1 else None
    runs = selected(runs, system_margin(runs.responses, rule))
    unfitted = model_for_kept_runs(runner)
    if smooth:
        unfitted = ResponseModel(unfitted.inputs, interpolating("fitted"))
        runs = runs.rows(np.isfinite(runs.responses).all(axis=1))
    by_mode = len(names) <= MOST_MODES
    return Surrogate(unfitted, by_mode, rule=rule).told(runs).system


def failure_regions(
    runner: Runner, space: Space, gp: SystemGP | None, names: tuple[str, ...]
) -> list[Region]:
    """Of the surrogate, or with none of a traced g itself. The largest comes first."""
    followed = Response(runner, space, gp, quiet=True)
    response = followed if gp is None else SurrogateMean(runner, space, gp)
    search_key, sample_key = split(seeded(0), 2)
    origin, random = np.zeros(space.dimension), generator(sample_key)
    with runner.lenient():
        if response(origin[None])[0] <= 0:
            tangent = tangent_near(response, origin)
            found = Region(tangent.point, float(tangent.index), tangent.direction, 1.0)
            return [_with_error(response, found)] if tangent.is_design_point else []
        regions = find_regions(followed, search_key)
        sample = regions.pilot
        if not regions.by_subset:
            sample = regions.mixture.sample(response, random, _SAMPLES)
        failed = response(sample.w) <= 0
        failures, weights = np.asarray(sample.w)[failed], np.asarray(sample.weights)[failed]
        if not weights.any():
            return []
        weights /= weights.sum()
        points = _design_points(response, failures, weights, random)
    indices = np.linalg.norm(points, axis=1)
    directions = points / indices[:, None]
    if len(points) == _MOST_REGIONS:  # the rest belong to regions that were not searched
        weights = weights * explained(failures, points).any(axis=1)
    owners = (failures @ directions.T - indices).argmax(axis=1)
    shares = np.bincount(owners, weights, len(points)).tolist()
    modes = _failed_modes(response, _JUST_BEYOND * points, names)
    ranked = _ranked(list(map(Region, points, indices.tolist(), directions, shares, modes)))
    return [_with_error(response, region) for region in ranked]


def _with_error(response: Response, region: Region) -> Region:
    """The surrogate's standard deviation at the point, as a distance across its limit state."""
    if not isinstance(response.gp, SystemGP):
        return region
    w = region.point + _ACROSS * np.array([[0], [-1], [1]]) * region.direction
    posterior = posterior_at(response.gp, response.points(w))
    slope = abs(float(posterior.distance[2] - posterior.distance[1])) / (2 * _ACROSS)
    return replace(region, error=float(posterior.std[0] / max(slope, 1e-300)))


def _design_points(
    response: Response, failures: np.ndarray, weights: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Each failure that the points so far do not explain may start a search for another."""
    points, repeats = np.zeros((0, response.dimension)), 0
    start = failures[np.linalg.norm(failures, axis=1).argmin()]
    while len(points) < _MOST_REGIONS and repeats < _MOST_REPEATS:
        point = _nearest(response, start)
        if np.linalg.norm(points - point, axis=1).min(initial=np.inf) > _SAME_REGION:
            points = np.vstack([points, point])
        else:
            repeats += 1
        weights = weights * ~explained(failures, np.stack([point, start])).any(axis=1)
        if weights.sum() < _LEAST_SHARE:
            break
        start = failures[random.choice(len(weights), p=weights / weights.sum())]
    return points


def _nearest(response: Response, failure: np.ndarray) -> np.ndarray:
    edge = np.asarray(response.run(drawn_in, failure[None])[0][0])
    inputs = response.space.system.inputs
    if not inputs.discrete:
        tangent = tangent_near(response, edge)
        # A search that ends further out than it began has left for another region.
        if tangent.is_design_point and 0 < tangent.index <= np.linalg.norm(edge) + 1e-3:
            return np.asarray(tangent.point)
    axes = inputs.samples.flags(inputs.discrete)
    return np.asarray(nearest_by_signs(response, jnp.asarray(edge), axes, seeded(0)))


def _failed_modes(
    response: Response, w: np.ndarray, names: tuple[str, ...]
) -> list[tuple[str, ...]]:
    gp = response.gp
    if len(response.space.system.modes(names)) < 2 or (
        isinstance(gp, SystemGP) and len(gp.modes) != len(names)
    ):
        return [()] * len(w)
    points = response.space.samples(w).points
    margins = gp.each(points)[0].T if isinstance(gp, SystemGP) else response.runner.modes(points)
    modes = response.space.system.modes(names)
    failed = np.asarray(margins).reshape(len(w), len(modes), -1).min(axis=2) <= 0
    return [tuple(np.array(modes)[row].tolist()) for row in failed]
