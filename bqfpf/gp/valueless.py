"""A response that gives no value in some region, for a reason other than its margin.

A solver may diverge, or return a sentinel, where the margin is far from zero. One GP would have
to turn sharply to reach those runs. Instead a switch learns the region from signs, and the GP of
the values ignores it. Where the sentinel merely stands for a negative margin, one GP does better.
"""

import numpy as np

from bqfpf.gp.observations import signs
from bqfpf.gp.pieces import PIECE_COST, Pieces, least_runs
from bqfpf.gp.selection import search, tune
from bqfpf.gp.training import Model, TrainingSet


def behind_switches(
    runs: TrainingSet, whole: Model, known: Pieces | None, thorough: bool, certain: bool
) -> Pieces | None:
    """None if one GP of all the runs does better, unless the user has made a switch `certain`."""
    to_beat = -np.inf if certain else whole.evidence
    located, failed = runs.observations.located, runs.observations.failed
    if located.all() or located.sum() < least_runs(runs):
        return None
    if known and not thorough:
        expert = tune(runs.rows(located), known.experts)[0]
    else:
        expert = search(runs.rows(located), known.experts if known else [whole], rounds=1)[0]
    if expert.evidence - PIECE_COST < to_beat:
        return None
    # A switch is at most zero where it lets failure happen: outside a safe region, inside another.
    safe, failing = ~located & ~failed, ~located & failed
    sides = [side for side, region in ((~safe, safe), (failing, failing)) if region.any()]
    previous = known.switches if known and len(known.switches) == len(sides) else ()
    switches = []
    for index, side in enumerate(sides):
        fit = search if thorough or not previous else tune
        switch_runs = runs.of_signs(signs(side))
        switches.append(fit(switch_runs, previous[index : index + 1])[0])
    evidence = expert.evidence + sum(switch.evidence for switch in switches) - PIECE_COST
    if evidence < to_beat:
        return None
    models = expert, *switches
    cut_sets = [(0, 1) if safe.any() else (0,)]
    if failing.any():
        cut_sets.append((len(sides),))
    components = tuple(model.component for model in models)
    labels = np.where(located, 0, -1)
    return Pieces(labels, (expert,), tuple(switches), components, tuple(cut_sets), evidence)
