"""Why a result falls short, in words that name the remedy."""

from bqfpf.learning.learner import State

UNTESTED = "the surrogate has not yet predicted fresh runs as well as it claims"


def out_of_calls(calls: int, measure: str, state: State) -> str:
    """Empty if the learner converged."""
    proposal = state.proposal
    if state.converged or proposal is None:
        return ""
    if proposal.settled:
        return f"After {calls} calls {UNTESTED}. Raise max_calls, or use 'auto' if g is rough."
    return (
        f"All {calls} calls were spent before {measure} settled: it is {proposal.measure:.3g}, and "
        f"the target is {proposal.target:g}. Raise max_calls."
    )
