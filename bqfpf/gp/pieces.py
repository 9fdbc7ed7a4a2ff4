"""A response with kinks or jumps, as a system of smooth pieces.

A continuous response that is smooth piece by piece is a minimum of maxima of its pieces
(Ovchinnikov, 2002), so it fails as a system with cut sets does. Each run gives the value of one
piece, and bounds on others. Where the response jumps, a piece counts only on its own side of a
switch, which a further GP learns from signs: the cut set is the piece and its switch.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import log_ndtr

from bqfpf.core.batching import pad
from bqfpf.core.randomness import seeded
from bqfpf.core.threads import in_parallel, one_blas_thread
from bqfpf.gp.component import Component
from bqfpf.gp.observations import Observations, signs
from bqfpf.gp.partition import MOST_PIECES, partition
from bqfpf.gp.predictive import standardised
from bqfpf.gp.selection import HELD, POOR_FIT, WARM, search, tune
from bqfpf.gp.training import Model, TrainingSet

PIECE_COST = 5.0  # log evidence, for the hyperparameters of a further piece
_LEAST_GAIN = 0.3  # log likelihood for each run, below which groups are not worth a full fit
_REFUTED = 3.0  # standard deviations by which a run must contradict a cut set
CutSets = tuple[tuple[int, ...], ...]


class Pieces(NamedTuple):
    labels: np.ndarray  # each run's piece, or -1 for one with no value
    experts: tuple[Model, ...]  # of each piece's own runs
    switches: tuple[Model, ...]  # none if the response is continuous
    components: tuple[Component, ...]
    cut_sets: CutSets
    evidence: float


def least_runs(runs: TrainingSet) -> int:
    """With fewer, a piece would fit its runs whatever they were."""
    return runs.inputs.dimension + 3


def find_pieces(runs: TrainingSet, whole: Model, known: Pieces | None) -> Pieces | None:
    """The best partition that a search finds. None if one smooth GP does better."""
    valued, size = runs.observations.valued, len(whole.component.gp.data.x)
    present = len(known.experts) if known else 2
    most = min(valued.sum() // least_runs(runs), MOST_PIECES)
    counts = range(max(present - 1, 2), min(max(present + 1, 4), most) + 1)
    responses = pad(np.where(valued, runs.observations.low, 0.0), size, 0.0)
    start = pad(known.labels.clip(0), size, 0) if known else np.zeros(size, int)

    def sorted_into(count: int) -> tuple[np.ndarray, float]:
        arguments = pad(valued, size, False), count, start, seeded(len(valued))
        with one_blas_thread():
            labels, score = jax.device_get(partition(whole.component, responses, *arguments))
        return np.where(valued, labels[: len(valued)], -1), score

    (_, score_as_one), *partitions = in_parallel(sorted_into, [1, *counts])
    found, least_score = [], score_as_one + _LEAST_GAIN * valued.sum()
    for labels, score in partitions:
        names, sizes = np.unique(labels[valued], return_counts=True)
        stands = len(names) > 1 and sizes.min() >= least_runs(runs)
        if score > least_score and stands and not _has_piece_of_one_state(runs, labels):
            labels[valued] = np.searchsorted(names, labels[valued])
            found.append((score - PIECE_COST * len(names), labels))
    if not found:
        return None
    labels = max(found, key=lambda pair: pair[0])[1]
    if known and len(known.labels) == len(labels) and _alike(labels, known.labels):
        return known
    return _assembled(runs, labels, _searched_experts(runs, labels, ()), (), whole.evidence, True)


def _has_piece_of_one_state(runs: TrainingSet, labels: np.ndarray) -> bool:
    """Whether a piece differs from one state of a discrete input by too few runs to tell.

    One GP tells states apart by itself. Such a piece has no value in any other state, and runs
    there only bound it, so its doubt would take hundreds of them to dispel. A value at which many
    runs were made, as at the end of an interval, is such a state too.
    """
    valued = labels >= 0
    in_piece = labels[valued] == np.unique(labels[valued])[:, None]
    for column in np.flatnonzero(runs.inputs.varies):
        states = runs.points[valued, column]
        values, counts = np.unique(states, return_counts=True)
        is_state = runs.inputs.discrete[column] | (2 * counts >= least_runs(runs))
        in_state = states == values[is_state, None]
        differences = (in_piece[:, None] != in_state).sum(axis=2)
        if differences.min(initial=len(states)) < least_runs(runs):
            return True
    return False


def _alike(labels: np.ndarray, others: np.ndarray) -> bool:
    pairs = np.unique(np.column_stack([labels, others]), axis=0)
    return len(pairs) == len(np.unique(labels)) == len(np.unique(others))


def extended(runs: TrainingSet, pieces: Pieces, whole: Model, thorough: bool) -> Pieces | None:
    """With each new run in the piece that predicted it best. None if one GP now does better."""
    valued, known = runs.observations.valued, len(pieces.labels)
    smooth = pieces.components[: len(pieces.experts)]
    densities = standardised(smooth, runs.points, runs.observations.low)[0].log_densities
    labels = np.where(valued, densities.argmax(axis=0), -1)
    labels[:known] = np.where(valued[:known] & (pieces.labels >= 0), pieces.labels, labels[:known])
    if np.bincount(labels[valued], minlength=len(pieces.experts)).min() < least_runs(runs):
        return None
    experts = (_searched_experts if thorough else _tuned_experts)(runs, labels, pieces.experts)
    return _assembled(runs, labels, experts, pieces.switches, whole.evidence, thorough)


def _searched_experts(
    runs: TrainingSet, labels: np.ndarray, previous: tuple[Model, ...]
) -> tuple[Model, ...]:
    return tuple(
        search(runs.rows(labels == k), previous[k : k + 1], rounds=1)[0]
        for k in range(labels.max() + 1)
    )


def _tuned_experts(
    runs: TrainingSet, labels: np.ndarray, previous: tuple[Model, ...]
) -> tuple[Model, ...]:
    def tuned(k: int) -> Model:
        return tune(runs.rows(labels == k), [previous[k]])[0]

    return tuple(in_parallel(tuned, range(len(previous))))


def _assembled(
    runs: TrainingSet,
    labels: np.ndarray,
    experts: tuple[Model, ...],
    switches: tuple[Model, ...],
    to_beat: float,
    thorough: bool,
) -> Pieces | None:
    """As a continuous response or as one that jumps, whichever has the greater evidence."""
    # Explaining the labels can only cost evidence, and switches cost more than cut sets.
    ceiling = sum(expert.evidence for expert in experts) - PIECE_COST * (len(experts) - 1)
    best, all_valued = None, (labels >= 0).all()
    if ceiling > to_beat:
        found = _continuous(runs, labels, experts)
        if found.evidence > to_beat:
            best, to_beat = found, found.evidence
    # Switches are costly to search for, so that waits for a thorough round.
    if ceiling - 2 * PIECE_COST > to_beat and all_valued and (thorough or switches):
        found = _jumping(runs, labels, experts, switches, thorough)
        if found.evidence > to_beat:
            best = found
    return best


def _over_all_runs(runs: TrainingSet, expert: Model, bounds: Observations) -> Model:
    """The expert with these bounds as well, and tuned anew if they surprise it."""
    bounded = replace(runs, observations=bounds)
    held = bounded.fit(expert.choice, expert, *HELD)
    if held.evidence > expert.evidence - POOR_FIT:
        return held
    return max(held, bounded.fit(expert.choice, held, *WARM), key=lambda model: model.evidence)


def _continuous(runs: TrainingSet, labels: np.ndarray, experts: tuple[Model, ...]) -> Pieces:
    seen, count = runs.observations, len(experts)
    fitted = tuple(expert.component for expert in experts)
    own = labels == np.arange(count)[:, None]
    # Piece × run: the log chance that the piece is at least the run's low end, or at most its high.
    low_end, high_end = standardised(fitted, runs.points, *seen)
    above = np.where(own, 0.0, log_ndtr(-low_end.scores))
    below = np.where(own, 0.0, log_ndtr(high_end.scores))

    def implied(cut_sets: CutSets) -> tuple[float, np.ndarray, np.ndarray]:
        """The likeliest bounds under which these cut sets give every run, and their log chance."""
        members = np.array([np.isin(range(count), cut_set) for cut_set in cut_sets])
        raised = own.copy()  # every cut set has a member at least as high as the run
        highest = np.where(members[:, :, None], above + own, -np.inf).argmax(axis=1)
        raised[highest, np.arange(len(labels))] = True
        # One cut set, with the run's own piece in it, has none higher.
        eligible = (members @ own) | (labels < 0)
        lowered = members[np.where(eligible, members @ below, -np.inf).argmax(axis=0)].T | own
        chance = above[raised].sum() + below[lowered].sum()
        return (chance if eligible.any(axis=0).all() else -np.inf), raised, lowered

    cut_sets = max(_structures(above), key=lambda structure: implied(structure)[0])
    _, raised, lowered = implied(cut_sets)
    low, high = np.where(raised, seen.low, -np.inf), np.where(lowered, seen.high, np.inf)
    models = in_parallel(
        lambda k: _over_all_runs(runs, experts[k], Observations(low[k], high[k])), range(count)
    )
    evidence = sum(model.evidence for model in models) - PIECE_COST * (count - 1)
    components = tuple(model.component for model in models)
    return Pieces(labels, experts, (), components, cut_sets, evidence)


def _structures(above: np.ndarray) -> list[CutSets]:
    """Each k out of n, and the smallest sets whose maximum no run shows to be below g."""
    pieces = range(len(above))
    by_size = [tuple(combinations(pieces, size + 1)) for size in pieces]
    standing: list[tuple[int, ...]] = []
    for cut_set in (one for sets in by_size for one in sets):
        holds = above[list(cut_set)].max(axis=0).min() > log_ndtr(-_REFUTED)
        if holds and not any(set(smaller) <= set(cut_set) for smaller in standing):
            standing.append(cut_set)
    return [*by_size, tuple(standing)] if standing else by_size


def _jumping(
    runs: TrainingSet,
    labels: np.ndarray,
    experts: tuple[Model, ...],
    previous: tuple[Model, ...],
    thorough: bool,
) -> Pieces:
    count, switches = len(experts), []
    for k in range(count):
        own = labels == k
        sides, known = runs.of_signs(signs(own)), previous[k : k + 1]
        switches.append((search if thorough or not known else tune)(sides, known)[0])
    # Each boundary is learned from both of its sides, and must count once.
    evidence = sum(model.evidence for model in experts) + sum(s.evidence for s in switches) / 2
    components = tuple(model.component for model in (*experts, *switches))
    cut_sets = tuple((k, count + k) for k in range(count))
    evidence -= PIECE_COST * count
    return Pieces(labels, experts, tuple(switches), components, cut_sets, evidence)
