"""`steady_state`: where the best long-run policy holds a fishery, and the tax that leads there."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.analysis.fleet import (
    catch_and_profit,
    catch_notes,
    is_fishery,
    landing_tax,
    listed,
    managed,
)
from jaxfish.analysis.long_run import (
    LongRunProblem,
    input_status,
    long_run_problem,
    path_rows,
    require_running_profit,
)
from jaxfish.analysis.period_map import PeriodMap, exponents, is_too_coarse
from jaxfish.analysis.pontryagin import MOST_SEARCHED, STARTS, LongRunOptimum, long_run_optimum
from jaxfish.analysis.roots import most_searched
from jaxfish.analysis.stability import jacobian_on
from jaxfish.analysis.system import FixedControl, refuse_seasons
from jaxfish.control.arcs import bound_name
from jaxfish.control.run import optimize
from jaxfish.core.errors import whole_number
from jaxfish.core.status import Status, abridged, first_status
from jaxfish.core.text import number, table
from jaxfish.kernels.lanes import frozen
from jaxfish.models.contract import (
    OTHER_BOUNDS,
    is_pulsed,
    labelled,
)
from jaxfish.models.features import admit, notes_on
from jaxfish.models.fishery import OpenAccess
from jaxfish.models.problem import Problem, state_scale, time_span, with_settings
from jaxfish.models.result import TraceableResult

_OF_MAP = (
    "States are just after a pulse, the control is constant, and catch and profit are means over "
    "the period. Fishing in cycles may earn more: optimize shows that."
)


class SteadyState(TraceableResult):
    """The optimal steady state, if `status` says so; otherwise NaN.

    Attributes:
        state: Every state of the model: for an open-access fleet, stocks and then efforts.
        control: The constant control that holds it: for an open-access fleet, the taxes.
        costate: The current-value shadow price of each state, or NaN for a stock that a fixed
            catch has emptied.
        catch: What is taken from each state per unit time, or NaN where that is not known.
        profit: Profit per unit time.
        tax: For each control, the tax per unit of catch that brings an open-access fleet here.
            For a closed fishery it is the least tax that keeps the fleet out. It is NaN for a
            control that lands no known catch, or whose rent is not defined.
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
    _binds: Array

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
                "stock or to fish in pulses, or a floor or a constraint may be out of reach. "
                "Try optimize."
            ]
        if not self.ok:
            return []
        problem, model = self.problem, self.problem.model
        notes = [_OF_MAP] * is_pulsed(model) + notes_on("steady_state", problem)
        notes += self._limit_notes() + catch_notes(model, ~np.isnan(self.catch))
        if np.isnan(self.tax).any():
            untaxed = listed(np.array(model.controls)[np.isnan(self.tax)])
            notes.append(f"No landing tax is given for {untaxed}: it needs a known catch and rent.")
        floors = np.full(len(model.states), -np.inf) if problem.floor is None else problem.floor
        for name, level, floor in zip(model.states, np.asarray(self.state), floors, strict=True):
            if name in model.stocks and level == 0:
                notes.append(f"{name} does not survive.")
            elif np.isclose(level, floor, rtol=1e-9, atol=0):
                notes.append(f"{name} is on its floor.")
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
                label = bound_name(model, value > low, low)
                place = label if label in OTHER_BOUNDS else f"bound ({label})"
                notes.append(f"{name} is on its {place}.")
        if not self.stable:
            notes.append("A constant control does not hold this state: it needs feedback.")
        if self.has_rival and problem.discount > 0:
            notes.append(
                "Another steady state of lower profit is also locally optimal; which to head for "
                "can depend on the start: thresholds, or --basins, finds where that changes."
            )
        return notes

    def _limit_notes(self) -> list[str]:
        """Which constraints bind, and when they are held."""
        problem, rows = self.problem, path_rows(self.problem)
        binding = [row.source.text for row, binds in zip(rows, self._binds, strict=True) if binds]
        notes = [f"The constraint {text} binds." for text in dict.fromkeys(binding)]
        if is_pulsed(problem.model) and (rows or problem.floor is not None):
            notes.append("Floors and constraints are held just after each pulse, not in between.")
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

    H = profit + costate . dynamics is the current-value Hamiltonian. The problem's `floor` and its
    path constraints are held, and the message names any limit that concerns a total, a final value
    or a change, which a steady state does not have.

    For an open-access fleet the best efforts are found first, and then the taxes that lead to them,
    whatever the bounds on the tax. For a model with pulses this is the steady state of one period's
    map. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: What to solve. Its `initial` state only hints at the size of each stock.
        starts: How many starts to search from. Of the local optima the most profitable is kept.

    Returns:
        A `SteadyState`. Its numbers are NaN unless it is `ok`.

    Example:
        >>> best = steady_state(load_scenario("clark").problem.set(discount=0.05))
        >>> round(float(best.state[0]), 2)
        47.22
    """
    admit("steady_state", problem)
    starts = whole_number("starts", starts, 1, 100_000)
    require_running_profit("steady_state", problem)
    long_run = long_run_problem(problem)
    checked = input_status(problem, long_run)
    refuse_seasons(checked, "steady_state")
    count, most = len(problem.model.stocks), most_searched(problem.model)
    if count <= most:
        found = long_run_optimum(long_run, starts)
    else:
        found = long_run_optimum(long_run, starts, _turnpike(problem), count <= MOST_SEARCHED)
    return _describe(problem, long_run, found, checked)


def _turnpike(problem: Problem) -> tuple[Array, Array, Array]:
    """The middle of the optimal path, which lies near the steady state if the horizon is long.
    Random starts seldom find that of a large model."""
    fishery, held = managed(problem), {row.constraint for row in path_rows(problem)}
    constraints = [each for index, each in enumerate(fishery.constraints) if index in held]
    finite = with_settings(fishery, constraints=constraints, horizon=time_span(problem))
    path = optimize(frozen(finite), explore=False)
    middle = len(path.control) // 2
    costate = path.costate[middle] * jnp.exp(problem.discount * path.time[middle])
    return frozen((path.state[middle], path.control[middle], costate))


@eqx.filter_jit
def _describe(
    problem: Problem, long_run: LongRunProblem, optimum: LongRunOptimum, checked: Array
) -> SteadyState:
    state, control, costate = optimum[:3]
    model = long_run.accounts_at(state)
    has_unknown_catch = long_run.is_drained(model, state, control).any()
    # The costate equation prices a stock that can last, and one under a fixed catch cannot.
    is_unpriced = long_run.is_drained(long_run.model, state, control)
    if is_pulsed(problem.model):  # The continuous form prices the state of one period later.
        costate *= jnp.exp(problem.discount * model.period)
    costate = jnp.where(is_unpriced, jnp.nan, costate)
    is_rough, tax = is_too_coarse(model, state, control), landing_tax(model, state, control)
    # A fleet that needs another control too, such as investment, has costs that its rent omits.
    tax = jnp.where(optimum.binds.any() & ~is_fishery(model).all(), jnp.nan, tax)
    if isinstance(problem.model, OpenAccess):
        # Where the tax can steer the fleet freely, one more boat is worth nothing.
        state, costate = jnp.concatenate([state, control]), jnp.concatenate([costate, 0 * control])
        control, fleet = tax, problem.model
        model = dataclasses.replace(model, model=fleet) if isinstance(model, PeriodMap) else fleet
    system = FixedControl(model, control, state_scale(problem.initial))
    face = (state > 0) | system.signed
    jacobian = frozen(jacobian_on(system, state, face))
    # Absent states are given a decay as fast as the fastest among the rest.
    is_kept = face[:, None] & face & jnp.isfinite(jacobian)
    rate_scale = jnp.abs(jnp.diagonal(jacobian)).max()
    jacobian = jnp.where(is_kept, jacobian, jnp.diag(jnp.where(face, 0, -rate_scale)))
    catch, profit = catch_and_profit(system, state)
    status = first_status(
        (checked != 0, checked),
        (~optimum.is_found, Status.NOT_FOUND),
        (is_rough, Status.INACCURATE),
        (has_unknown_catch & (profit != 0), Status.UNKNOWN_CATCH),
    )
    numbers = {"state": state, "control": control, "costate": costate}
    numbers |= {"catch": catch, "profit": profit, "tax": tax}
    return SteadyState(
        **{name: jnp.where(status == 0, value, jnp.nan) for name, value in numbers.items()},
        stable=(status == 0) & (exponents(model, jacobian)[0].real < 0),
        has_rival=optimum.has_rival,
        status=status,
        problem=problem,
        _binds=optimum.binds,
    )
