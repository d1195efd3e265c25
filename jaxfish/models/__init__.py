"""Parts to build a fishery from: an ecology, a way of taking fish, a market and a fleet."""

from jaxfish.models.ages import AgeStructured
from jaxfish.models.ecology import Ecology, FoodWeb, PellaTomlinson, PollutedPair, TwoPrey
from jaxfish.models.equations import Equations
from jaxfish.models.fishery import Fishery, Market, OpenAccess
from jaxfish.models.forcing import Forced
from jaxfish.models.harvest import Effort, Harvest, Quota, Yield
from jaxfish.models.parameters import non_negative, positive
from jaxfish.models.seasonal import Seasonal
from jaxfish.models.tracking import LotkaVolterraFishing
from jaxfish.models.zones import Zones

__all__ = [
    "AgeStructured",
    "Ecology",
    "Effort",
    "Equations",
    "Fishery",
    "FoodWeb",
    "Forced",
    "Harvest",
    "LotkaVolterraFishing",
    "Market",
    "OpenAccess",
    "PellaTomlinson",
    "PollutedPair",
    "Quota",
    "Seasonal",
    "TwoPrey",
    "Yield",
    "Zones",
    "non_negative",
    "positive",
]
