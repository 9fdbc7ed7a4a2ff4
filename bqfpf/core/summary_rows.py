"""Rows of a table that hold a statistic of its measurements, and not one more of them."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

# A cell that marks a summary in any table, and in any column.
TOTAL = re.compile(
    r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|std|stdev)\W*"
)
# Words that name a statistic wherever they stand in a label, as in "Batch 1 mean".
_SURE = (
    r"mean|average|avg|median|variance|st(d|and(ard)?)?[. ]*(dev(iation)?|error)|std(?!\W*\d)"
    r"|c\.?o\.?v|coef(f|ficient)?\.? of var(iation)?|fractile|quantile|percentile|total|sum"
    r"|mittelwert|standardabweichung|variationskoeffizient|moyenne|[ée]cart[- ]type"
)
_WITHIN_LABEL = re.compile(rf"\b({_SURE})\b")
# Words that may also be part of a specimen's name, and so count only by themselves.
_WHOLE_LABEL = re.compile(
    r"(sample )?(min(imum)?|max(imum)?|range|count|standard|sd|cv|μ|σ|characteristic|media"
    r"|number of.*|no\.? of.*|size|anzahl)\.?( values?)?\W*([(\[].*)?"
)
_COUNT = re.compile(r"(n|no|num|number|nobs)\W*")
_SAME_STATISTIC = 0.02  # as a share of the standard deviation, for one that was rounded


def first_summary(labels: Sequence[str], values: Sequence[float], name: str) -> int | None:
    """Return the place of the first row that sums up the others, if there is one.

    Args:
        labels: what stands beside each value, such as a specimen's name.
        values: the numbers of one column.
        name: that column's name, which a label may repeat, as in "Max E".
    """
    own_name = re.compile(rf"(\bof )?(?<!\w){re.escape(name.casefold())}(?!\w)")
    # A word in several rows is a category, or somebody's name.
    lone = {label for label, count in Counter(labels).items() if count == 1}
    plain = [label.casefold().replace("_", " ") for label in labels]
    # Where every row is a mean, as of one year, the means are the measurements.
    are_all_statistics = all(map(_WITHIN_LABEL.search, plain))
    are_numbered = True  # whether every row so far has a digit in its label, as specimens have
    for row, (label, value) in enumerate(zip(plain, values, strict=True)):
        if are_numbered and not any(map(str.isdigit, label)):
            are_numbered = False
            if _sums_up(value, values[:row]):
                return row
        if labels[row] not in lone:
            continue
        rest = own_name.sub("", label).strip(" ,:()")
        is_count = _COUNT.fullmatch(rest or label) and value in (row, len(values) - row - 1)
        is_named = _WITHIN_LABEL.search(label) and not are_all_statistics
        if is_count or is_named or _WHOLE_LABEL.fullmatch(label) or _WHOLE_LABEL.fullmatch(rest):
            return row
    return None


def _sums_up(value: float, above: Sequence[float]) -> bool:
    """Tell whether a value is the mean, sum or spread of those above it, whatever its label."""
    if len(above) < 3:
        return False
    mean, stds = np.mean(above), np.array([np.std(above), np.std(above, ddof=1)])
    is_mean = abs(value - mean) <= _SAME_STATISTIC * stds[1]
    covs = stds / abs(mean) if mean else stds
    others = np.isclose(value, [sum(above), *stds, *covs, *(100 * covs)], _SAME_STATISTIC, 0)
    return bool(is_mean or others.any())
