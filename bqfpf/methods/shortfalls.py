"""Why a result falls short, in words that name the remedy."""

from bqfpf.estimators.estimate import Assessment
from bqfpf.learning.learner import State

UNTESTED = "the surrogate has not yet predicted fresh runs as well as it claims"


def too_few_failures(constant: Assessment, setting: str | None) -> str:
    """Empty if the samples resolve the probability."""
    estimate = constant.estimate("probability")
    if estimate.value > 0.5 or constant.effective >= 10:
        return ""
    limit = f"below {estimate.interval()[1]:.2g} at 95% confidence"
    if constant.effective < 0.5:
        remedy = f"To see further, raise {setting}." if setting else "Check that g can reach zero."
        return f"No failure was found. The probability is {limit}. {remedy}"
    return (
        f"Only about {constant.effective:.0f} of the samples failed, too few to say more than "
        f"that the probability is {limit}. Raise {setting}."
    )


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
