"""Surplus-production dynamics, B' = B growth(B) - catch, in units of the capacity K."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.fit.likelihood import Prediction, Process
from jaxfish.models import Ecology, Effort, Fishery, FoodWeb, Market, PellaTomlinson
from jaxfish.models.ecology import exprel
from jaxfish.models.problem import Problem
from jaxfish.simulate.fields import Field
from jaxfish.simulate.march import march, subdivide

# A trial stock supplies the whole catch up to this fishing rate, or in annual steps down to this
# share of survivors. Past that it supplies less and less, so it never reaches zero, and the
# shortfall's penalty leads the search back.
_HARDEST_FISHING, _FEWEST_SURVIVORS = 3.0, 0.02
_EMPTY = 1e-12
_HORIZON = 50


class SurplusProduction(Process):
    """A stock under known catches, or under known efforts with its catches as the last series.

    Attributes:
        forcing: Each year's catch or effort.
        years: How many of those are the stock's own. The rest are for a late index, or padding.
        timing: For each index, when in each year it is taken, from 0 to 1.
        substeps: RK4 steps in a year, or None for annual steps.
    """

    forcing: np.ndarray
    years: np.ndarray
    timing: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    is_logistic: bool = eqx.field(static=True)
    by_effort: bool = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)
    derived_names: ClassVar[tuple[str, ...]] = ("msy", "bmsy", "fmsy", "b_bmsy", "f_fmsy")

    def predict(self, values: dict[str, Array]) -> Prediction:
        r, capacity, shape = values["r"], values["K"], values["shape"]
        ecology = self._ecology(r, 1.0, shape)
        pressure = self.forcing * (values["q"] if self.by_effort else 1 / capacity)
        run = self._annual if self.substeps is None else self._continuous
        stock, surveyed, exposed, taken = run(ecology, values["depletion"], pressure)

        if self.by_effort:
            surveyed = [*surveyed, jnp.maximum(taken, _EMPTY**2)]
            shortfall = jnp.zeros_like(taken)
        else:
            shortfall = (pressure - taken) / jnp.where(self.forcing > 0, pressure, 1)
        shortfall *= np.arange(len(taken)) < self.years
        # Bmsy / K = shape^(1 / (1 - shape)), in a form that holds at shape 1 too.
        peak, fmsy = jnp.exp(-1 / exprel(jnp.log(shape))), r / shape
        b_bmsy, f_fmsy = stock / peak, taken / exposed / fmsy
        today = b_bmsy[self.years], f_fmsy[self.years - 1]
        return Prediction(
            expected=jnp.log(capacity * jnp.stack(surveyed)),
            shortfall=shortfall,
            derived=(fmsy * peak * capacity, peak * capacity, fmsy, *today),
            paths={"biomass": capacity * stock, "b_bmsy": b_bmsy, "f_fmsy": f_fmsy},
        )

    def _ecology(self, r: Any, capacity: Any, shape: Any) -> Ecology:
        return FoodWeb(r, capacity) if self.is_logistic else PellaTomlinson(r, capacity, shape)

    def _annual(self, ecology: Ecology, start: Array, pressure: Array) -> tuple[Any, ...]:
        def year(stock: Array, pressure: Array) -> tuple[Array, Any]:
            grown = jnp.maximum(stock * (1 + ecology.growth(jnp.zeros(()), stock)), _EMPTY)
            wanted = pressure * stock if self.by_effort else pressure
            left, fewest = grown - wanted, _FEWEST_SURVIVORS * grown
            spared = fewest / (2 - jnp.minimum(left / fewest, 1))
            is_ample = left >= fewest
            left = jnp.where(is_ample, left, spared)
            return left, (left, jnp.where(is_ample, wanted, grown - spared))

        _, (ends, taken) = jax.lax.scan(year, start, pressure)
        stock = jnp.concatenate([start[None], ends])
        surveyed = [(1 - when) * stock[:-1] + when * ends for when in np.array(self.timing)]
        return stock, surveyed, stock[:-1], taken

    def _continuous(self, ecology: Ecology, start: Array, pressure: Array) -> tuple[Any, ...]:
        def field(t: Array, state: Array, pressure: Array) -> tuple[Array, Array]:
            if self.by_effort:
                catch = pressure * state
            else:
                ease = _HARDEST_FISHING * state / jnp.maximum(pressure, _EMPTY**2)
                catch = pressure * (1 - jnp.maximum(1 - ease, 0) ** 3)
            return state * ecology.growth(t, state) - catch, catch[0]

        assert self.substeps is not None
        years = np.arange(len(pressure) + 1)
        times = years[:-1] + np.reshape(self.timing, (-1, len(pressure)))
        grid = subdivide(np.union1d(years, times), 1 / self.substeps)
        edges, year = np.searchsorted(grid, years), grid[:-1].astype(int)
        path, taken = march(Field(field), start[None], jnp.asarray(grid), pressure[year], _EMPTY)
        path, steps = path[:, 0], edges[:-1, None] + np.arange(np.diff(edges).max())

        def by_year(values: Array) -> Array:
            return jnp.sum(
                (steps < edges[1:, None]) * values[steps.clip(max=len(year) - 1)], axis=1
            )

        surveyed = [path[np.searchsorted(grid, each)] for each in times]
        means = by_year((path[:-1] + path[1:]) / 2 * np.diff(grid))
        return path[edges], surveyed, means, by_year(taken)

    def refined(self) -> Self | None:
        if self.substeps is None:
            return None
        return dataclasses.replace(self, substeps=4 * self.substeps)

    def problem(self, values: dict[str, Any]) -> Problem:
        one: Any = np.ones(1)
        r, capacity, shape = (one * values[name] for name in ("r", "K", "shape"))
        ecology = self._ecology(r, capacity, shape)
        return stock_problem(ecology, self.settings(values)["initial"], values)

    def settings(self, values: dict[str, Any]) -> dict[str, Any]:
        names = ("r", "K") if self.is_logistic else ("r", "K", "shape")
        today = values["b_bmsy"] * values["bmsy"]
        return {name: values[name] for name in names} | {"initial": today}


def stock_problem(
    ecology: Ecology, today: Any, values: dict[str, Any], sigma: Any = None
) -> Problem:
    """A fitted stock from today on, with the fishing rate F as its control."""
    one: Any = np.ones(1)
    model = Fishery(
        ecology,
        Effort(one),
        Market(p=one, c=0 * one, mu=0 * one, salvage=0 * one),
        species=("biomass",),
        unit_names=(("time", "year"), ("control", "per year")),
        symbol="F",
        sigma=sigma,
        placeholder_price=True,
    )
    return Problem(
        model,
        initial=today,
        horizon=_HORIZON,
        intervals=_HORIZON,
        upper=max(2, values["f_fmsy"]) * values["fmsy"],
        control=values["f_fmsy"] * values["fmsy"],
    )
