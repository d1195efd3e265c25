"""The result of a simulation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxfish.core.status import Status, abridged
from jaxfish.core.text import number, table
from jaxfish.integration.integrators import Integrator, is_difference_scheme, is_implicit, name_of
from jaxfish.integration.steps import STEP_FAILURES, stiffness_notes
from jaxfish.models.contract import Model, has_profit, is_pulsed, known_catch, labelled
from jaxfish.models.features import notes_on
from jaxfish.models.problem import Problem, signed_mask
from jaxfish.models.result import TraceableResult
from jaxfish.models.tracing import differentiable
from jaxfish.models.zones import zones_of

MANY_STATES = 12
_ONE_OF_MANY = "This is one random path: another seed gives another."


class Trajectory(TraceableResult):
    """A fishery's path under a given policy.

    Attributes:
        time: The grid times.
        state: The state at each grid time.
        control: The policy asked for, or a rule's mean, on each interval.
        objective: Discounted profit, with the terminal value.
        extinction_time: When each stock was driven to zero; infinite if it never was.
        status: A `Status` code.
        problem: What was simulated.
    """

    time: Float[Array, " times"]
    state: Float[Array, "times states"]
    control: Float[Array, "intervals controls"]
    objective: Float[Array, ""]
    extinction_time: Float[Array, " states"]
    status: Array
    _integrator: Integrator | None = eqx.field(static=True)
    _substeps: int | None = eqx.field(static=True)
    _has_noise: bool = eqx.field(static=True, default=False)

    @property
    def catch(self) -> Float[Array, "times states"]:
        """The catch of each state per unit time, at each grid time, under the control of the
        interval that begins there, or at the horizon that of the last. NaN where it is not known.
        """
        return catch_along(self.problem, self.time, self.state, self.control)

    def _notes(self) -> list[str]:
        problem, time = self.problem, np.asarray(self.time)
        notes = step_notes(problem, self._integrator, self._substeps, self.status, self.state)
        notes += [f"Warning: {text}" for text in bound_warnings(problem)]
        notes += [_ONE_OF_MANY] * self._has_noise
        notes += notes_on("simulate", problem, [] if self._has_noise else ["noise"])
        if not self.ok and not np.isfinite(
            problem.model.profit(self.time[0], problem.initial, self.control[0])
        ):
            notes.append("The profit is not finite at the start, under this control. Give another.")
        if int(self.status) == Status.NEGATIVE_STOCK and is_pulsed(problem.model):
            notes.append("If a pulse takes more than there is, limit that with min or max.")
        for index, name in enumerate(problem.model.states):
            path = np.asarray(self.state)[:, index]
            is_empty = (path < 1e-9 * path[0]) & (name in problem.model.stocks)
            if np.isfinite(extinct := self.extinction_time[index]):
                fate = "extinct" if name in problem.model.stocks else "zero"
                notes.append(f"{name} is {fate} from time {number(extinct)}.")
            elif not self.ok and is_empty.any():
                notes.append(
                    f"The likely cause is that {name} is emptied by time "
                    f"{number(time[is_empty.argmax()])}, where a cost that grows as the stock "
                    "shrinks has no bound: fish less."
                )
            floor = -np.inf if problem.floor is None else float(problem.floor[index])
            if (is_low := path < floor - 1e-6 * abs(floor)).any():
                notes.append(f"{name} is below its floor at time {number(time[is_low.argmax()])}.")
        return notes

    def _summary(self) -> str:
        headline = f"Simulated to time {number(self.time[-1])}."
        notes = " ".join([headline, *abridged(self._notes())]) if self.ok else self.message
        return "\n".join(
            [
                notes,
                *[profit_line(self.problem.model, self.objective)] * has_profit(self.problem.model),
                "",
                state_table(self.problem.model, self.state),
            ]
        )


@eqx.filter_jit
def catch_along(problem: Problem, time: Array, state: Array, control: Array) -> Array:
    """`Trajectory.catch`, for one path or a batch of them."""
    if state.ndim > 2:
        return eqx.filter_vmap(catch_along)(problem, time, state, control)
    model = problem.model
    rates = jax.vmap(differentiable(model).catch)(time, state, jnp.vstack([control, control[-1:]]))
    # A fixed catch stops when its stock is gone, though the equations would go on taking it.
    is_gone = (state <= 0) & ~signed_mask(model)
    return jnp.where(known_catch(model), jnp.where(is_gone, 0, rates), jnp.nan)


def caught_stocks(model: Model, catch: ArrayLike) -> dict[str, np.ndarray]:
    """The path of the catch of each stock for which it is known."""
    paths = zip(model.states, np.asarray(catch).T, strict=True)
    return {name: path for name, path in paths if name in model.stocks and np.isfinite(path).any()}


def bound_warnings(problem: Problem) -> list[str]:
    """A sentence for each control that the problem's policy takes outside its bounds."""
    control, low, high = map(np.atleast_2d, (problem.control, problem.lower, problem.upper))
    excess = np.maximum(low - control, control - high) - 1e-9 * np.nan_to_num(high - low, posinf=0)
    return [
        f"{problem.model.controls[i]} reaches {number(control[excess[:, i].argmax(), i])}, outside "
        f"its bounds of {number(low[0, i])} to {number(high[0, i])}."
        for i in np.flatnonzero(excess.max(axis=0) > 0)[:5]
    ]


def step_notes(
    problem: Problem,
    integrator: Integrator | None,
    substeps: int | None,
    status: Array | Status,
    path: ArrayLike | None = None,
) -> list[str]:
    """What to say of the integration: that the model is stiff, or that its error is unchecked."""
    if integrator is not None and is_difference_scheme(integrator, substeps):
        return [
            f"These are the numbers of {name_of(integrator)} with substeps = {substeps}, which "
            "can be far from those of the differential equation."
        ]
    is_suspect = int(status) in STEP_FAILURES and not is_implicit(integrator)
    return stiffness_notes(problem, path) if is_suspect else []


def profit_line(model: Model, objective: Array) -> str:
    return f"Discounted profit: {number(objective, 9)} {model.units.get('money', '')}".rstrip()


def needs_totals(model: Model) -> bool:
    return len(model.states) > MANY_STATES


def state_table(model: Model, state: ArrayLike) -> str:
    """For a large model, by species if it has zones, and else for its first states."""
    state, heading = np.asarray(state), "state"
    if needs_totals(model) and (zones := zones_of(model)) is not None:
        model, state, heading = zones.model, np.asarray(zones.totals(state)), "all zones"
    rows = [
        [labelled(model, name), path[0], path.min(), path[-1]]
        for name, path in zip(model.states[:MANY_STATES], state.T, strict=False)
    ]
    more = [f"and {len(model.states) - MANY_STATES} more states"] if needs_totals(model) else []
    return "\n".join([table([heading, "start", "lowest", "end"], rows), *more])
