"""The result of every solver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.control.arcs import Arc, find_arcs, impulse_notes
from jaxfish.control.history import History
from jaxfish.control.horizon_notes import accuracy_notes, rival_notes, settled_line, unsettled_notes
from jaxfish.control.prices import (
    Rows,
    by_constraint,
    conflicts,
    constrained_controls,
    price_table,
    prices_by_time,
    unmet_at_start,
)
from jaxfish.control.search import SAME_OPTIMUM
from jaxfish.core.errors import InputError
from jaxfish.core.status import Status
from jaxfish.core.text import number, table
from jaxfish.integration.depletion import depletion
from jaxfish.integration.integrators import Integrator
from jaxfish.integration.switches import switch_notes
from jaxfish.integration.trajectory import (
    catch_along,
    needs_totals,
    profit_line,
    state_table,
    step_notes,
)
from jaxfish.models.features import notes_on
from jaxfish.models.problem import Problem, is_endless, with_settings
from jaxfish.models.result import TraceableResult
from jaxfish.models.zones import zones_of

_MAX_PRINTED_ARCS = 24
_HARD_FOR_FIRST_ORDER = (
    "Constraints, and unstable paths such as a fixed catch on a low stock, are hard for this "
    "method: the newton method is made for them."
)
_REPLACED = (
    "The start that was given lies outside the bounds, blows up or breaks a constraint, so the "
    "solver began from another policy. keep_start=True, or --keep-start, forbids that."
)
_MAY_BE_FROM_THE_START = (Status.STALLED, Status.INFEASIBLE, Status.NON_FINITE)
_NEEDS_FEEDBACK = (
    "The path is strongly unstable: the least error grows if this policy is replayed, so in "
    "practice it must be adjusted to the stock as it goes."
)


def method_label(method: str, relaxation: Array | float | None) -> str:
    """A solver's name, with the weight that tells one textbook sweep from another."""
    return method if relaxation is None else f"{method[:-1]} {float(relaxation):.10g})"


class Solution(TraceableResult):
    """An optimal policy, if `status` says so; otherwise the solver's last attempt.

    Attributes:
        time: The grid times.
        control: The policy on each interval.
        state: The state at each grid time.
        costate: The present-value shadow prices: d objective / d state at each grid time.
        multiplier: The objective lost per unit rise of each floor at each grid time.
        bound_multiplier: The objective gained per unit rise of the bound that holds each control.
        objective: Discounted profit, from an integration finer than the solver's own.
        residual: The gain still offered by the Hamiltonian's slope, as a share of the profit.
        iterations: How many the solver took.
        evaluations: How many of the model those took, counting each derivative of it as one more.
        relative_change: The textbook sweep's last change in a control, state or costate, as a
            share of its size. NaN for the other solvers.
        start_replaced: Whether the solver began from another policy than the `start` given.
        integration_error: The relative change in profit when the integration step is halved.
        is_linear: Whether the Hamiltonian is linear in each control.
        history: Profit and residual by iteration, thinned after the first hundred or so.
        start_objectives: The profit of the optimum that each start led to; NaN if to none.
        status: A `Status` code.
        problem: What was solved.
        method: The solver's name.
        relaxation: The textbook sweep's weight, or else None.
        substeps: The solver's fixed steps in each interval.
        steady_state: With no final time, the state in which the path settles. Otherwise None.
        objective_error: With no final time, an estimate of how far `objective` is from the present
            value of the best policy that varies continuously for ever. Otherwise None.
    """

    time: Float[Array, " times"]
    control: Float[Array, "intervals controls"]
    state: Float[Array, "times states"]
    costate: Float[Array, "times states"]
    multiplier: Float[Array, "times states"]
    bound_multiplier: Float[Array, "intervals controls"]
    objective: Float[Array, ""]
    residual: Float[Array, ""]
    iterations: Array
    evaluations: Array
    relative_change: Array
    start_replaced: Array
    integration_error: Float[Array, ""]
    is_linear: Array
    history: History
    start_objectives: Array | np.ndarray
    status: Array
    substeps: int | Array
    relaxation: Array | None
    _rows: Rows
    _is_unstable: Array
    method: str = eqx.field(static=True)
    _integrator: Integrator | None = eqx.field(static=True)
    _is_exact: bool = eqx.field(static=True)
    _keeps_start: bool = eqx.field(static=True)
    steady_state: Float[Array, " states"] | None = None
    objective_error: Float[Array, ""] | None = None
    _has_doubt: Array | None = None

    @property
    def _finite(self) -> Problem:
        """The problem; or with no end, one with as many equal intervals over the path's time."""
        if not is_endless(problem := self.problem):
            return problem
        horizon = jax.lax.stop_gradient(self.time[-1])
        control = jnp.atleast_2d(problem.control)[0]
        return with_settings(problem, horizon=horizon, intervals=len(self.control), control=control)

    @property
    def arcs(self) -> list[Arc]:
        """Each control's arcs in order of time, with switches placed inside their intervals."""
        if np.ndim(self.status):
            raise InputError("arcs belong to one solution: pick a member with jax.tree.map")
        path = self.time, self.state, self.control
        is_constrained = constrained_controls(self.problem, *path, self._rows)
        found = map(np.asarray, (self.time, self.control, self.is_linear, is_constrained))
        return find_arcs(self.problem, *found)

    @property
    def price(self) -> Array:
        """For each of the problem's `constraints`: the present value of one more unit of slack, at
        every time that it applies. It is differentiable."""
        return abs(prices_by_time(self.problem, self._rows)).sum(axis=-2)

    @property
    def violation(self) -> Array:
        """For each of the problem's `constraints`: the most that it is broken by, in its units."""
        worst = -self._rows.slack.min(axis=-2).clip(max=0)
        return abs((worst[..., None] * by_constraint(self.problem)[0]).max(axis=-2, initial=0))

    @property
    def catch(self) -> Array:
        """The catch of each state per unit time, as for a `Trajectory`."""
        return catch_along(self.problem, self.time, self.state, self.control)

    def _notes(self) -> list[str]:
        notes = [_REPLACED] * bool(self.start_replaced)
        if int(self.status) == Status.SMALL_CHANGE:
            notes.append(
                f"The last relative change is {number(self.relative_change, 2)}, and the residual "
                f"is {number(self.residual, 2)}."
            )
        elif self._keeps_start and int(self.status) in _MAY_BE_FROM_THE_START:
            notes.append("The start was kept as asked, and may be the cause.")
        notes += self._findings()
        if int(self.status) in (Status.CONVERGED, Status.INACCURATE):
            notes += accuracy_notes(self.objective, self.objective_error)
        return notes

    def _findings(self) -> list[str]:
        if int(self.status) == Status.INFEASIBLE:
            found = jax.tree.map(np.asarray, (self.time, self.state, self.multiplier, self._rows))
            return conflicts(self.problem, *found)
        if int(self.status) == Status.NOT_FOUND:
            return [self._spared_stock()]
        if int(self.status) == Status.UNSETTLED:
            return unsettled_notes(
                self.problem.model, np.asarray(self.time), np.asarray(self.state)
            )
        fixed = int(self.substeps) if self._is_exact else None
        notes = step_notes(self._finite, self._integrator, fixed, self.status, self.state)
        if not self.ok:
            notes += switch_notes(self._finite, self.state, self.control, self.time)
            is_held = np.any(self.multiplier > 0) or np.any(self.price > 0)
            return notes or [_HARD_FOR_FIRST_ORDER] * bool(is_held and self.method != "newton")
        if self._is_exact:
            notes.append(f"Halving the step shows an error of {number(self.integration_error, 2)}.")
        notes += self._other_optima() + self._exhausted_stocks()
        notes += impulse_notes(self.problem, *map(np.asarray, (self.control, self.is_linear)))
        notes += unmet_at_start(self.problem, self.time[1], self.control, self._rows)
        notes += [_NEEDS_FEEDBACK] * bool(self._is_unstable)
        if is_endless(self.problem):
            return notes + notes_on("optimize", self.problem, ["terminal value"])
        notes += notes_on("optimize", self.problem)
        time = np.asarray(self.time)
        # Past the time at which the discount factor falls to 100 times the residual, an error of 1%
        # in the policy no longer shows in the residual.
        visible = -np.log(max(float(self.residual), 1e-15) * 100)
        if float(self.problem.discount) * time[-1] > visible > 0:
            notes.append(
                f"After time {number(visible / self.problem.discount, 3)} discounting leaves so "
                "little at stake that the policy there is only loosely determined."
            )
        return notes

    def _other_optima(self) -> list[str]:
        profits, others = np.sort(np.asarray(self.start_objectives))[::-1], [float(self.objective)]
        for profit in profits[~np.isnan(profits)]:
            if others[-1] - profit > SAME_OPTIMUM * max(abs(others[0]), abs(profit)):
                others.append(profit)
        if self.objective_error is not None:
            # Two runs to one steady state, on different grids, differ by about the error.
            rivals = [x for x in others[1:] if others[0] - x > 2 * self.objective_error]
            return rival_notes(rivals, bool(self._has_doubt))
        if len(others) == 1:
            return []
        return [
            "The starts disagree: this is the best local optimum found, and others earn "
            f"{', '.join(number(profit, 6) for profit in others[1:4])}. More starts may find a "
            "better one."
        ]

    def _exhausted_stocks(self) -> list[str]:
        state, time, model = np.asarray(self.state), np.asarray(self.time), self.problem.model
        is_exhausted = (np.asarray(self.multiplier) > 0) & (state < 1e-5 * state[0])
        if not is_exhausted.any() or (emptied := depletion(self.problem)) is None:
            return []
        return [
            f"{name} is fished to the brink of extinction by time {number(time[spent.argmax()])}; "
            "set a floor to keep it."
            if name in model.stocks and is_drained
            else f"{name} is held at zero at time {number(time[spent.argmax()])}."
            for name, spent, is_drained in zip(
                model.states, is_exhausted.T, np.any(emptied.drained_by, axis=1), strict=True
            )
            if spent.any()
        ]

    def _spared_stock(self) -> str:
        model, state = self.problem.model, np.asarray(self.state)
        is_stock = np.isin(model.states, model.stocks) & (state[0] > 0)
        left = np.where(is_stock, state.min(axis=0) / np.where(is_stock, state[0], 1), np.inf)
        return (
            f"This is only the best policy that keeps {model.states[left.argmin()]} alive. One "
            "that lets it die out may earn more, but optimize cannot follow a stock past zero. To "
            "ask for this policy, set a floor of 0."
        )

    def _control_table(self) -> str:
        """For a model too large to list its arcs: each kind of control's mean, and the share of its
        zones and intervals that it spends on each bound."""
        problem, zones = self.problem, zones_of(self.problem.model)
        names = ("all controls",) if zones is None else zones.model.controls
        control = np.asarray(self.control)
        columns = (
            control,
            control <= np.asarray(problem.lower),
            control >= np.asarray(problem.upper),
        )
        mean, low, high = (each.reshape(-1, len(names)).mean(axis=0) for each in columns)
        rows = [[name, mean[i], f"{low[i]:.0%}", f"{high[i]:.0%}"] for i, name in enumerate(names)]
        return table(["control", "mean", *problem.model.bound_names], rows, 5)

    def _summary(self) -> str:
        model = self.problem.model
        lines = [
            f"{self.method}: {self.message}",
            profit_line(model, self.objective) + ("" if self.ok else " (not an optimum)"),
            f"Residual {number(self.residual, 2)} after {int(self.iterations)} iterations",
            *settled_line(self.time, self.steady_state, self.objective_error) * bool(self.ok),
            "",
            state_table(model, self.state),
        ]
        if self.ok and self.problem.constraints:
            lines += ["", price_table(self.problem, self._rows, float(self.objective))]
        if self.ok and needs_totals(model):
            lines += ["", self._control_table()]
        elif self.ok:
            arcs = self.arcs
            lines += ["", table(["control", "arc", "from", "to"], arcs[:_MAX_PRINTED_ARCS], 5)]
            if len(arcs) > _MAX_PRINTED_ARCS:
                lines.append(f"and {len(arcs) - _MAX_PRINTED_ARCS} more arcs")
        return "\n".join(lines)
