"""The sizes past which the library refuses, before memory or patience runs out."""

from typing import NamedTuple

from bqfpf.core.errors import InputError


class Limit(NamedTuple):
    most: int
    what: str
    remedy: str

    def check(self, count: float, whose: str = "") -> None:
        if count > self.most:
            raise InputError(
                f"{whose and f'{whose}: '}{count:,.0f} {self.what} are more than the limit of "
                f"{self.most:,}. {self.remedy}"
            )


INPUTS = Limit(5000, "random inputs", "Reduce a random field to its leading terms.")
PARAMETERS = Limit(200, "interval parameters", "Fix those that matter least, or share them.")
GP_INPUTS = Limit(5200, "inputs to a surrogate", "Fix those that matter least, or sample g itself.")
GP_POINTS = Limit(2000, "runs for one surrogate", "Lower it, or use a method that samples g.")
OUTPUTS = Limit(50_000, "outputs of g to a surrogate", "Return those that may fail.")
SAMPLES = Limit(100_000_000, "samples", "For a small probability, use SubsetSimulation.")
NUMBERS = Limit(500_000_000, "numbers (samples × inputs) in memory", "Use fewer samples.")
MEASUREMENTS = Limit(20_000, "measurements", "So many fix the distribution: give it precisely.")
STUDY_BYTES = Limit(1_000_000, "bytes", "Keep measurements in a CSV file of their own.")
TABLE_BYTES = Limit(100_000_000, "bytes", "Keep only the rows and columns that are needed.")
TEMPLATE_BYTES = Limit(200_000_000, "bytes", "Move the fixed part to a file under `files`.")
OUTPUT_BYTES = Limit(500_000_000, "bytes", "Have the solver write the response to a small file.")
RESULT_BYTES = Limit(4_000_000_000, "bytes", "Use fewer samples.")
