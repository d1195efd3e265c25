"""What a column's name says that it holds."""

import re
import unicodedata
from typing import Literal

Role = Literal["year", "catch", "index", "effort", "standard error", "stock"]

_YEAR = {"year", "years", "yr", "yrs", "yy", "yyyy", "ano", "anio", "anno", "annee", "an", "jahr"}
_YEAR |= {"jaar", "ar", "aar", "tahun", "rok", "год", "年", "年份", "年度", "연도"}
_TIME = {"time", "t", "date", "season", "period", "month", "week", "day", "time c", "time i"}
_ERROR = {"se", "sd", "cv", "stderr", "stdev", "std", "standard", "error", "errors", "logse"}
_INDEX = {"index", "indices", "indice", "idx", "cpue", "lpue", "pue", "bt", "survey"}
_INDEX |= {"abundance", "abundancia", "biomass", "biomasa", "biomasse", "ssb"}
_EFFORT = {"effort", "esfuerzo", "esforco", "aufwand", "hooks", "trips", "hours", "days"}
_CATCH = {"catch", "catches", "landing", "landings", "ct", "yield", "harvest", "removals"}
_CATCH |= {"captura", "capturas", "capture", "captures", "desembarques", "debarquements", "prises"}
_CATCH |= {"fang", "fangst", "vangst", "anlandungen", "tangkapan", "улов", "вылов", "漁獲量"}
_STOCK = {"stock", "stockid", "stockname", "fishstock", "species", "especie", "espece"}
_WHOLE_NAMES: dict[str, Role] = {"c": "catch", "tonnes": "catch", "i": "index", "e": "effort"}
_WHOLE_NAMES |= {"obs c": "catch", "obs i": "index", "obs e": "effort"}  # SPiCT's
# "CPUE lower" and "catch flag" are about a series, and are not one.
_ASIDES = {"low", "lower", "lo", "lwr", "high", "upper", "hi", "upr", "ci", "lci", "uci", "min"}
_ASIDES |= {"max", "flag", "note", "notes", "comment", "source", "unit", "units", "type", "log"}
_ASIDES |= {"ln", "var", "variance", "predicted", "pred", "fitted", "residual", "limit", "quota"}
_ASIDES |= {"value", "price", "cumulative", "month", "timing", "date"}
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


def role(name: str) -> Role | None:
    found = words(name)
    phrase, said = " ".join(found), set(found)
    if said & _ERROR - {"std", "standard"} or re.search(r"\((log.?)?(se|cv|sd)\)", name.lower()):
        return "standard error"
    if said & _YEAR and "per" not in said and said <= _YEAR | {"fishing", "calendar", "catch"}:
        return "year"
    if said & _ASIDES and not re.search(r"per unit|(index|cpue|catch) value", phrase):
        return None
    if said & _INDEX or (said & _CATCH and re.search(r"\brate|\bper (?!y|an)", phrase)):
        return "index"
    if said & _CATCH:
        return "index" if _PER_EFFORT.search(name) else "catch"
    if said & _EFFORT:
        return "effort"
    if said & _STOCK and said <= _STOCK | {"name", "id", "code", "key"}:
        return "stock"
    return _WHOLE_NAMES.get(re.sub("^obs ?", "obs ", phrase).rstrip("0123456789 "))


def is_time(name: str) -> bool:
    return role(name) == "year" or " ".join(words(name)) in _TIME


def subject(name: str) -> list[str]:
    """The words of the series that a standard error is about: "se_index2" gives index, 2."""
    return [word for word in words(name) if word not in _ERROR and word not in ("log", "of")]


def is_cv(name: str) -> bool:
    return "cv" in words(name.replace("(", " "))


def same(first: str, second: str) -> bool:
    return first.casefold().split() == second.casefold().split()
