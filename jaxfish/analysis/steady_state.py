"""`steady_state`: where the best long-run policy holds a fishery, and the tax that leads there."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.analysis.fleet import catch_and_profit, landing_tax, managed
from jaxfish.analysis.long_run import LongRunProblem
from jaxfish.analysis.period_map import as_continuous, exponents
from jaxfish.analysis.pontryagin import STARTS, LongRunOptimum, long_run_optimum
from jaxfish.analysis.roots import most_searched
from jaxfish.analysis.stability import jacobian_on
from jaxfish.analysis.system import System, refuse_seasons, system_of, varies_in_time
from jaxfish.control.arcs import bound_name
from jaxfish.control.run import optimize
from jaxfish.core.errors import whole_number
from jaxfish.core.status import Result, Status, abridged, first_status, is_traced
from jaxfish.core.text import number, table
from jaxfish.kernels.lanes import frozen
from jaxfish.models.contract import is_pulsed, labelled, noise_notes
from jaxfish.models.fishery import OpenAccess
from jaxfish.models.problem import Problem, is_valid, require_problem, with_settings

MOST_SEARCHED = 100  # states, by starts at random
_OF_MAP = (
    "States are just after a pulse, the control is constant, and catch and profit are means over "
    "the period. Fishing in cycles may earn more: optimize shows that."
)


class SteadyState(Result):
    """The optimal steady state, if `status` says so; otherwise NaN.

    Attributes:
        state: Every state of the model: for an open-access fleet, stocks and then efforts.
        control: The constant control that holds it: for an open-access fleet, the taxes.
        costate: The current-value shadow price of each state.
        catch: What is taken from each state per unit time.
        profit: Profit per unit time.
        tax: For each control, the tax per unit of catch that brings an open-access fleet here.
            For a closed fishery it is the least tax that keeps the fleet out.
        stable: Whether the surviving states return after a small shock, with `control` held fixed.
        has_rival: Whether another steady state, of lower profit, is also a local optimum.
        status: A `Status` code.
        problem: What was solved.
    """

    state: Float[Array, " states"]
    control: Float[Array, " controls"]
    costate: Float[Array, " states"]
    catch: Float[Array, " states"]
    profit: Float[Array, ""]
    tax: Float[Array, " controls"]
    stable: Array
    has_rival: Array
    status: Array
    problem: Problem

    @property
    def _is_taxed(self) -> bool:
        return isinstance(self.problem.model, OpenAccess)

    @property
    def _effort(self) -> np.ndarray:
        control = np.asarray(self.control)
        return np.asarray(self.state)[-control.size :] if self._is_taxed else control

    def _notes(self) -> list[str]:
        if int(self.status) == Status.NOT_FOUND:
            return [
                "No steady state meets the optimality conditions: it may pay best to exhaust a "
                "stock or to fish in pulses, or a floor may be out of reach. Try optimize."
            ]
        if not self.ok:
            return []
        problem, model = self.problem, self.problem.model
        notes = [_OF_MAP] * is_pulsed(model) + noise_notes(model) + problem._cautions()
        notes += ["The problem's constraints play no part here."] * bool(problem.constraints)
        floors = np.full(len(model.states), -np.inf) if problem.floor is None else problem.floor
        for name, level, floor in zip(model.states, np.asarray(self.state), floors, strict=True):
            if name in model.stocks and level == 0:
                notes.append(f"{name} does not survive.")
            elif np.isclose(level, floor, rtol=1e-9, atol=0):
                notes.append(f"{name} is on its floor.")
            elif level < floor:
                notes.append(f"{name} is below its floor: only floors on stocks are held.")
        columns = map(np.asarray, (self._effort, self.control, problem.lower, problem.upper))
        for name, effort, value, low, high in zip(model.controls, *columns, strict=True):
            if self._is_taxed and effort == 0:
                notes.append(f"{name} is a lower bound: any tax from there up closes that fishery.")
            if value > high or (value < low and effort > 0):
                notes.append(
                    f"The {name} needed, {number(value)}, lies outside its bounds of "
                    f"{number(low)} to {number(high)}."
                )
            elif not self._is_taxed and value in (low, high):
                notes.append(f"{name} is on its bound ({bound_name(model, value > low, low)}).")
        if not self.stable:
            notes.append("A constant control does not hold this state: it needs feedback.")
        if self.has_rival and problem.discount > 0:
            notes.append(
                "Another steady state of lower profit is also locally optimal; which to head for "
                "can depend on the start, so check with optimize."
            )
        return notes

    def _summary(self) -> str:
        if not self.ok:
            return self.message
        model = self.problem.model
        fishery = model.fishery if isinstance(model, OpenAccess) else model
        state, costate = np.asarray(self.state), np.asarray(self.costate)
        worth = np.abs(costate) * np.where(state == 0, np.nan, np.abs(state))
        is_noise = worth < 1e-15 * abs(float(self.profit))
        prices = np.where(is_noise, 0, costate)
        states = zip(fishery.states, state, np.asarray(self.catch), prices, strict=False)
        taxes = [
            ("at least " if effort == 0 and tax > 0 else "") + number(tax)
            for effort, tax in zip(self._effort, np.asarray(self.tax), strict=True)
        ]
        controls = zip(fishery.controls, self._effort, taxes, strict=True)
        money = model.units.get("money", "")
        return "\n".join(
            [
                f"Optimal steady state at discount {number(self.problem.discount)}.",
                f"Profit per unit time: {number(self.profit, 9)} {money}".rstrip(),
                *abridged(self._notes()),
                "",
                table(
                    ["state", "level", "catch", "shadow price"],
                    [[labelled(model, name), *rest] for name, *rest in states],
                ),
                "",
                table(
                    ["control", "level", "landing tax"],
                    [[labelled(model, name), *rest] for name, *rest in controls],
                ),
            ]
        )


def steady_state(problem: Problem, *, starts: int = STARTS) -> SteadyState:
    """Solve dynamics = 0, discount * costate = dH/dstate and control = argmax H within bounds.

    H = profit + costate . dynamics is the current-value Hamiltonian, and the problem's `floor` is
    held. For an open-access fleet the best efforts are found first, and then the taxes that lead
    to them, whatever the bounds on the tax. For a model with pulses this is the steady state of one
    period's map. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: What to solve. Its `initial` state only hints at the size of each stock.
        starts: How many starts to search from. Of the local optima the most profitable is kept.
    """
    require_problem(problem)
    starts = whole_number("starts", starts, 1, 100_000)
    continuous = as_continuous(problem)
    checked = input_status(continuous)
    refuse_seasons(checked, "steady state")
    long_run = long_run_problem(as_continuous(problem, is_discounted=True))
    count, most = len(problem.model.stocks), most_searched(problem.model)
    found = long_run_optimum(long_run, starts, _turnpike(problem) if count > most else None)
    if most < count <= MOST_SEARCHED and not is_traced(found) and not found.is_found:
        found = long_run_optimum(long_run, starts)
    return _describe(problem, continuous, found, checked)


def _turnpike(problem: Problem) -> tuple[Array, Array, Array]:
    """The middle of the optimal path, which lies near the steady state if the horizon is long.
    Random starts seldom find that of a large model."""
    path = optimize(frozen(with_settings(managed(problem), constraints=())), explore=False)
    middle = len(path.control) // 2
    costate = path.costate[middle] * jnp.exp(problem.discount * path.time[middle])
    return frozen((path.state[middle], path.control[middle], costate))


def long_run_problem(problem: Problem) -> LongRunProblem:
    """The largest discounted profit. An open-access fleet has no upper limit on its effort."""
    return LongRunProblem.of(managed(problem), is_bounded=not isinstance(problem.model, OpenAccess))


@eqx.filter_jit
def input_status(problem: Problem) -> Array:
    """INVALID_INPUT if the problem is invalid, or its dynamics or its profit has seasons."""
    model, middle = problem.model, (problem.lower + problem.upper) / 2
    has_seasons = varies_in_time(model.dynamics, problem, middle)
    has_seasons |= varies_in_time(model.profit, problem, middle)
    return first_status((has_seasons | ~is_valid(problem), Status.INVALID_INPUT))


@eqx.filter_jit
def _describe(
    problem: Problem, continuous: Problem, optimum: LongRunOptimum, checked: Array
) -> SteadyState:
    model, (state, control, costate) = continuous.model, optimum[:3]
    if is_pulsed(problem.model):  # The continuous form prices the state of one period later.
        costate *= jnp.exp(problem.discount * model.period)
    if isinstance(model, OpenAccess):
        tax = landing_tax(model.fishery, state, control)
        # Where the tax can steer the fleet freely, one more boat is worth nothing.
        state, costate = jnp.concatenate([state, control]), jnp.concatenate([costate, 0 * control])
        control = tax
    else:
        tax = landing_tax(model, state, control)
    system = System(model, control, system_of(problem).scale)
    face = (state > 0) | system.signed
    jacobian = frozen(jacobian_on(system, state, face))
    # Absent states are given a decay as fast as the fastest among the rest.
    is_kept = face[:, None] & face & jnp.isfinite(jacobian)
    rate_scale = jnp.abs(jnp.diagonal(jacobian)).max()
    jacobian = jnp.where(is_kept, jacobian, jnp.diag(jnp.where(face, 0, -rate_scale)))
    status = first_status((checked != 0, checked), (~optimum.is_found, Status.NOT_FOUND))
    catch, profit = catch_and_profit(system, state)
    numbers = {"state": state, "control": control, "costate": costate}
    numbers |= {"catch": catch, "profit": profit, "tax": tax}
    return SteadyState(
        **{name: jnp.where(status == 0, value, jnp.nan) for name, value in numbers.items()},
        stable=(status == 0) & (exponents(model, jacobian)[0].real < 0),
        has_rival=optimum.has_rival,
        status=status,
        problem=problem,
    )
