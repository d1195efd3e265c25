"""Lake Albert under constant yield and constant effort: Tables 3.2 and 4.2."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish import plot
from jaxfish.control.run import optimize
from jaxfish.control.steady_state import steady_state
from jaxfish.core.text import number
from jaxfish.integration.fields import Field
from jaxfish.integration.roll_out import System, states_along
from jaxfish.integration.run import simulate
from jaxfish.io.scenario import load_scenario
from jaxfish.kernels.lanes import per_lane
from jaxfish.models.problem import Problem
from jaxfish.reproduce.entries import Cause, Comparison, Figures, compare, listed, trusted

TITLE = "Lubangakene (2025): the Lake Albert food chain"
_NAMES = ("h1", "h2", "h3", "N1", "N2", "N3")
_TABLE_3_2 = "1.58750 0.35714 1.78571 31.16119 5.17132 8.87502"
_TABLE_4_2 = "0.10356 0.13200 0.41879 32.36551 7.02524 13.08690"
_SWEEPS = 100
_STARTS = ([3] * 3, [5] * 3, [10] * 3, [25] * 3, [25, 25, 3], [3, 3, 25])


@eqx.filter_jit
def plain_sweep(problem: Problem) -> tuple[Array, Array]:
    """The dissertation's method: RK4 on the grid, from h = 0.5, with each update taken whole.

    Returns, for each iteration, the final stocks and the control that it then chose at each time.
    """
    model, span = problem.model, problem.horizon / problem.intervals
    zero = jnp.zeros_like(problem.initial)

    def hamiltonian(state: Array, control: Array, costate: Array) -> Array:
        now = jnp.zeros(())
        return model.profit(now, state, control) + costate @ model.dynamics(now, state, control)

    def along(rate: Any, start: Array, inputs: Array, span: Array) -> Array:
        """With the inputs interpolated linearly, on a clock that counts the steps."""

        def field(t: Array, value: Array, ends: Array) -> tuple[Array, None]:
            return span * rate(value, ends[0] + t % 1 * (ends[1] - ends[0])), None

        system, clock = (
            System(Field(functools.partial(per_lane, field))),
            np.arange(len(inputs) + 0.0),
        )
        return states_along(system, clock, start, jnp.stack([inputs[:-1], inputs[1:]], axis=1))

    def best_control(state: Array, costate: Array) -> Array:
        # The Hamiltonian is a parabola in each control.
        slope = jax.grad(hamiltonian, 1)(state, zero, costate)
        curvature = jnp.diagonal(jax.hessian(hamiltonian, 1)(state, zero, costate))
        return jnp.clip(-slope / curvature, problem.lower, problem.upper)

    def sweep(control: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        state = along(
            lambda x, u: model.dynamics(jnp.zeros(()), x, u), problem.initial, control, span
        )
        backward = jnp.stack([state, control], axis=1)[::-1]
        costate = along(lambda y, xu: jax.grad(hamiltonian)(xu[0], xu[1], y), zero, backward, span)
        control = jax.vmap(best_control)(state, costate[::-1])
        return control, (state[-1], control)

    start = jnp.full((problem.intervals + 1, zero.size), 0.5)
    return jax.lax.scan(sweep, start, length=_SWEEPS)[1]


def _problems() -> tuple[Problem, Problem]:
    return load_scenario("lake-albert-yield").problem, load_scenario("lake-albert-effort").problem


def tables() -> Comparison:
    by_yield, by_effort = _problems()
    catch = trusted(steady_state(by_yield)).control
    final = trusted(simulate(by_yield, catch)).state[-1]
    entries = compare("3.2", _NAMES, _TABLE_3_2, np.append(catch, final))

    best = trusted(steady_state(by_effort))
    finals, controls = map(np.asarray, plain_sweep(by_effort))
    cause = Cause("sweep not converged", np.append(controls[-1, -1], finals[-1]))
    entries += compare("4.2", _NAMES, _TABLE_4_2, np.append(best.control, best.state), cause)

    swing = np.abs(controls[-1] - controls[-2]).max()
    unfished = trusted(simulate(by_effort, 0)).state[-1]
    held = trusted(simulate(by_effort, [float(text) for text in _TABLE_4_2.split()[:3]]))
    ends = trusted(simulate(by_yield.set(initial=_STARTS[0]), catch)).extinction_time
    notes = [
        f"Table 4.2: ours is the optimal steady state. The re-enacted sweep has not settled after "
        f"{_SWEEPS} iterations: the last one still moves the effort by {number(swing, 3)}, in a "
        f"range of 0 to 1. Its final stocks lie close to the unfished ones ({listed(unfished)}), "
        "and the printed effort is the update made from them. Held throughout, the printed effort "
        f"earns {number(held.objective)} and leaves stocks of {listed(held.state[-1])}.",
        "Figure 3.4: a fixed catch can empty a stock in finite time. From stocks of 3, 3, 3, "
        f"tilapia is gone by month {number(ends[1], 4)} and perch by month {number(ends[2], 4)}.",
    ]
    return Comparison(entries, notes)


def figures() -> Figures:
    for chapter, problem in zip((3, 4), _problems(), strict=True):
        yield f"{chapter}.2", plot.solution(trusted(optimize(problem)))
        control = np.asarray(trusted(steady_state(problem)).control)
        levels = [share * control for share in (0.5, 1, 1.5)]
        yield f"{chapter}.3", plot.trajectories(problem, "h", levels)
        yield f"{chapter}.4", plot.trajectories(problem.set(control=control), "initial", _STARTS)
