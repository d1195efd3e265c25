"""A fleet that follows its rent: open access, and the tax that steers it, for any model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.system import FixedControl, negligible, trace_share
from jaxfish.kernels.lanes import frozen
from jaxfish.models.contract import Model, catch_advice, known_catch
from jaxfish.models.fishery import Fishery, OpenAccess
from jaxfish.models.problem import Problem, state_scale, time_span
from jaxfish.models.tracing import differentiable
from jaxfish.models.zones import stock_weights


def managed(problem: Problem) -> Problem:
    """The problem of a manager who sets effort directly: itself, unless its control is a tax.

    An open-access fleet has no limit, so `upper` then only tells the usual size of each effort.
    """
    if not isinstance(problem.model, OpenAccess):
        return problem
    count = len(problem.model.fishery.states)
    return Problem(
        problem.model.fishery,
        initial=problem.initial[:count],
        horizon=time_span(problem),
        intervals=problem.intervals,
        discount=problem.discount,
        upper=state_scale(problem.initial[count:]),
        floor=None if problem.floor is None else problem.floor[:count],
    )


def catch_and_profit(system: FixedControl, state: Array) -> tuple[Array, Array]:
    """Both per unit time. A catch is exactly zero if nothing is taken, and NaN if it is unknown."""
    model, face = system.model, (state != 0) | system.signed
    with_traces = system.with_traces(state, face | ~np.isin(model.states, model.stocks))
    catch = model.catch(jnp.zeros(()), with_traces, system.control)
    noise = negligible() * frozen(FixedControl(model, system.control, with_traces)).typical_rate()
    profit = model.profit(jnp.zeros(()), jnp.where(face.any(), with_traces, state), system.control)
    catch = jnp.where(face & (jnp.abs(catch) > noise), catch, 0)
    return jnp.where(known_catch(model), catch, jnp.nan), profit


def catch_notes(model: Model, is_known: Array | np.ndarray) -> list[str]:
    """What to say of the stocks whose catch is not known."""
    names = np.array(model.states)[~is_known & np.isin(model.states, model.stocks)]
    if not names.size:
        return []
    return [f"The catch of {listed(names)} is not known; if it has one, {catch_advice(names[0])}."]


def listed(names: np.ndarray) -> str:
    return ", ".join([*names[:4], *["..."] * (names.size > 4)])


def is_fishery(model: Model) -> Array:
    """For each control, whether it lands a known catch, and takes nothing whose catch is not."""
    is_known, takes = model._harvesting()
    return takes.any(axis=0) & ~jnp.any(takes & ~is_known[:, None], axis=0)


def _owed_to_each(total: Callable[[Array], Array], control: Array) -> Array:
    """For each control, how much `total(control)` would fall if that one alone were zero."""
    exact, nearly = (
        jax.vmap(total)(jnp.where(np.eye(control.size, dtype=bool), level, control))
        for level in (0, trace_share())
    )
    # Derivatives are taken at a trace of effort, since a power of it has none at zero.
    lost = total(control) - (nearly + jax.lax.stop_gradient(exact - nearly))
    # The effect of a mere trace of effort would be lost to rounding in that difference.
    is_trace = jnp.abs(control) < trace_share() ** 0.75
    return jnp.where(is_trace, control * jax.jacfwd(total)(control), lost)


def rents(model: Model, state: Array, control: Array) -> Array:
    """The profit of each control's fishery."""
    if isinstance(model, Fishery):
        return model.rent(state, control)
    return _owed_to_each(lambda u: differentiable(model).profit(jnp.zeros(()), state, u), control)


def landings(model: Model, state: Array, control: Array) -> Array:
    """The catch of each control's fishery, all stocks together."""
    weights = stock_weights(model) * known_catch(model)
    return _owed_to_each(
        lambda u: weights @ differentiable(model).catch(jnp.zeros(()), state, u), control
    )


def landing_tax(model: Model, state: Array, control: Array) -> Array:
    """The tax per unit of catch that leaves each fishery no rent, and so holds its fleet still.

    For a closed fishery it is the least tax that keeps the first boat out. It is NaN for a control
    that is no fishery, and where the rent is infinite, as it is when the profit is log(catch).
    """

    def accounts(control: Array) -> Array:
        return jnp.stack([rents(model, state, control), landings(model, state, control)])

    marginal = jnp.diagonal(jax.jacfwd(accounts)(control), axis1=1, axis2=2)
    rent, catch = jnp.where(control == 0, marginal, accounts(control))
    is_defined = is_fishery(model) & jnp.isfinite(rent) & (catch >= 0)
    is_landed = is_defined & (catch > 0)
    tax = jnp.where(is_landed, rent, 0) / jnp.where(is_landed, catch, 1)
    return jnp.where(is_defined, jnp.where(control == 0, jnp.maximum(tax, 0), tax), jnp.nan)


class FreeEntry(Model):
    """A model whose controls have become states that grow with their rents."""

    fishery: Model

    @property
    def states(self) -> tuple[str, ...]:
        return (*self.fishery.states, *(f"fleet of {name}" for name in self.fishery.controls))

    @property
    def controls(self) -> tuple[str, ...]:
        return ()

    @property
    def signed(self) -> tuple[str, ...]:
        return self.fishery.signed

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        stock, effort = jnp.split(state, [len(self.fishery.states)])
        growth = differentiable(self.fishery).dynamics(t, stock, effort)
        return jnp.concatenate([growth, rents(self.fishery, stock, effort)])

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return self.fishery.profit(t, *jnp.split(state, [len(self.fishery.states)]))
