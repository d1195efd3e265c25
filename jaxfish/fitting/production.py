"""Surplus-production dynamics, B' = B growth(B) - catch, in units of the capacity K."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.fitting.observation_error import Prediction, Process
from jaxfish.integration.fields import Field
from jaxfish.integration.steppers import fixed_step
from jaxfish.integration.steps import subdivide
from jaxfish.models import Ecology, Effort, Fishery, FoodWeb, Market, PellaTomlinson
from jaxfish.models.ecology import exprel
from jaxfish.models.problem import Problem

# A trial stock supplies the whole catch up to this fishing rate, or in annual steps down to this
# share of survivors. Past that it supplies less and less, so it never reaches zero, and the
# shortfall's penalty leads the search back.
_HARDEST_FISHING, _FEWEST_SURVIVORS = 3.0, 0.02
_EMPTY = 1e-12
_HORIZON = 50


class _History(NamedTuple):
    """A stock's years, in units of K.

    Attributes:
        stock: At the start of each year, and at the end of the last.
        surveyed: For each index, the stock when it is taken in each year.
        exposed: The stock that a year's fishing rate is measured against.
        taken: The catch that the stock supplied.
    """

    stock: Array
    surveyed: list[Array]
    exposed: Array
    taken: Array


class _Year(NamedTuple):
    """Part of the way through a year. `sums` build up its mean stock, and then each index's."""

    stock: Array
    taken: Array
    sums: list[Array]


class SurplusProduction(Process):
    """A stock under known catches, or under known efforts with its catches as the last series.

    Attributes:
        forcing: Each year's catch or effort.
        years: How many of those are the stock's own. The rest are for a late index, or padding.
        timing: For each index, when in each year it is taken, from 0 to 1.
        substeps: RK4 steps in a year, or None for annual steps.
        is_ample: Take the whole catch however low the stock is. That is faster, and the same
            wherever the stock can supply its catches.
    """

    forcing: np.ndarray
    years: np.ndarray
    timing: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    is_logistic: bool = eqx.field(static=True)
    by_effort: bool = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)
    is_ample: bool = eqx.field(static=True, default=False)
    derived_names: ClassVar[tuple[str, ...]] = ("msy", "bmsy", "fmsy", "b_bmsy", "f_fmsy")

    def predict(self, values: dict[str, Array]) -> Prediction:
        r, capacity, shape = values["r"], values["K"], values["shape"]
        one: Any = 1.0
        ecology = FoodWeb(r, one) if self.is_logistic else PellaTomlinson(r, one, shape)
        pressure = self.forcing * (values["q"] if self.by_effort else 1 / capacity)
        run = self._annual if self.substeps is None else self._continuous
        stock, surveyed, exposed, taken = run(ecology, values["depletion"], pressure)

        if self.by_effort:
            surveyed = [*surveyed, jnp.maximum(taken, _EMPTY**2)]
            shortfall = jnp.zeros_like(taken)
        else:
            shortfall = (pressure - taken) / jnp.where(self.forcing > 0, pressure, 1)
        is_own = np.arange(len(taken)) < self.years
        shortfall = jnp.zeros(0) if self.is_ample else jnp.where(is_own, shortfall, 0)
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

    def _annual(self, ecology: Ecology, start: Array, pressure: Array) -> _History:
        """`pressure` is each year's catch over K, or its fishing rate if effort drives the fit."""

        def year(stock: Array, pressure: Array) -> tuple[Array, tuple[Array, Array]]:
            grown = jnp.maximum(stock * (1 + ecology.growth(jnp.zeros(()), stock)), _EMPTY)
            wanted = pressure * stock if self.by_effort else pressure
            left, fewest = grown - wanted, _FEWEST_SURVIVORS * grown
            # Below the fewest survivors, what is left bends smoothly toward zero.
            spared = fewest / (2 - jnp.minimum(left / fewest, 1))
            is_ample = left >= fewest
            left = jnp.where(is_ample, left, spared)
            return left, (left, jnp.where(is_ample, wanted, grown - spared))

        yearly: tuple[Array, Array] = jax.lax.scan(year, start, pressure)[1]
        ends, taken = yearly
        stock = jnp.concatenate([start[None], ends])
        surveyed = [(1 - when) * stock[:-1] + when * ends for when in np.array(self.timing)]
        return _History(stock, surveyed, stock[:-1], taken)

    def _continuous(self, ecology: Ecology, start: Array, pressure: Array) -> _History:
        def field(t: Array, state: Array, forcing: tuple[Array, Array]) -> tuple[Array, Array]:
            pressure, per_stock = forcing
            if self.is_ample:
                return state * ecology.growth(t, state) - pressure, jnp.zeros(())
            # The share of the catch that is taken falls smoothly from 1, at the hardest fishing.
            catch = pressure * (
                state if self.by_effort else 1 - jnp.maximum(1 - per_stock * state, 0) ** 3
            )
            return state * ecology.growth(t, state) - catch, catch[0]

        def tallied(sums: list[Array], stock: Array, weights: Array) -> list[Array]:
            return [each + weight * stock for each, weight in zip(sums, weights, strict=True)]

        def year(stock: Array, inputs: tuple[Array, ...]) -> tuple[Array, _Year]:
            *forcing, spans, weights = inputs

            def step(so_far: _Year, own: tuple[Array, Array]) -> tuple[_Year, None]:
                (stock, taken, sums), (span, weights) = so_far, own
                end, more, _ = fixed_step(None, Field(field), 0 * span, span, stock[None], forcing)
                end = jnp.where(end[0] < _EMPTY, _EMPTY, end[0])
                # The sums read the step's start. To read its end, XLA would redo the whole step.
                return _Year(end, taken + more, tallied(sums, stock, weights)), None

            first = _Year(stock, 0 * stock, [0 * stock] * (1 + len(self.timing)))
            end, taken, sums = jax.lax.scan(step, first, (spans, weights[:-1]))[0]
            return end, _Year(end, taken, tallied(sums, end, weights[-1]))

        per_stock = _HARDEST_FISHING / jnp.maximum(pressure, _EMPTY**2)
        inputs: Any = (pressure, per_stock, *self._steps(len(pressure)))
        ends, taken, (means, *surveyed) = jax.lax.scan(year, start, inputs)[1]
        taken = pressure if self.is_ample else taken
        return _History(jnp.concatenate([start[None], ends]), surveyed, means, taken)

    def _steps(self, years: int) -> tuple[np.ndarray, np.ndarray]:
        """The length of each step, as [year, step]; and the weight of each step's edge in the
        year's mean stock and in each index, as [year, edge, sum].

        An index is taken on an edge, so the years' grids differ. Steps of no length even them out.
        """
        assert self.substeps is not None
        timing = np.reshape(self.timing, (-1, years)).T
        grids = [subdivide(np.unique([0, *own, 1]), 1 / self.substeps) for own in timing]
        most = max(map(len, grids))
        grid = np.array([np.pad(each, (0, most - len(each)), "edge") for each in grids])
        in_mean = np.pad(np.diff(grid), ((0, 0), (1, 0))) + np.pad(np.diff(grid), ((0, 0), (0, 1)))
        read = np.argmax(grid[:, :, None] == timing[:, None], axis=1)
        in_index = np.arange(most)[:, None] == read[:, None]
        return np.diff(grid), np.concatenate([in_mean[..., None] / 2, in_index], axis=2)

    def simplified(self) -> Self | None:
        is_eased = self.substeps is not None and not self.by_effort
        return dataclasses.replace(self, is_ample=True) if is_eased else None

    def refined(self) -> Self | None:
        if self.substeps is None:
            return None
        return dataclasses.replace(self, substeps=4 * self.substeps)


def stock_problem(settings: Mapping[str, float], values: Mapping[str, float]) -> Problem:
    """A fitted stock from today on, with the fishing rate F as its control. It has a shape, and
    noise, if its `settings` name them."""
    one: Any = np.ones(1)
    own = {name: one * value for name, value in settings.items()}
    r, capacity = own["r"], own["K"]
    ecology = PellaTomlinson(r, capacity, own["shape"]) if "shape" in own else FoodWeb(r, capacity)
    model = Fishery(
        ecology,
        Effort(one),
        Market(p=one, c=0 * one, mu=0 * one, salvage=0 * one),
        species=("biomass",),
        unit_names=(("time", "year"), ("control", "per year")),
        symbol="F",
        sigma=own.get("sigma"),
        placeholder_price=True,
    )
    return Problem(
        model,
        initial=settings["initial"],
        horizon=_HORIZON,
        intervals=_HORIZON,
        upper=max(2, values["f_fmsy"]) * values["fmsy"],
        control=values["f_fmsy"] * values["fmsy"],
    )
