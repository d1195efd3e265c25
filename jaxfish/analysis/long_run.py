"""The problem of the best steady state: its objective, its bounds and its Hamiltonian."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.fleet import landing_tax, managed
from jaxfish.analysis.period_map import PeriodMap, as_continuous
from jaxfish.analysis.system import FixedControl, negligible, trace_share, varies_in_time
from jaxfish.core.status import Status, first_status
from jaxfish.integration.depletion import (
    depletion,
    draining_parameters,
    parameter_count,
    with_parameters_scaled,
)
from jaxfish.kernels.lanes import frozen
from jaxfish.models.augmented import Augmented, row_kinds
from jaxfish.models.constraints import Row, rows_of
from jaxfish.models.contract import Model, is_pulsed
from jaxfish.models.expressions import evaluate
from jaxfish.models.features import refusal
from jaxfish.models.fishery import OpenAccess
from jaxfish.models.problem import Problem, is_valid, signed_mask, state_scale
from jaxfish.models.scales import ControlScale, control_scale
from jaxfish.models.tracing import differentiable

_natural_sizes = eqx.filter_jit(control_scale)


def path_rows(problem: Problem) -> list[Row]:
    """The rows of the constraints that hold at each time, with one row for an equality.

    The others concern totals, final values and changes, which a steady state does not have.
    """
    if not problem.constraints:
        return []
    kinds = row_kinds(Augmented(problem.model, problem.limits, problem.constraints))
    rows: list[Row] = []
    for row, (kind, _) in zip(rows_of(problem.constraints), kinds, strict=True):
        mirror = row._replace(greater=row.lesser, lesser=row.greater)
        if kind in ("state", "control") and mirror not in rows:
            rows.append(row)
    return rows


class PathConstraints(eqx.Module):
    """The constraints slack(state, control) >= 0 on a steady state."""

    model: Augmented
    rows: tuple[Row, ...] = eqx.field(static=True)

    def slack(self, state: Array, control: Array, t: float | Array = 0.0) -> Array:
        if isinstance(fleet := self.model.model, OpenAccess) and state.size < len(fleet.states):
            # The search is over efforts, but the constraints are written in the fleet's terms.
            tax = landing_tax(fleet.fishery, state, control)
            state, control = jnp.concatenate([state, control]), tax
        names = [self.model.names(row, jnp.asarray(t), state, control) for row in self.rows]
        pairs = zip(self.rows, names, strict=True)
        return jnp.stack([evaluate(r.greater, own) - evaluate(r.lesser, own) for r, own in pairs])


class FixedCatches(NamedTuple):
    """The parameters that stop when a stock is empty, as they do in a simulation.

    Attributes:
        drained_by: [i, j] is true if parameter j would go on taking from stock i when it is empty.
        needed_by: [i, j] is true if stopping parameter j would change the stock i while it lives.
    """

    drained_by: Array
    needed_by: Array


@eqx.filter_jit
def _fixed_catches(problem: Problem) -> FixedCatches | None:
    if is_pulsed(problem.model) or not parameter_count(problem.model):
        return None
    found = depletion(problem)
    return None if found is None else FixedCatches(*draining_parameters(problem, found))


class LongRunProblem(eqx.Module):
    """max int exp(-discount t) (profit_weight profit + catch_weights . catch) dt, for ever.

    Each path constraint has a Lagrange multiplier, which is appended to the controls: it too is
    either on its bound, zero, or where the Lagrangian's slope in it vanishes. The arrays that
    describe controls therefore describe the multipliers as well.

    Attributes:
        lower, upper: The bounds, which may be infinite.
        scale: The usual size of each state.
        starts_empty: 1 for a state that starts at zero, and whose `scale` is therefore a guess.
        origin, reach: The search begins between `origin` and `origin + reach`.
    """

    model: Model
    constraints: PathConstraints | None
    fixed_catches: FixedCatches | None
    profit_weight: Array
    catch_weights: Array
    discount: Array
    lower: Array
    upper: Array
    floor: Array
    scale: Array
    starts_empty: Array
    origin: Array
    reach: Array

    @property
    def signed(self) -> np.ndarray:
        return signed_mask(self.model)

    @property
    def is_multiplier(self) -> np.ndarray:
        return np.arange(self.lower.size) >= len(self.model.controls)

    @property
    def width(self) -> Array:
        """A positive unit for each control."""
        return jnp.where(self.reach != 0, jnp.abs(self.reach), 1)

    @property
    def least(self) -> Array:
        """The floor, or else a negligible stock: a pest may be worth keeping all but extinct."""
        return jnp.where((self.floor > 0) | self.signed, self.floor, negligible() * self.scale)

    def split(self, unknowns: Array) -> list[Array]:
        return jnp.split(unknowns, [self.scale.size, 2 * self.scale.size])

    def is_empty(self, state: Array) -> Array:
        """Which states are zero, or are the trace that stands in for zero."""
        return ~self.signed & (state <= 2 * trace_share() * self.scale)

    def model_at(self, state: Array) -> Model:
        """The model without the fixed catches, and so the revenue, of the stocks that are empty."""
        if self.fixed_catches is None:
            return self.model
        (drained_by, needed_by), is_empty = self.fixed_catches, self.is_empty(state)[:, None]
        is_stopped = jnp.any(drained_by & is_empty, 0) & ~jnp.any(needed_by & ~is_empty, 0)
        return with_parameters_scaled(self.model, jnp.where(is_stopped, 0.0, 1.0))

    def accounts_at(self, state: Array) -> Model:
        """The model whose catch and profit are reported: over a period they are plain means."""
        model = self.model_at(state)
        if isinstance(model, PeriodMap):
            return dataclasses.replace(model, within=jnp.zeros(()))
        return model

    def is_drained(self, model: Model, state: Array, control: Array) -> Array:
        """The empty stocks from which `model` would go on taking."""
        system = FixedControl(*frozen((model, control, self.scale)))
        flux = system.flux_at_zero(frozen(state), ~self.is_empty(state))
        return (flux < 0) & np.isin(model.states, model.stocks)

    def rate(self, state: Array, control: Array) -> Array:
        at = jnp.zeros(()), state, control[: len(self.model.controls)]
        rate = differentiable(self.model).dynamics(*at)
        if self.fixed_catches is None:
            return rate
        # A fixed catch would resume on any fish that came back, so it still keeps them out.
        stopped = differentiable(self.model_at(state)).dynamics(*at)
        return jnp.where(self.is_empty(state), rate, stopped)

    def reward(self, state: Array, control: Array) -> Array:
        model = differentiable(self.model_at(state))
        at = jnp.zeros(()), state, control[: len(model.controls)]
        # The catch of a state that has no weight is left out, in case it is not finite.
        catch = jnp.where(self.catch_weights != 0, model.catch(*at), 0)
        return self.profit_weight * model.profit(*at) + self.catch_weights @ catch

    def hamiltonian(self, state: Array, control: Array, costate: Array) -> Array:
        """In current values, with each constraint's slack times its multiplier."""
        value = self.reward(state, control) + costate @ self.rate(state, control)
        if self.constraints is None:
            return value
        own, multipliers = jnp.split(control, [len(self.model.controls)])
        return value + multipliers @ self.constraints.slack(state, own)


def long_run_problem(
    problem: Problem, *, is_reference: bool = False, keeps_fleet: bool = False
) -> LongRunProblem:
    """The problem of the largest discounted profit.

    An open-access fleet is replaced by a manager who sets its efforts, with no upper limit, unless
    `keeps_fleet`. For a reference point there is no discounting, no floor and no constraint.
    """
    is_fleet = isinstance(problem.model, OpenAccess) and not keeps_fleet
    fishery = managed(problem) if is_fleet else problem
    count, lower = fishery.initial.size, fishery.lower
    sizes: ControlScale = _natural_sizes(fishery)
    continuous = as_continuous(fishery, sizes.at(1 / 4), is_discounted=not is_reference)
    floor: Array | np.ndarray = np.full(problem.initial.size, -np.inf)
    if problem.floor is not None and not is_reference:
        floor = problem.floor
        lower = jnp.maximum(lower, floor[count:]) if is_fleet else lower
    arrays = {
        "profit_weight": 1.0,
        "catch_weights": np.zeros(count),
        "discount": 0.0 if is_reference else continuous.discount,
        "lower": lower,
        "upper": np.full(lower.shape, np.inf) if is_fleet else fishery.upper,
        "floor": floor[:count],
        "scale": state_scale(fishery.initial),
        "starts_empty": fishery.initial == 0,
        "origin": sizes.origin,
        "reach": sizes.reach,
    }
    # Every leaf is a float array, so that all the problems of one model share a compilation.
    long_run = LongRunProblem(
        continuous.model,
        None,
        _fixed_catches(fishery),
        **{name: jnp.asarray(each, float) for name, each in arrays.items()},
    )
    if is_reference or not (rows := path_rows(problem)):
        return long_run
    model = Augmented(problem.model, problem.limits, problem.constraints)
    return _with_multipliers(long_run, PathConstraints(model, tuple(rows)))


@eqx.filter_jit
def _with_multipliers(problem: LongRunProblem, constraints: PathConstraints) -> LongRunProblem:
    def usual_change(function: Callable[[Array, Array], Array]) -> Array:
        """How much it changes when the states and the controls change by their own sizes."""
        at = problem.scale, problem.origin + problem.reach / 4
        by_state, by_control = frozen(jax.jacfwd(function, (0, 1))(*at))
        return jnp.abs(by_state) @ problem.scale + jnp.abs(by_control) @ problem.width / 4

    # A multiplier is the reward that a unit of slack is worth.
    worth = frozen(usual_change(problem.reward) / usual_change(constraints.slack))
    is_equality = np.array([row.is_equality for row in constraints.rows])
    return dataclasses.replace(
        problem,
        constraints=constraints,
        lower=jnp.append(problem.lower, np.where(is_equality, -np.inf, 0)),
        upper=jnp.append(problem.upper, np.full(is_equality.size, np.inf)),
        origin=jnp.append(problem.origin, np.zeros(is_equality.size)),
        reach=jnp.append(problem.reach, jnp.where(jnp.isfinite(worth) & (worth > 0), worth, 1)),
    )


def require_running_profit(verb: str, problem: Problem) -> None:
    """A terminal value alone gives the long run nothing to maximise."""
    if not problem.model._has("profit"):
        raise refusal(verb, "no profit", "a model with no profit per unit time")


@eqx.filter_jit
def input_status(problem: Problem, long_run: LongRunProblem) -> Array:
    """INVALID_INPUT if the problem is invalid, or if anything that is used changes with time."""
    model, count = long_run.model, len(long_run.model.controls)
    control = (long_run.origin + long_run.reach / 4)[:count]
    functions = [model.dynamics, model.profit]
    if (constraints := long_run.constraints) is not None:
        functions.append(lambda t, state, control: constraints.slack(state, control, t))
    at = problem, long_run.scale, control
    has_seasons = jnp.stack([varies_in_time(function, *at) for function in functions]).any()
    return first_status((has_seasons | ~is_valid(problem), Status.INVALID_INPUT))
