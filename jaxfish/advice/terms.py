"""The economics and the assumptions that advice rests on."""

import dataclasses
import math
import numbers

from jaxfish.core.errors import InputError, whole_number

MAX_HORIZON = 300
_SHARE = "a share above 0 and below 1, such as 0.05 for 5%"
_RULES = {
    "price": (lambda x: x > 0, "above 0"),
    "cost": (lambda x: x >= 0, "0 or more"),
    "discount": (lambda x: 0 < x < 1, f"{_SHARE} (or 0.001 for next to none)"),
    "limit": (lambda x: 0 < x < 1, _SHARE),
    "risk": (lambda x: 0 < x < 1, _SHARE),
    "recruitment_noise": (lambda x: 0 <= x <= 1, "from 0 to 1"),
    "estimate_noise": (lambda x: 0 <= x <= 1, "from 0 to 1"),
    "implementation_noise": (lambda x: 0 <= x <= 1, "from 0 to 1"),
    "catch_cap": (lambda x: 0 < x <= 10, "above 0 and at most 10, in multiples of Fmsy"),
    "max_change": (lambda x: 0 < x <= 1, "a share above 0 and at most 1, such as 0.2 for 20%"),
}


@dataclasses.dataclass(frozen=True)
class Terms:
    """The arguments of `advise`, under the same names.

    With `has_estimated_noise`, the fit's own process error takes the place of `recruitment_noise`.
    """

    price: float
    cost: float
    discount: float
    horizon: int
    limit: float
    risk: float
    recruitment_noise: float
    estimate_noise: float
    uncertainty: bool
    seed: int
    implementation_noise: float
    catch_cap: float
    max_change: float | None
    has_estimated_noise: bool = False

    def __post_init__(self) -> None:
        for name, (holds, wanted) in _RULES.items():
            value = getattr(self, name)
            if name == "max_change" and value is None:
                continue
            if not (isinstance(value, numbers.Real) and math.isfinite(value) and holds(value)):
                raise InputError(f"{name} must be {wanted}, not {value!r}")
        object.__setattr__(self, "horizon", whole_number("horizon", self.horizon, 2, MAX_HORIZON))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0, 2**32 - 1))
