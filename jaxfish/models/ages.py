"""A stock of several ages that recruits once a year."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown
from jaxfish.core.roots import bisect, implicit_root
from jaxfish.core.status import is_traced
from jaxfish.models.contract import FISHING_BOUNDS, Model
from jaxfish.models.ecology import exprel
from jaxfish.models.fishery import Market, Units, unit_pairs
from jaxfish.models.parameters import Numbers, non_negative, positive, with_shape

_RECRUITMENT = ("beverton-holt", "ricker")
_FISHING_RATES = np.geomspace(1e-4, 10, 101)


class AgeStructured(Model):
    r"""One stock as numbers at ages 1 to A, with yearly recruitment and a fishing rate F.

    $$\frac{dn_a}{dt} = -(M_a + v_a F) \, n_a$$

    Here $v$ is the selectivity. At each year's end the survivors spawn, and age by one. The last
    age is a plus group. With the weight $w$ and the maturity $m$, the spawning biomass is
    $S = \sum_a w_a m_a n_a$, and $s = S / S_0$ is its share of the unfished value. For the
    steepness $h$, Beverton and Holt's recruitment and Ricker's are

    $$R_0 \frac{4 h s}{1 - h + (5 h - 1) s}, \qquad R_0 \, s \, (5 h)^{1.25 (1 - s)},$$

    times lognormal error with a median of 1. The catch rate is $F \sum_a w_a v_a n_a$, sold in the
    market at an effort of F. `catch` gives it by age, in weight.

    Args:
        weight, maturity, selectivity: At each age.
        M: Natural mortality: one rate, or one for each age.
        R0: Recruitment to the unfished stock.
        steepness: The share of R0 that is recruited from a fifth of the unfished spawning biomass.
        market: Prices and costs.
        recruitment: "beverton-holt" or "ricker".
        sigma_R: The log-scale deviation of recruitment. Default: none.
        unit_names: The units of "money" and of "stock", the numbers.
    """

    market: Market
    recruitment: str = eqx.field(static=True)
    unit_names: tuple[tuple[str, str], ...] = eqx.field(static=True)
    weight: Array = non_negative()
    maturity: Array = non_negative()
    selectivity: Array = non_negative()
    M: Array = positive()
    R0: Array = positive()
    steepness: Array = positive()
    sigma_R: Array | None = non_negative()

    def __init__(
        self,
        *,
        weight: Numbers,
        maturity: Numbers,
        selectivity: Numbers,
        M: Numbers,
        R0: Numbers,
        steepness: Numbers,
        market: Market,
        recruitment: str = "beverton-holt",
        sigma_R: Numbers | None = None,
        unit_names: Units = (),
    ) -> None:
        self.weight = as_floats("weight", weight)
        if self.weight.ndim != 1 or self.weight.size < 2:
            raise InputError("weight must be a list with a value for each of two or more ages")
        if recruitment not in _RECRUITMENT:
            raise unknown("recruitment", recruitment, _RECRUITMENT)
        ages = self.weight.shape
        self.maturity = with_shape("maturity", maturity, ages)
        self.selectivity = with_shape("selectivity", selectivity, ages)
        self.M = with_shape("M", M, ages if as_floats("M", M).ndim else ())
        self.R0, self.steepness = with_shape("R0", R0, ()), with_shape("steepness", steepness, ())
        self.sigma_R = None if sigma_R is None else with_shape("sigma_R", sigma_R, ())
        self.market, self.recruitment = market, recruitment
        self.unit_names = unit_pairs(unit_names)
        most = 1 if recruitment == "beverton-holt" else np.inf
        if not is_traced(self.steepness) and not 0.2 < self.steepness <= most:
            raise InputError("steepness must be above 0.2, and for Beverton-Holt at most 1")

    @property
    def states(self) -> tuple[str, ...]:
        count = self.weight.shape[0]
        return (*(f"age {age}" for age in range(1, count)), f"age {count}+")

    @property
    def controls(self) -> tuple[str, ...]:
        return ("F",)

    @property
    def control_symbol(self) -> str:
        return "F"

    @property
    def bound_names(self) -> tuple[str, str]:
        return FISHING_BOUNDS

    @property
    def units(self) -> Mapping[str, str]:
        given = dict(self.unit_names)
        numbers = dict.fromkeys(self.states, given.get("stock", ""))
        return {"time": "years", "F": "per year", "money": given.get("money", ""), **numbers}

    @property
    def period(self) -> float:
        return 1.0

    @property
    def shocks(self) -> tuple[str, ...]:
        return () if self.sigma_R is None else ("recruitment",)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return -(self.M + self.selectivity * control[0]) * state

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        return control[0] * (self.weight * self.selectivity * state)

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.sum(self.market.rent(self.catch(t, state, control).sum(), control[0]))

    def terminal_value(self, state: Array) -> Array:
        return jnp.sum(self.market.salvage * self.weight * state)

    def pulse(self, t: Array, state: Array, control: Array, shock: Array | None = None) -> Array:
        share, h = (
            self.spawning_biomass(state) / (self.R0 * self.spawners_per_recruit(0.0)),
            self.steepness,
        )
        if self.recruitment == "ricker":
            recruits = self.R0 * share * (5 * h) ** (1.25 * (1 - share))
        else:
            recruits = self.R0 * 4 * h * share / (1 - h + (5 * h - 1) * share)
        if self.sigma_R is not None and shock is not None:
            recruits *= jnp.exp(self.sigma_R * shock[0])
        return jnp.concatenate([recruits[None], state[:-2], state[-2:].sum(keepdims=True)])

    def _quantities(self, t: Array, state: Array, control: Array) -> dict[str, Array]:
        spawners = self.spawning_biomass(state)
        return {
            **dict.fromkeys(("spawning_biomass", "ssb"), spawners),
            "ssb0": self.spawning_biomass(self.numbers()),
            "biomass": state @ self.weight,
            "catch": self.catch(t, state, control).sum(),
        }

    def spawning_biomass(self, state: Array) -> Array:
        """sum(weight maturity n), for one state or a path of them."""
        return state @ (self.weight * self.maturity)

    def numbers(self, F: Array | float = 0.0) -> Array:
        """The numbers at age at equilibrium under a constant F, just after the year's end."""
        return self._recruits(F) * self._survivorship(F)

    def spawners_per_recruit(self, F: Array | float) -> Array:
        """The spawning biomass per recruit under a constant F, measured at the year's end."""
        return self.spawning_biomass(self._survivorship(F) * jnp.exp(-self._mortality(F)))

    def yield_per_recruit(self, F: Array | float) -> Array:
        """The yearly catch in weight per recruit under a constant F, by Baranov's equation."""
        mean_numbers = self._survivorship(F) * exprel(-self._mortality(F))
        return F * jnp.sum(self.weight * self.selectivity * mean_numbers)

    def equilibrium_yield(self, F: Array | float) -> Array:
        return self._recruits(F) * self.yield_per_recruit(F)

    @eqx.filter_jit
    def msy(self) -> tuple[Array, Array]:
        """Fmsy and MSY. Both are NaN if the yield is still rising at F = 10."""
        fixed = jax.lax.stop_gradient(self)
        rates = jnp.asarray(_FISHING_RATES)
        best = jnp.argmax(jax.vmap(fixed.equilibrium_yield)(rates))
        ends = rates[jnp.maximum(best - 1, 0)], rates[best + 1]
        peak = bisect(lambda F: -jax.grad(fixed.equilibrium_yield)(F), *ends, halvings=50)
        fmsy = implicit_root(jax.grad(self.equilibrium_yield), peak)
        fmsy = jnp.where(best < rates.size - 1, fmsy, jnp.nan)
        return fmsy, self.equilibrium_yield(fmsy)

    def _mortality(self, F: Array | float) -> Array:
        return self.M + self.selectivity * F

    def _survivorship(self, F: Array | float) -> Array:
        mortality = self._mortality(F)
        reached = jnp.exp(mortality - jnp.cumsum(mortality))
        return jnp.append(reached[:-1], reached[-1] / -jnp.expm1(-mortality[-1]))

    def _recruits(self, F: Array | float) -> Array:
        ratio, h = self.spawners_per_recruit(F) / self.spawners_per_recruit(0.0), self.steepness
        if self.recruitment == "ricker":
            share = 1 + jnp.log(ratio) / (1.25 * jnp.log(5 * h))
        else:
            share = (4 * h * ratio - (1 - h)) / (5 * h - 1)
        return self.R0 * jnp.maximum(share, 0) / ratio


def unfished(model: AgeStructured) -> np.ndarray:
    """`model.numbers()` in NumPy, which keeps double precision whatever JAX is set to."""
    mortality = model.M * np.ones(len(model.states))
    numbers = model.R0 * np.exp(mortality - np.cumsum(mortality))
    return np.append(numbers[:-1], numbers[-1] / -np.expm1(-mortality[-1]))
