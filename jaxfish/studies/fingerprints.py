"""What tells one run from another, so that a checkpoint never resumes the wrong one.

Code cannot be compared across releases of Python, JAX and jaxfish, but numbers can. So a model's
equations are known by their values at thousands of points, and a task by its results for a few
members.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.precision import epsilon
from jaxfish.integration.paths import RuleFunction
from jaxfish.models.contract import is_pulsed, pulse_of, shock_count, terminal_value_at
from jaxfish.models.problem import Problem, named_values, signed_mask, state_scale, time_span
from jaxfish.studies.checkpoint import Fingerprint, digest
from jaxfish.studies.design import Members, count, take
from jaxfish.studies.runner import Runner, pilot
from jaxfish.studies.tasks import SEED, Task

_MOST_POINTS, _MOST_NUMBERS, _MOST_EXTREMES = 16_384, 4_000_000, 28


def identity(problem: Problem, members: Members, runner: Runner) -> dict[str, object]:
    """What must be exactly the same for a run to resume."""
    task = runner.task
    texts = {f"constraint {index}: {each}": 0 for index, each in enumerate(problem.constraints)}
    return {
        "scenario": digest(named_values(problem) | {"intervals": problem.intervals} | texts),
        "members": digest(members),
        "task": task.name,
        "outputs": sorted(runner.shapes),
        "options": {name: _described(value) for name, value in task.options},
        "substeps": runner.substeps,
        "precision": str(jnp.result_type(float)),
    }


def fingerprints(problem: Problem, members: Members, runner: Runner) -> dict[str, Fingerprint]:
    """What must be the same but for rounding."""
    columns = np.hstack([values.reshape(len(values), -1) for values in members.values()])
    extremes = take(members, np.r_[columns.argmin(axis=0), columns.argmax(axis=0)][:_MOST_EXTREMES])
    size = min(_MOST_POINTS, _MOST_NUMBERS // problem.initial.size)
    spread = pilot(members, size)
    points = {
        name: np.concatenate([extremes[name], values[np.arange(size) % count(spread)]])[:size]
        for name, values in spread.items()
        if name != SEED
    }
    sums = _equation_sums(problem, runner.task.policy, points, size)
    return {
        "equations": Fingerprint(np.asarray(sums), epsilon() ** 0.5),
        "probe": _results(runner.task, runner(pilot(members, 4))),
        "extremes": _results(runner.task, runner(extremes)),
    }


def _results(task: Task, found: Members) -> Fingerprint:
    """An optimum's profit is far better determined than its policy, so only that is compared."""
    values, slack = [], []
    for name in sorted(found.keys() - {"iterations", *task.diagnostics}):
        own = np.nan_to_num(found[name].reshape(len(found[name]), -1)[:, -8:], posinf=0, neginf=0)
        is_loose = task.name == "optimize" and name != "objective"
        share = (
            (np.inf if "objective" in found else 1e-3) if is_loose else max(task.tolerance, 1e-6)
        )
        values.append(own)
        slack.append(share * (np.abs(own) + 1e-6 * np.abs(own).max() + 1e-300))
    return Fingerprint(np.hstack(values), np.hstack(slack))


@eqx.filter_jit
def _equation_sums(
    problem: Problem, rule: RuleFunction | None, members: Members, size: int
) -> Array:
    """For each equation, a weighted sum over members, times, states and controls of all sizes."""
    model, random = problem.model, np.random.RandomState(0)  # NumPy keeps this stream for good.
    states = 10 ** random.uniform(-3, 1, (size, problem.initial.size))
    states *= np.where(signed_mask(model), random.choice([-1, 1], states.shape), 1)
    shares = random.uniform(size=(size, problem.lower.size)) ** random.choice([1, 4, 16], (size, 1))

    def values(own: Members, time: Array, state: Array, share: Array, shock: Array) -> Array:
        member = problem.set(**own)
        model, t, state = (
            member.model,
            time * time_span(member),
            state * state_scale(member.initial),
        )
        lower = jnp.where(jnp.isinf(member.lower), jnp.minimum(member.upper, 0) - 1, member.lower)
        point = t, state, lower + share * jnp.nan_to_num(member.upper - lower, posinf=2)
        parts = [model.dynamics(*point), model.profit(*point), terminal_value_at(model, t, state)]
        parts += [model.noise(*point)] if model._has("noise") else []
        parts += [pulse_of(model, *point, shock), model.period] if is_pulsed(model) else []
        return jnp.hstack(parts + ([] if rule is None else [rule(t, state)]))

    shocks = random.normal(size=(size, shock_count(model)))
    found = jax.vmap(values)(
        members, *map(jnp.asarray, (random.uniform(size=size), states, shares, shocks))
    )
    # On a logarithmic scale, so that a change shows however small or large the values are.
    found = jnp.sign(found) * (jnp.log(jnp.abs(found)) + 100)
    return jnp.dot(random.uniform(1, 2, size), jnp.where(jnp.isfinite(found), found, 0)) / size


def _described(option: object) -> str:
    """Text that is the same in every process, which the address in an object's repr is not."""
    if hasattr(option, "_digest"):
        return f"rule {option._digest}"
    return repr(option) if isinstance(option, str | int | float | None) else type(option).__name__
