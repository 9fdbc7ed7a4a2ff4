"""Why a result falls short, in words that name the remedy."""

from bqfpf.estimators.estimate import Assessment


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


def out_of_calls(max_calls: int, measure: str, reached: float, target: float) -> str:
    return (
        f"All {max_calls} calls were spent before {measure} settled: it is {reached:.3g}, and the "
        f"target is {target:g}. Raise max_calls."
    )
