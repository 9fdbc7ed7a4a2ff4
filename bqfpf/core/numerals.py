"""The one reader of numbers in text: it takes a whole token, or none.

A table's cell has known ends, so it may use a decimal comma and set off thousands. In a solver's
running text the same marks also part one number from the next, so there they leave a doubt.
"""

import math
import re

_NUMBER = re.compile(
    r"""
    (?P<mantissa> [-+−]? (?: \d*(?P<point>\.)\d+ | \d+(?P<last_point>\.)? ) )
    (?: [eEdDqQ] (?P<exponent> [-+−]?\d+ )
      # Old Fortran prints a blank for the plus sign: 0.125E 04.
      | [ED][ ] (?P<after_blank> \d\d ) (?![\d.])
      # Fortran drops the letter to make room, and so does Nastran: 1.0-103, 1.2345+03.
      | (?(point)|(?(last_point)|(?!))) (?P<no_letter> [-+]\d{2,3} ) (?![\d.])
    )?
    """,
    re.VERBOSE,
)
# What shows that the digits before it are only the beginning of a token.
_GOES_ON = re.compile(
    r"""
      [._'’^]\d                                   # 1.234.567, 1'234, 10^3
    | \#[A-Z]                                     # Microsoft's 1.#QNAN0 and 1.#INF
    | [eED](?![^\W\d]) | d[-+]                    # an exponent that was cut off
    | [-+]\d+(?![\d.])                            # 1.5-3, but not the two fields of 1.0-2.0
    | (?:[-+][\d.]+(?:[eE][-+]?\d+)?)?[ij]\b      # a complex number
    | \*[-+^]?\.?\d | \*\*\d                      # Fortran's 3*0.4, which is 0.4 three times
    | [ ]?[*x×·][ ]?10(?:\^|\*\*|[⁻⁰¹²³⁴-⁹])      # 1.5 x 10^3
    | (?<=0)x[\da-fA-F]                           # 0x1.8p3
    """,
    re.VERBOSE,
)
# The same, for tokens that are known by their first digits.
_LONGER = re.compile(
    r"""[-+−]? (?:
      \d+ , \d+ (?!\d|[.,]\d)                                      # 1,5 but not the list 1,2.5
    | [1-9]\d{0,2} (?: \.\d{3},\d+(?![\d.])                        # 1.234,56
                     | [, \xa0\u2009\u202f]\d{3}(?!\d) )            # 1,234.56
    )""",
    re.VERBOSE,
)
# More often two numbers than one, as in 3/10 and 12:30.
_PERHAPS_LONGER = re.compile(r"[-+−]?\d+(?=[/:]\d)")
# Places that lie within a token, whatever comes before it on the line.
_WITHIN = re.compile(
    r"""
      (?<=\d)[\d.] | (?<=[\d\s=:+−-]\.)\d
    | (?<=[\d.][eE])[-+]?\d+(?![\d.]) | (?<=[\d.][eEdD][-+])\d+(?![\d.])
    | (?<=[\d.][ED][ ])\d\d(?![\d.]) | (?<=\d\*)[-+]?[\d.] | (?<=\d['’])\d{3}
    """,
    re.VERBOSE,
)
_AFTER_COMMA = re.compile(r"(?<=\d,)(?:\d{3}(?!\d)|\d+(?![\d.]))")
_SIGN_BEFORE = re.compile(r"(?<=[-+−])(?<![^\W\d].|[-+].)[\d.]")  # no hyphen, and no rule of dashes
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[, '’]\d{3})+(?!\d)"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[. '’]\d{3})+(?!\d)"),
}
_NO_GROUP_MARKS = str.maketrans("", "", "., '’")
_TYPOGRAPHY = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: None}
_FORCED_TEXT = re.compile(r"""'(.*)|="(.*)\"""")
_CENSORED = re.compile(r"(?:(?P<above>>=?|≥)|<=?|≤)\s*")


def tidied(cell: str) -> str:
    """Remove typographic signs and spaces, and the marks that force a cell to be text."""
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    if forced := _FORCED_TEXT.fullmatch(cell):
        cell = forced[1] or forced[2] or ""
    return cell.strip()


def read_number(cell: str, decimal: str = ".") -> float | None:
    """Return the finite number that is the whole of a tidied cell, or None if there is none."""
    if grouped := _GROUPED[decimal].match(cell):
        cell = grouped[0].translate(_NO_GROUP_MARKS) + cell[grouped.end() :]
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    number = _NUMBER.fullmatch(cell)
    # In a cell, 1.5-20 is more likely a range than Fortran's exponent.
    return _value(number) if number and not number["no_letter"] else None


def split_censoring(cell: str) -> tuple[str | None, str]:
    """Split ">1e6" into "above" and "1e6", and "<0.5" into "below" and "0.5"."""
    sign = _CENSORED.match(cell)
    if sign is None:
        return None, cell
    return "above" if sign["above"] else "below", cell[sign.end() :]


def number_at(text: str, start: int, separators: str = "") -> tuple[float, int] | None:
    """Return the finite number that begins here in running text, and where it ends.

    Args:
        text: what a solver wrote.
        start: the place of the token's first character.
        separators: characters that are known to end a number in this text.
    """
    number = _NUMBER.match(text, start)
    if number is None:
        return None
    end = number.end()
    is_separated = end == len(text) or text[end] in separators
    if not is_separated and (_GOES_ON.match(text, end) or _LONGER.match(text, start)):
        return None
    value = _value(number)
    return None if value is None else (value, end)


def may_go_on(text: str, start: int, separators: str = "") -> bool:
    """Tell whether the number that begins here and the next could also be meant as one."""
    first = _PERHAPS_LONGER.match(text, start)
    return first is not None and text[first.end()] not in separators


def token_start(text: str, place: int, separators: str = "") -> int | None:
    """Return where the number found at this place begins, which may be at a sign before it.

    There is none if the place lies among the digits of a longer token.
    """
    if _WITHIN.match(text, place) or ("," not in separators and _AFTER_COMMA.match(text, place)):
        return None
    if _SIGN_BEFORE.match(text, place) and text[place - 1] not in separators:
        return place - 1
    return place


def _value(number: re.Match[str]) -> float | None:
    exponent = number["exponent"] or number["after_blank"] or number["no_letter"] or "0"
    value = float(f"{number['mantissa']}e{exponent}".replace("−", "-"))
    return value if math.isfinite(value) else None
