"""What a column's name says that it holds."""

import functools
import re
import unicodedata
from typing import Literal

# "removals" are deaths beside the landings, such as discards. A "ratio" is a fishing rate or a
# status, such as F/Fmsy. An "aside" is any other column that a fit has no use for.
Role = Literal[
    "year", "catch", "removals", "index", "effort", "standard error", "variance", "timing",
    "stock", "ratio", "aside",
]  # fmt: skip

_YEAR = {"year", "years", "yr", "yrs", "yy", "yyyy", "ano", "anio", "anno", "annee", "an", "jahr"}
_YEAR |= {"jaar", "ar", "aar", "tahun", "rok", "год", "年", "年份", "年度", "연도"}
_TIME = {"time", "t", "date", "season", "period", "month", "week", "day"}
_ERROR = {"se", "sd", "cv", "stderr", "stdev", "std", "standard", "error", "errors", "logse"}
_ERROR |= {"sem", "sigma", "stddev", "stdevfac", "logsd", "sdlog", "rse", "err", "cvs", "ses"}
_ERROR |= {"uncertainty", "deviation"}
_INDEX = {"index", "indices", "indice", "idx", "cpue", "lpue", "pue", "bt", "survey"}
_INDEX |= {"abundance", "abundancia", "biomass", "biomasa", "biomasse", "ssb"}
_EFFORT = {"effort", "esfuerzo", "esforco", "aufwand", "hooks", "trips", "hours", "days"}
_CATCH = {"catch", "catches", "landing", "landings", "ct", "yield", "harvest", "removals"}
_CATCH |= {"captura", "capturas", "capture", "captures", "desembarques", "debarquements", "prises"}
_CATCH |= {"fang", "fangst", "vangst", "anlandungen", "tangkapan", "улов", "вылов", "漁獲量"}
_STOCK = {"stock", "stockid", "stockname", "fishstock", "species", "especie", "espece"}
_WHOLE_NAMES: dict[str, Role] = {"c": "catch", "tonnes": "catch", "i": "index", "e": "effort"}
_DISCARDS = {"discard", "discards", "discarded", "descarte", "descartes", "rejets", "slipped"}
_REMOVALS = _DISCARDS | {"bycatch", "recreational", "unreported", "iuu", "illegal", "unallocated"}
_REMOVALS |= {"misreported", "poaching", "subsistence", "customary", "released", "releases", "bms"}
_LANDINGS = {"landing", "landings", "landed", "retained", "desembarques", "debarquements"}
_LANDINGS |= {"anlandungen"}
_FLEETS = {"longline", "longlines", "trawl", "trawls", "trawler", "trawlers", "gillnet", "gillnets"}
_FLEETS |= {"seine", "purse", "handline", "line", "pole", "troll", "trap", "traps", "pot", "pots"}
_FLEETS |= {"dredge", "baitboat", "harpoon", "fleet", "fishery", "artisanal", "industrial", "gear"}
_FLEETS |= {"commercial", "ll", "ps", "bb", "gn", "otb", "acoustic", "spring", "autumn", "fall"}
_FLEETS |= {"summer", "winter", "ibts", "palangre", "arrastre", "chalut", "other", "others"}
_PERIODS = dict.fromkeys(("month", "months", "mon", "mes", "mois", "monat", "maand"), 12)
_PERIODS |= {"quarter": 4, "qtr": 4, "trimestre": 4, "week": 52, "doy": 365, "julian": 365}
_PERIODS |= {"yday": 365, "day": 365}
_TIMING = {"timing", "time", "date", "fraction", "frac", "when", "toy", "season", *_PERIODS}
_VARIANCE = {"var", "variance", "precision", "wt", "weighting"}
_ASIDES = {"low", "lower", "lo", "lwr", "high", "upper", "hi", "upr", "ci", "lci", "uci", "min"}
_ASIDES |= {"max", "flag", "note", "notes", "comment", "source", "unit", "units", "type", "log"}
_ASIDES |= {"ln", "predicted", "pred", "fitted", "residual", "limit", "quota", "tac", "advice"}
_ASIDES |= {"price", "cumulative", "lcl", "ucl", "lb", "ub", "quantile", "percentile", "revenue"}
_ASIDES |= {"depth", "temperature", "temp", "sst", "salinity", "lat", "latitude", "lon", "length"}
_ASIDES |= {"longitude", "duration", "coverage", "proportion", "prop", "percent", "pct", "comments"}
_ASIDES |= {"recruitment", "recruits"}
_COUNTS = {"haul", "hauls", "tow", "tows", "station", "stations", "sets", "sample", "samples"}
_COUNTS |= {"nobs", "nhauls", "ntows", "records", "vessels", "boats", "transects", "sites"}
_NEUTRAL = {"total", "annual", "t", "tonnes", "tons", "mt", "kg", "in", "of", "per", "the", "rate"}
_NEUTRAL |= {"nominal", "standardised", "standardized", "relative", "value", "obs", "all", "unit"}
_RATIO = re.compile(
    r"\b(ratio|share|depletion|mortality|exploitation|pressure|spr|fbar|[bf](lim|pa|trigger))\b"
    r"|^((mean|rel|relative) )?f( bar| index| proxy| \d+ \d+)?$"
    r"|\bharvest (rate|fraction)|\b(yield|catch|landings) ssb$|\b(b|sb|ssb) 0$"
    r"|\bper (b|k|sb|ssb|biomass|index|survey|cpue|recruit|spawner|capita)( \d+)?$"
)
_SPECIES = {"cod", "haddock", "whiting", "hake", "saithe", "pollock", "pollack", "ling", "tusk"}
_SPECIES |= {"herring", "mackerel", "sardine", "anchovy", "sprat", "capelin", "plaice", "sole"}
_SPECIES |= {"turbot", "halibut", "flounder", "megrim", "monkfish", "redfish", "snapper", "bream"}
_SPECIES |= {"grouper", "albacore", "yellowfin", "bigeye", "skipjack", "bluefin", "swordfish"}
_SPECIES |= {"marlin", "salmon", "trout", "perch", "tilapia", "catfish", "carp", "eel", "shrimp"}
_SPECIES |= {"prawn", "lobster", "nephrops", "crab", "squid", "octopus", "scallop", "abalone"}
_PER_EFFORT = re.compile(
    r"(/|per )[\d ]*(h|hr|hour|day|hook|tow|haul|set|trip|trap|boat)s?\b", re.I
)


def words(name: str) -> list[str]:
    """The words and numbers of a name in lower case, less accents and what is in brackets."""
    name = re.sub(r"\(.*?\)|\[.*?\]", " ", name).strip() or name
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).replace("/", " per ")
    letters = unicodedata.normalize("NFD", name.casefold())
    name = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))
    return re.findall(r"\d+|[^\W\d_]+", re.sub(r"\bs\.e\b", "se", name))


def spict_name(name: str) -> tuple[str, str] | None:
    """ "obsI2" gives obs and i2."""
    found = re.fullmatch(r"(time|obs|stdevfac)([cie]\d*)", "".join(words(name)))
    return (found[1], found[2]) if found else None


@functools.lru_cache(maxsize=4096)
def role(name: str) -> Role | None:
    found = words(name)
    phrase, said = " ".join(found), set(found)
    if spict := spict_name(name):
        kinds: dict[str, Role] = {"time": "timing", "stdevfac": "standard error"}
        return kinds.get(spict[0]) or _WHOLE_NAMES[spict[1][0]]
    if said & _ERROR - {"std", "standard"} or re.search(r"\((log.?)?(se|cv|sd)\)", name.lower()):
        return "standard error"
    if said & _YEAR and "per" not in said and said <= _YEAR | {"fishing", "calendar", "catch"}:
        return "year"
    if "msy" in name.lower() or _RATIO.search(phrase):
        return "ratio"
    is_rate = bool(re.search(r"\bper (?!y|an)", phrase) or _PER_EFFORT.search(name))
    if said & (_CATCH | _LANDINGS | _REMOVALS) and said & _INDEX == {"biomass"} and not is_rate:
        said.remove("biomass")  # "Landed biomass" is a catch.
    if (
        said & _TIMING
        and not is_rate
        and not said & (_EFFORT | {"series"})
        and not _is_dated(found)
    ):
        return "timing"
    if said & _VARIANCE and not said & (_CATCH | _REMOVALS):
        return "variance"
    is_count = said & _COUNTS or phrase in ("n", "count") or re.match(r"(n|no|number) ", phrase)
    if (said & _ASIDES and "per unit" not in phrase) or (
        is_count and not is_rate and not said & (_CATCH | _INDEX - {"survey"})
    ):
        return "aside"
    if said & _REMOVALS and not said & (_INDEX | _EFFORT) and not is_rate:
        return (
            "aside"
            if said & {"rate", "ratio"}
            else "catch"
            if said & _LANDINGS and said & _DISCARDS
            else "removals"
        )
    if (
        "survey" in said
        and said & (_EFFORT | _YEAR)
        and not is_rate
        and not said & _INDEX - {"survey"}
    ):
        return "aside"
    if said & _INDEX or (said & _CATCH and (is_rate or "rate" in said)):
        return "index"
    if said & (_CATCH | _LANDINGS):
        return "aside" if "value" in said and "catch value" not in phrase else "catch"
    if said & _EFFORT:
        return "effort"
    if said & _STOCK and said <= _STOCK | {"name", "id", "code", "key"}:
        return "stock"
    return _WHOLE_NAMES.get(phrase.rstrip("0123456789 "))


def _is_dated(found: list[str]) -> bool:
    """ "Quarter 1 survey" and "day trawl CPUE" are series, where "survey month" is a timing."""
    at = min(k for k, word in enumerate(found) if word in _TIMING)
    is_numbered = found[at] in _PERIODS and "".join(found[at + 1 : at + 2]).isdigit()
    return bool({*found} & (_INDEX | _CATCH)) and (is_numbered or found[at] in ("day", "season"))


def periods_in_a_year(name: str) -> int | None:
    return next((_PERIODS[word] for word in words(name) if word in _PERIODS), None)


def is_fleet(name: str) -> bool:
    """Whether it names a gear, a fleet or a season."""
    return bool(_FLEETS.intersection(words(name)))


def species(name: str) -> set[str]:
    """The commonly fished species that a name mentions."""
    return _SPECIES.intersection(words(name))


def is_landings(name: str) -> bool:
    """Whether it leaves out discards, as a catch may not."""
    return bool(_LANDINGS.intersection(words(name)))


def is_plain_index(name: str) -> bool:
    return role(name) == "index" and not qualifier(name)


def is_row_label(name: str) -> bool:
    labels = r"(column|unnamed|x|v|level)? ?\d*|index|id|row|rowid|row ?(names?|number)|no|nr"
    return bool(re.fullmatch(labels, " ".join(words(name))))


def qualifier(name: str) -> frozenset[str]:
    """What is left to say whose series it is: "snapper catch (t)" gives snapper."""
    known = _CATCH | _LANDINGS | _REMOVALS | _INDEX | _EFFORT | _FLEETS | _NEUTRAL | {*_WHOLE_NAMES}
    own = [] if spict_name(name) else words(name)
    return frozenset(word for word in own if word not in known and not word.isdigit())


def is_time(name: str) -> bool:
    is_spict = (spict_name(name) or ("",))[0] == "time"
    return role(name) == "year" or " ".join(words(name)) in _TIME or is_spict


def subject(name: str) -> list[str]:
    """The words of the series that an error or a timing is about: "se_index2" gives index, 2."""
    if spict := spict_name(name):
        return [spict[1]]
    return [word for word in words(name) if word not in _ERROR | _TIMING | _YEAR | {"log", "of"}]


def is_cv(name: str) -> bool:
    return "cv" in words(name.replace("(", " "))


def same(first: str, second: str) -> bool:
    return first.casefold().split() == second.casefold().split()
