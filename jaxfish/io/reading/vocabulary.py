"""The words that people use in the names of columns: in lower case, and without accents."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR = _words(
    "year years yr yrs yy yyyy ano anio anno annee an jahr jaar ar aar tahun rok "
    "год 年 年份 年度 연도"
)
# Other names for the column that orders a table.
TIME = _words("time t date season period month week day")
# How many of each period a year has.
PERIODS = {
    **dict.fromkeys(_words("month months mon mes mois monat maand"), 12),
    **dict.fromkeys(_words("quarter qtr trimestre"), 4),
    **dict.fromkeys(_words("day doy yday julian"), 365),
    "week": 52,
}
TIMING = _words("timing time date fraction frac when toy season").union(PERIODS)

CATCH = _words(
    "catch catches landing landings ct yield harvest removals captura capturas capture captures "
    "desembarques debarquements prises fang fangst vangst anlandungen tangkapan улов вылов 漁獲量"
)
LANDINGS = _words("landing landings landed retained desembarques debarquements anlandungen")
DISCARDS = _words("discard discards discarded descarte descartes rejets slipped")
# Fish that die of fishing but are not among the landings.
REMOVALS = DISCARDS | _words(
    "bycatch recreational unreported iuu illegal unallocated misreported poaching subsistence "
    "customary released releases bms"
)
INDEX = _words(
    "index indices indice idx cpue lpue pue bt survey abundance abundancia biomass biomasa "
    "biomasse ssb"
)
EFFORT = _words("effort esfuerzo esforco aufwand hooks trips hours days")
ERROR = _words(
    "se ses sd cv cvs stderr stdev stddev std standard error errors err sem rse sigma logse logsd "
    "sdlog stdevfac uncertainty deviation"
)
VARIANCE = _words("var variance precision wt weighting")

STOCK = _words("stock stockid stockname fishstock species especie espece")
SPECIES = _words(
    "cod haddock whiting hake saithe pollock pollack ling tusk herring mackerel sardine anchovy "
    "sprat capelin plaice sole turbot halibut flounder megrim monkfish redfish snapper bream "
    "grouper albacore yellowfin bigeye skipjack bluefin swordfish marlin salmon trout perch "
    "tilapia catfish carp eel shrimp prawn lobster nephrops crab squid octopus scallop abalone"
)
# Gears, fleets and seasons. A column with such a name may hold either catches or an index.
FLEETS = _words(
    "longline longlines trawl trawls trawler trawlers gillnet gillnets seine purse handline line "
    "pole troll trap traps pot pots dredge baitboat harpoon fleet fishery artisanal industrial "
    "gear commercial ll ps bb gn otb acoustic spring autumn fall summer winter ibts palangre "
    "arrastre chalut other others"
)

# A column with one of these words is of no use to a fit, even if it also says "catch" or "index".
ASIDES = _words(
    "low lower lo lwr high upper hi upr ci lci uci lcl ucl lb ub min max quantile percentile "
    "flag note notes comment comments source unit units type log ln predicted pred fitted "
    "residual limit quota tac advice price revenue cumulative depth temperature temp sst salinity "
    "lat latitude lon longitude length duration coverage proportion prop percent pct "
    "recruitment recruits"
)
# The sizes of a survey's samples.
COUNTS = _words(
    "haul hauls tow tows station stations sets sample samples nobs nhauls ntows records vessels "
    "boats transects sites"
)
# These say nothing of which stock a series belongs to.
NEUTRAL = _words(
    "total annual t tonnes tons mt kg in of per the rate nominal standardised standardized "
    "relative value obs all unit"
)
# The whole name of an index in a file of its own, where the file's name says what it is.
ESTIMATES = _words("estimate est value mean median obs observed total fit")
# The whole name of the column of numbers, in a table such as year,series,value.
VALUES = _words(
    "value values val obs observation estimate amount y data valor valeur wert quantity"
)
