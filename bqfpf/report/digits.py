"""Numbers as an engineer writes them."""

import math

from scipy.special import ndtri

_LARGEST_PLAIN = 1e9  # a larger number has an exponent
_MOST_DIGITS = 12


def number(value: float, digits: int = 5) -> str:
    """To so many significant digits, but with every one before the point."""
    text = f"{value:.{digits}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < _LARGEST_PLAIN else text


def digits_for(low: float, high: float, least: int = 5) -> int:
    """Enough to show the width between two numbers to two digits."""
    width, size = abs(high - low), max(abs(low), abs(high))
    if not 0 < width < math.inf:
        return least
    return min(max(least, math.ceil(math.log10(size / width)) + 2), _MOST_DIGITS)


def interval(low: float, high: float) -> str:
    digits = digits_for(low, high)
    return f"[{number(low, digits)}, {number(high, digits)}]"


def probability(value: float) -> str:
    return f"{value:g}" if value in (0, 1) else f"{value:.2e}"


def index(value: float) -> str:
    """The reliability index of a probability."""
    return f"{-ndtri(value) + 0.0:.2f}"
