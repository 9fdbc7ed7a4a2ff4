"""Why a result falls short, in words that name the remedy."""

import math

from bqfpf.learning.learner import State
from bqfpf.learning.surrogate import Surrogate

UNTESTED = "the surrogate has not yet predicted fresh runs as well as it claims"
STOPPED = "The callback stopped the learning: let it go on"


def detection_in_words(detection: float) -> str:
    return (
        "If g had a further flat failure region, likely enough to matter, these runs would have "
        f"shown it with a chance of {math.floor(100 * detection)}%. They do not exclude a narrow "
        "band or an island of failure."
    )


def unanswered_in_words(count: int, on_error: str) -> str:
    fate = "skipped" if on_error == "skip" else f"counted as {on_error}"
    return f"{count} runs gave no answer and were {fate}."


def doubt_of(surrogate: Surrogate, detection: float, wanted: float) -> str:
    """Empty if the runs have looked enough for unseen failure, and followed all that they saw."""
    if surrogate.has_unexplained_failure:
        return "a failure that the surrogate had not predicted has not been followed to its end"
    if detection >= wanted:
        return ""
    return (
        "a hidden failure region would have shown with a chance of only "
        f"{math.floor(100 * detection)}%, and not the {wanted:.0%} asked for"
    )


def out_of_calls(calls: int, measure: str, state: State) -> str:
    """Empty if the learner converged."""
    proposal = state.proposal
    if state.converged or proposal is None:
        return ""
    if state.is_stopped:
        reached = f"{measure} is {proposal.measure:.3g}, and the target is {proposal.target:g}"
        return f"After {calls} calls {UNTESTED if proposal.settled else reached}. {STOPPED}."
    if proposal.settled:
        return f"After {calls} calls {UNTESTED}. Raise max_calls, or use 'auto' if g is rough."
    return (
        f"All {calls} calls were spent before {measure} settled: it is {proposal.measure:.3g}, and "
        f"the target is {proposal.target:g}. Raise max_calls."
    )
