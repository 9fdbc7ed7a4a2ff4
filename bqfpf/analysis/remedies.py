"""What to change when a result falls short, in the settings that its method has."""

import dataclasses
from typing import NamedTuple

from bqfpf.estimators.estimate import Assessment

LEAST_SAMPLES = 10  # effective ones; fewer leave an estimate open by more than a factor of two


class Remedies(NamedTuple):
    """For an error that is mostly from sampling, and for one that is mostly the surrogate's."""

    sampling: str = "run it again with more calls"
    surrogate: str = "run it again with more calls"

    @classmethod
    def of(cls, method: object) -> "Remedies":
        """Read off the method's own fields, so that none is named that it lacks."""
        if not dataclasses.is_dataclass(method):
            return cls()
        settings = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
        steps = [f"lower {name}" for name in ("tol", "rtol") if name in settings]
        steps += ["raise max_calls"] if "max_calls" in settings else []
        learning = " or ".join(steps) or cls().surrogate
        if settings.get("adaptive") is False:
            learning = "raise initial"
        sizes = {"pool": "pool", "samples": "samples", "sampler": "the sampler's samples"}
        if hasattr(settings.get("sampler"), "lines"):
            sizes["sampler"] = "the sampler's lines"
        size = next((words for name, words in sizes.items() if name in settings), None)
        return cls(f"raise {size}" if size else learning, learning)


def too_few_failures(constant: Assessment, setting: str | None) -> str:
    """Empty if the samples resolve the probability."""
    estimate = constant.estimate("probability")
    if estimate.value > 0.5 or constant.effective >= LEAST_SAMPLES:
        return ""
    limit = f"below {estimate.interval()[1]:.2g} at 95% confidence"
    if constant.effective < 0.5:
        remedy = f"To see further, raise {setting}." if setting else "Check that g can reach zero."
        return f"No failure was found. The probability is {limit}. {remedy}"
    return (
        f"Only about {constant.effective:.0f} of the samples failed, too few to say more than "
        f"that the probability is {limit}. Raise {setting}."
    )
