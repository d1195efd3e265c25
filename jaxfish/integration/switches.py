"""Refusing a derivative through a switch that moves.

Where the equations jump, as in `if(t < tau, ...)` or `if(x < B, ...)`, a change in a parameter
moves the time of the jump. Automatic differentiation sees only the branch that was taken, so it
misses that effect. A switch does no harm if it stays put, if the path never meets it, or if the
equations are continuous across it. So the path itself is searched for one that does.
"""

from collections.abc import Iterable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced
from jaxfish.core.text import number
from jaxfish.kernels.branches import Sourced, branches
from jaxfish.kernels.failures import isolating_failure
from jaxfish.kernels.lanes import frozen
from jaxfish.models.contract import Model, is_pulsed
from jaxfish.models.parameters import slots
from jaxfish.models.problem import Problem, position
from jaxfish.models.tracing import by_structure, trace

Outputs = TypeVar("Outputs")
# The first branches only to stay accurate near zero. The second does so at the edges of steps.
_SMOOTH = ("exprel", "series_at")
_SAMPLES, _SUSPECTS, _BISECTIONS = 8, 4, 36
_LEAST_JUMP = 1e-5  # A share of the largest value of that rate, or of the profit, along the path.


def _equations(model: Model, t: Array, state: Array, control: Array) -> Array:
    return jnp.append(model.dynamics(t, state, control), model.profit(t, state, control))


def _branches(model: Model, *point: Array) -> list[Sourced]:
    arrays = jax.tree.leaves(eqx.filter(model, eqx.is_array))
    return branches(trace(model, _equations)[0], [*arrays, *point], _SMOOTH)


@by_structure
def _sources(model: Model) -> tuple[frozenset[str], ...]:
    """For each branch, what it depends on: parameters' names, "the time" and "the state"."""
    found: list[frozenset[str]] = []

    def look(model: Model, *point: Array) -> None:
        named = {id(slot.value): name for name, slot in slots(model).items()}
        names = [
            named.get(id(array), "") for array in jax.tree.leaves(eqx.filter(model, eqx.is_array))
        ]
        names += ["the time", "the state", ""]
        found.extend(frozenset(names[i] for i in each.sources) for each in _branches(model, *point))

    trace(model, look)
    return tuple(found)


def _movers(model: Model, varied: frozenset[str]) -> dict[int, str]:
    """The branches that may move, and what moves each. Any change at all moves the state."""
    return {
        index: "the state" if "the state" in sources else min(sources & varied)
        for index, sources in enumerate(_sources(model))
        if "the state" in sources or ("the time" in sources and sources & varied)
    }


@eqx.filter_jit
def _jump_times(
    problem: Problem,
    state: Float[Array, "times states"],
    control: Float[Array, "intervals controls"],
    chosen: tuple[int, ...],
) -> Array:
    """For each chosen branch, a time at which it changes along the path and the equations jump with
    it, or else infinity. The path is taken as straight within each interval."""
    model, count = problem.model, len(control)
    span, change = problem.horizon / count, jnp.diff(state, axis=0)
    if is_pulsed(model):
        # The next state is that after the pulse, so follow the rate instead.
        rates = jax.vmap(model.dynamics)(span * (np.arange(count) + 0.5), state[:-1], control)
        change = span * rates

    def at(interval: Array, share: Array) -> tuple[list[Array], Array]:
        point = (
            span * (interval + share),
            state[interval] + share * change[interval],
            control[interval],
        )
        found = _branches(model, *point)
        return [jnp.ravel(found[index].value) for index in chosen], _equations(model, *point)

    # Each interval is sampled at other phases, so that a short season is not missed in all of them.
    phase = np.arange(1, count + 1)[:, None] * (5**0.5 - 1) / 2 % 1
    shares = jnp.asarray(np.clip((np.arange(-1, _SAMPLES + 1) + phase) / _SAMPLES, 0, 1))
    flags, values = jax.vmap(jax.vmap(at, (None, 0)))(jnp.arange(count), shares)
    size = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0), axis=(0, 1))
    steps = jnp.nan_to_num(jnp.abs(jnp.diff(values, axis=1)) / size).max(axis=-1).ravel()

    def jump_time(which: int, segment: Array) -> Array:
        interval, sample = jnp.divmod(segment, _SAMPLES + 1)

        def halve(_: int, ends: Array) -> Array:
            is_same = jnp.all(at(interval, ends.mean())[0][which] == flags[which][interval, sample])
            return ends.at[jnp.where(is_same, 0, 1)].set(ends.mean())

        ends = jax.lax.fori_loop(0, _BISECTIONS, halve, shares[interval, sample + np.arange(2)])
        sides, (before, after) = jax.vmap(at, (None, 0))(interval, ends)
        flag = sides[which]
        jumps = jnp.any(flag[0] != flag[1]) & jnp.any(jnp.abs(after - before) > _LEAST_JUMP * size)
        return jnp.where(jumps, span * (interval + ends[1]), jnp.inf)

    def first_jump(which: int) -> Array:
        has_changed = jnp.any(flags[which][:, 1:] != flags[which][:, :-1], axis=-1).ravel()
        suspects = jax.lax.top_k(jnp.where(has_changed, steps, -1), _SUSPECTS)[1]
        return jax.vmap(lambda segment: jump_time(which, segment))(suspects).min()

    return jnp.stack([first_jump(which) for which in range(len(chosen))])


def meets_moving_switch(
    problem: Problem,
    state: Array,
    control: Array,
    varied: frozenset[str] = frozenset(),
    time: Array | None = None,
) -> tuple[Array | np.ndarray, list[str]]:
    """Whether the path meets a switch that moves with the state or with a `varied` parameter, and
    if that can be read, a sentence that names it. `time` is the grid, if that is not equal."""
    if not (movers := _movers(problem.model, varied)):
        return np.array(False), []
    times = _jump_times(*frozen((problem, state, control)), tuple(movers))
    if is_traced(times) or not np.isfinite(times).any():
        return jnp.isfinite(times).any(), []
    when = float(times.min())
    if time is not None:
        when = np.interp(when, np.linspace(0, problem.horizon, len(time)), time)
    return np.array(True), [
        f"the equations jump at time {number(when, 4)}, at a switch that moves with "
        f"{list(movers.values())[times.argmin()]}, and a derivative would miss that; smooth "
        "it, with tanh for instance"
    ]


def switch_notes(
    problem: Problem, state: Array, control: Array, time: Array | None = None
) -> list[str]:
    """For a policy that was sought by its gradient, which such a switch makes wrong."""
    causes = meets_moving_switch(problem, state, control, time=time)[1]
    return [f"The policy cannot be called optimal: {cause}." for cause in causes]


def _crosses(problem: Problem, state: Array, control: Array, varied: frozenset[str]) -> Array:
    crosses, causes = meets_moving_switch(problem, state, control, varied)
    if causes:
        raise InputError(causes[0])
    return jnp.asarray(crosses)


def require_no_moving_switch(
    problem: Problem, state: Array, control: Array, varied: Iterable[str] = ()
) -> None:
    """Raise if derivatives along this path, in the named parameters, would be wrong."""
    names = {("model", *slot.path): name for name, slot in slots(problem.model).items()}
    names[("horizon",)] = "the time"
    paths = (position(problem, name)[0] for name in varied)
    _crosses(problem, state, control, frozenset(names[path] for path in paths if path in names))


def jumps_in_time(model: Model) -> bool:
    return any("the time" in sources for sources in _sources(model))


def may_switch(model: Model) -> bool:
    return any(not sources.isdisjoint({"the time", "the state"}) for sources in _sources(model))


def refusing_moving_switches(
    problem: Problem, state: Array, control: Array, outputs: Outputs
) -> Outputs:
    """`outputs`, whose derivatives are refused if the path meets a switch that moves. Under `jit`
    or `vmap`, where no error can be raised, that member's derivatives are NaN."""
    if not is_traced(outputs) or not may_switch(problem.model):
        return outputs
    return _guarded(problem, state, control, outputs)


@eqx.filter_custom_jvp
def _guarded(problem: Problem, state: Array, control: Array, outputs: PyTree) -> PyTree:
    return outputs


@_guarded.def_jvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    (problem, state, control, outputs), moved = primals, tangents[0]
    varied = {
        name for name, slot in slots(problem.model).items() if slot.find(moved.model) is not None
    }
    varied |= set() if moved.horizon is None else {"the time"}
    crosses = _crosses(problem, state, control, frozenset(varied))
    if not jax.tree.leaves(tangents[-1]):
        return outputs, tangents[-1]
    return outputs, isolating_failure(lambda same: same, tangents[-1], crosses)
