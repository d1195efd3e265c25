"""What a column's name says that it holds."""

import functools
import re
import unicodedata
from typing import Literal

from jaxfish.io.reading.vocabulary import (
    ASIDES,
    CATCH,
    COUNTS,
    DISCARDS,
    EFFORT,
    ERROR,
    FLEETS,
    INDEX,
    LANDINGS,
    NEUTRAL,
    PERIODS,
    REMOVALS,
    SPECIES,
    STOCK,
    TIME,
    TIMING,
    VARIANCE,
    YEAR,
)

# "removals" are deaths beside the landings, such as discards. A "ratio" is a fishing rate or a
# status, such as F/Fmsy. An "aside" is any other column that a fit has no use for.
Role = Literal[
    "year", "catch", "removals", "index", "effort", "standard error", "variance", "timing",
    "stock", "ratio", "aside",
]  # fmt: skip

# These letters and words say what a column holds only when they are its whole name.
_WHOLE_NAMES: dict[str, Role] = {"c": "catch", "tonnes": "catch", "i": "index", "e": "effort"}
_RATIO = re.compile(
    r"\b(ratio|share|depletion|mortality|exploitation|pressure|spr|fbar|[bf](lim|pa|trigger))\b"
    r"|^((mean|rel|relative) )?f( bar| index| proxy| \d+ \d+)?$"
    r"|\bharvest (rate|fraction)|\b(yield|catch|landings) ssb$|\b(b|sb|ssb) 0$"
    r"|\bper (b|k|sb|ssb|biomass|index|survey|cpue|recruit|spawner|capita)( \d+)?$"
)
_PER_EFFORT = re.compile(
    r"(/|per )[\d ]*(h|hr|hour|day|hook|tow|haul|set|trip|trap|boat)s?\b", re.I
)


def words(name: str) -> list[str]:
    """The words and numbers of a name in lower case, without accents or text in brackets."""
    name = re.sub(r"\(.*?\)|\[.*?\]", " ", name).strip() or name
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).replace("/", " per ")
    letters = unicodedata.normalize("NFD", name.casefold())
    name = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))
    return re.findall(r"\d+|[^\W\d_]+", re.sub(r"\bs\.e\b", "se", name))


def spict_name(name: str) -> tuple[str, str] | None:
    """The kind and the series in one of SPiCT's names: "obsI2" gives "obs" and "i2"."""
    found = re.fullmatch(r"(time|obs|stdevfac)([cie]\d*)", "".join(words(name)))
    return (found[1], found[2]) if found else None


@functools.lru_cache(maxsize=4096)
def role(name: str) -> Role | None:
    """What a column of this name holds, or None if the name does not say.

    The order of the tests matters: "cpue_se" is an error and "catch limit" is an aside, although
    each also has the word for a series.
    """
    found = words(name)
    phrase, said = " ".join(found), set(found)
    if spict := spict_name(name):
        kinds: dict[str, Role] = {"time": "timing", "stdevfac": "standard error"}
        return kinds.get(spict[0]) or _WHOLE_NAMES[spict[1][0]]
    # "std" alone may also mean standardised.
    if said & ERROR - {"std", "standard"} or re.search(r"\((log.?)?(se|cv|sd)\)", name.lower()):
        return "standard error"
    if said & YEAR and said <= YEAR | {"fishing", "calendar", "catch"}:
        return "year"
    if "msy" in name.lower() or _RATIO.search(phrase):
        return "ratio"
    # "Catch per hour" is a rate, but "catch per year" and "catch per annum" are catches.
    is_rate = bool(re.search(r"\bper (?!y|an)", phrase) or _PER_EFFORT.search(name))
    if said & (CATCH | LANDINGS | REMOVALS) and said & INDEX == {"biomass"} and not is_rate:
        said.remove("biomass")  # "Landed biomass" is a catch.
    if said & TIMING and not (is_rate or said & (EFFORT | {"series"}) or _is_of_a_period(found)):
        return "timing"
    if said & VARIANCE and not said & (CATCH | REMOVALS):
        return "variance"
    # "Survey hauls" and "survey days" describe a survey, and are not its result.
    has_no_result = not is_rate and not said & INDEX - {"survey"}
    is_count = said & COUNTS or phrase in ("n", "count") or re.match(r"(n|no|number) ", phrase)
    is_aside = said & ASIDES and "per unit" not in phrase
    if is_aside or (is_count and has_no_result and not said & CATCH):
        return "aside"
    if said & REMOVALS and not said & (INDEX | EFFORT) and not is_rate:
        is_whole = said & LANDINGS and said & DISCARDS
        return "aside" if "rate" in said else "catch" if is_whole else "removals"
    if "survey" in said and said & (EFFORT | YEAR) and has_no_result:
        return "aside"
    if said & INDEX or (said & CATCH and (is_rate or "rate" in said)):
        return "index"
    if said & (CATCH | LANDINGS):
        return "aside" if "value" in said and "catch value" not in phrase else "catch"
    if said & EFFORT:
        return "effort"
    if said & STOCK and said <= STOCK | {"name", "id", "code", "key"}:
        return "stock"
    return _WHOLE_NAMES.get(phrase.rstrip("0123456789 "))


def _is_of_a_period(found: list[str]) -> bool:
    """Whether the words name a series, as "quarter 1 survey" does and "survey month" does not."""
    at = min(k for k, word in enumerate(found) if word in TIMING)
    is_numbered = found[at] in PERIODS and "".join(found[at + 1 : at + 2]).isdigit()
    return bool({*found} & (INDEX | CATCH)) and (is_numbered or found[at] in ("day", "season"))


def periods_in_a_year(name: str) -> int | None:
    return next((PERIODS[word] for word in words(name) if word in PERIODS), None)


def is_fleet(name: str) -> bool:
    """Whether it names a gear, a fleet or a season."""
    return bool(FLEETS.intersection(words(name)))


def species(name: str) -> set[str]:
    """The commonly fished species that a name mentions."""
    return set(words(name)) & SPECIES


def is_landings(name: str) -> bool:
    """Whether it names landings. These exclude discards, which a "catch" may include."""
    return bool(LANDINGS.intersection(words(name)))


def is_plain_index(name: str) -> bool:
    """Whether it names an index and nothing else, as "cpue" and "trawl survey 2" do."""
    return role(name) == "index" and not qualifier(name)


def is_row_label(name: str) -> bool:
    labels = r"(column|unnamed|x|v|level)? ?\d*|index|id|row|rowid|row ?(names?|number)|no|nr"
    return bool(re.fullmatch(labels, " ".join(words(name))))


def qualifier(name: str) -> frozenset[str]:
    """The words that may say which stock a series is of: "snapper catch (t)" gives snapper."""
    known = CATCH | LANDINGS | REMOVALS | INDEX | EFFORT | FLEETS | NEUTRAL | {*_WHOLE_NAMES}
    own = [] if spict_name(name) else words(name)
    return frozenset(word for word in own if word not in known and not word.isdigit())


def is_time(name: str) -> bool:
    is_spict = (spict_name(name) or ("",))[0] == "time"
    return role(name) == "year" or " ".join(words(name)) in TIME or is_spict


def subject(name: str) -> list[str]:
    """The words of the series that an error or a timing is about: "se_index2" gives index, 2."""
    if spict := spict_name(name):
        return [spict[1]]
    return [word for word in words(name) if word not in ERROR | TIMING | YEAR | {"log", "of"}]


def is_cv(name: str) -> bool:
    return "cv" in words(name.replace("(", " "))


def same(first: str, second: str) -> bool:
    return first.casefold().split() == second.casefold().split()
