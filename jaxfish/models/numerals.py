"""Numbers as people write them: per cent signs, decimal and thousands commas, raised points.

Each of these signs is also an operator, so the text could be parsed and would then mean something
else. This module finds the doubtful ones, so that they are refused with their cause.
"""

import re

# A whole number that does not continue a name, a decimal fraction or an exponent.
_WHOLE = r"(?<![\w.])(?<![\d.][eE][-+\u2212])[0-9]+"
_NUMBER = r"(?<![\w.])(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+\u2212]?[0-9]+)?"
_DOT = "[\u00b7\u22c5\u2022\u2219]"
_POWER = r"\s*(?:[\^\u02c6\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]|\*\*|\.\^)"

PLAIN_NUMBERS = "write numbers like 0.5 and 1000, with a decimal point and no separators"
_PER_CENT = "% is not read as per cent: write 0.9 for 90%, or mod(a, b) for a remainder"
_RAISED_POINT = "a dot between digits may be a decimal point or a product: write 0.5 or 2*3"

# In each pattern, the first group that matches marks the doubtful sign.
_DOUBTFUL = (
    # No operand follows, as in "90%*x" or "p% - 1". A remainder may be written "t % -1".
    (r"(%)(?!\s*[\w.(\[{]|\s+[-+\u2212]\S)", _PER_CENT),
    (r"\S(%)\s*[-+\u2212]", _PER_CENT),
    # It follows a number, as in "10% x" or "90 % -1", and is not spaced as in "7 % x" or "7%4".
    (rf"{_NUMBER}(?:(%)(?![0-9])|\s+(%)(?![0-9]|\s+[\w.(\[{{]))", _PER_CENT),
    # A dot before a decimal fraction or a power of ten is a product.
    (rf"{_WHOLE}({_DOT})(?![0-9]+\.|10{_POWER})[0-9]", _RAISED_POINT),
    (rf"(?<![\w.])0\s*({_DOT})\s*[0-9]|{_WHOLE}\s*({_DOT})\s*0[0-9]", _RAISED_POINT),
    # No number begins with a zero and another digit, so these digits belong to the one before.
    (rf"{_WHOLE}(,)0[0-9]", PLAIN_NUMBERS),
    # Thousands are also set apart by spaces, apostrophes, underscores or several points.
    (rf"{_WHOLE}(?:([\s'\u2019_])|\.[0-9]{{3}}(\.))[0-9]{{3}}", PLAIN_NUMBERS),
)
_SPLIT_NUMBER = re.compile(
    rf"{_WHOLE}(,)(?:[0-9]+(?![0-9.])|[0-9]{{3}}\.)|(?<![\w.])[1-9][0-9]{{0,2}}\.[0-9]{{3}}(,)[0-9]"
)


def doubtful_sign(text: str) -> tuple[int, str] | None:
    """The place of a sign that may be part of a number, and what to write in its place."""
    for pattern, advice in _DOUBTFUL:
        if match := re.search(pattern, text):
            return match.start(match.lastindex or 0), advice
    return None


def may_split_a_number(text: str, comma: int) -> bool:
    """Whether the comma at this place could be a decimal comma or separate thousands."""
    start = len(text[:comma].rstrip("0123456789."))
    match = _SPLIT_NUMBER.match(text, start)
    return match is not None and match.start(match.lastindex or 0) == comma
