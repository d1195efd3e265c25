"""What an ensemble can compute for each member. A task maps a problem to named arrays."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfish.control.refinement import lanes_for
from jaxfish.control.run import optimize
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.status import Result, Status, first_status
from jaxfish.integration.advance import Stepping
from jaxfish.integration.integrators import Integrator, as_integrator
from jaxfish.integration.member import Plan, member_path
from jaxfish.integration.paths import Keep, RuleFunction
from jaxfish.integration.steps import MAX_SUBSTEPS
from jaxfish.models.contract import is_noisy
from jaxfish.models.features import notes_on
from jaxfish.models.parameters import element_names
from jaxfish.models.problem import Problem, is_valid
from jaxfish.studies.checkpoint import digest

Outputs = dict[str, Array]
SEED = "random seed"  # The name of the members' column that holds their `member_seeds`.
_MAX_BAND_TIMES = 500
_OPTIONS_OF_SIMULATE = ("substeps", "integrator", "noise", "policy")
# "solver" stands for `method`, a name that `sensitivity` has for its own.
_OPTIONS_OF_OPTIMIZE = (
    *("solver", "starts", "tolerance", "max_iterations", "substeps", "relaxation", "optimizer"),
    *("integrator", "explore", "relative_change"),
)
_OF_STATES = (
    "state",
    "final_state",
    "lowest_state",
    "extinction_time",
    "stable_state",
    "costate",
    "mean_state",
)
_OF_CONTROLS = ("control", "mean_control", "first_control", "tax", "upper_bound_price")


@dataclasses.dataclass(frozen=True)
class Task(abc.ABC):
    """Hashable, so that equal tasks share a compiled program."""

    outputs: tuple[str, ...] | None = None
    options: tuple[tuple[str, Any], ...] = ()
    substeps: int | None = None
    has_nested_noise: bool = True  # A checkpoint of format 1 was made without.
    follows_extinction: bool = True

    name: ClassVar[str]
    verb: ClassVar[str] = ""  # Its row in the table of features. A user's function has none.
    offers: ClassVar[tuple[str, ...]] = ()
    studied: ClassVar[tuple[str, ...] | None] = None  # A sensitivity study's default outputs.
    chunk: ClassVar[int] = 128
    batch: ClassVar[int] = 1024  # Members on each CPU core between reports of progress.
    # Differences between members below this share of an output's size may be the solver's error.
    tolerance: ClassVar[float] = 0.0
    diagnostics: ClassVar[tuple[str, ...]] = ()  # The outputs that a failed member keeps.

    def __call__(self, problem: Problem, seed: Array | None = None) -> dict[str, Array]:
        """The chosen outputs, and "status". `seed` is the member's row of `member_seeds`."""
        found = self.compute(problem, None if seed is None else _key_of(seed))
        status = found.pop("status", jnp.int32(Status.CONVERGED))
        for name in self.outputs or ():
            if name not in found:
                raise unknown("output", name, self.offers or found)
        status = first_status((~is_valid(problem), Status.INVALID_INPUT), (True, status))
        chosen = {name: jnp.asarray(found[name], float) for name in self.outputs or found}
        return chosen | {"status": status}

    @abc.abstractmethod
    def compute(self, problem: Problem, key: PRNGKeyArray | None) -> Outputs:
        """There is a `key` only if the task `is_random`."""

    def is_random(self, problem: Problem) -> bool:
        return False

    def explain(self, problem: Problem, status: np.ndarray) -> None:
        """Raise the verb's own refusal, if that is why every member is invalid. Some features, such
        as seasons, show only in the numbers, and a traced member can only report a status."""
        if self.verb and np.all(status == Status.INVALID_INPUT):
            self.compute(problem, None)

    @property
    def integrator(self) -> Integrator | None:
        return as_integrator(dict(self.options).get("integrator"))

    @property
    def policy(self) -> RuleFunction | None:
        return getattr(dict(self.options).get("policy"), "function", None)

    def lanes(self, problem: Problem) -> int:
        """Members computed together on a CPU core."""
        return self.chunk

    def wants(self, *names: str) -> bool:
        return self.outputs is None or not set(names).isdisjoint(self.outputs)

    def without_paths(self, asked: Sequence[str] | None) -> Self:
        """For members with different horizons or none, whose paths have no times in common."""
        paths = {"state", "control"} if "final_state" in self.offers else set()
        if wanted := paths.intersection(asked or ()):
            raise InputError(
                f"{min(wanted)} has no bands when the horizon varies or is inf: leave it out"
            )
        kept = tuple(name for name in self.outputs or self.offers if name not in paths)
        return dataclasses.replace(self, outputs=kept) if paths else self


def member_seeds(seed: int, count: int) -> np.ndarray:
    """A key for each member, in four parts that any float holds exactly."""
    return np.random.default_rng([seed, 1]).integers(2**16, size=(count, 4)).astype(float)


def _key_of(seed: Array) -> Array:
    parts = seed.astype(jnp.uint32)
    return jax.random.wrap_key_data(parts[:2] << 16 | parts[2:], impl="threefry2x32")


class _Policy:
    """A rule as a task's option. Equal rules share a program, and name a checkpoint alike."""

    def __init__(self, function: RuleFunction) -> None:
        arrays, self._rest = eqx.partition(function, eqx.is_array)
        self.function = function
        self._digest = digest({str(k): x for k, x in enumerate(jax.tree.leaves(arrays))})

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Policy) or self._digest != other._digest:
            return False
        return bool(eqx.tree_equal(self._rest, other._rest))


def _band_rows(problem: Problem, name: str) -> np.ndarray:
    """The rows of the path `name` that bands are given for: all, unless the grid is very fine."""
    rows = problem.intervals + (name != "control")
    return np.linspace(0, rows - 1, min(rows, _MAX_BAND_TIMES + 1)).round().astype(int)


def band_times(problem: Problem, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """The times along the first axis of the path `name`, if that axis is the grid's."""
    rows = _band_rows(problem, name)
    return rows * float(problem.horizon) / problem.intervals if shape[0] == rows.size else None


def _thinned(problem: Problem, name: str, path: Array) -> Array:
    rows = _band_rows(problem, name)
    return path if rows.size == len(path) else path[rows]


class Simulation(Task):
    name, verb = "simulate", "ensemble"
    offers = ("objective", "final_state", "lowest_state", "extinction_time", "state")
    studied = ("objective", "final_state")
    batch, tolerance = 32_768, 1e-8

    def compute(self, problem: Problem, key: PRNGKeyArray | None) -> Outputs:
        keep = Keep(
            profit=self.wants("objective"),
            states=self.wants("state"),
            lowest=self.wants("lowest_state", "state"),
            intervals=self.wants("mean_control", "control"),
            extinctions=self.follows_extinction,
        )
        plan = Plan(Stepping(self.integrator, self.substeps or 1), keep, self.has_nested_noise)
        path = member_path(problem, plan, key, self.policy)
        names = ("objective", "final_state", "lowest_state", "extinction_time", "status")
        found = {name: getattr(path, name) for name in names}
        if keep.intervals:
            found["mean_control"] = path.control.mean(axis=0)
            found["control"] = _thinned(problem, "control", path.control)
        return found | ({"state": _thinned(problem, "state", path.state)} if keep.states else {})

    def is_random(self, problem: Problem) -> bool:
        return is_noisy(problem.model) and dict(self.options).get("noise", True)


class Optimization(Task):
    name = verb = "optimize"
    offers = (
        *("objective", "final_state", "lowest_state", "mean_control", "first_control"),
        *("iterations", "residual", "state", "control"),
    )
    studied = ("objective", "mean_control", "final_state")
    batch, tolerance = 512, 1e-5
    diagnostics = ("iterations", "residual")

    def lanes(self, problem: Problem) -> int:
        return lanes_for(problem)

    def compute(self, problem: Problem, key: PRNGKeyArray | None) -> Outputs:
        if "price" in (self.outputs or ()) and not problem.constraints:
            raise InputError("the output price needs a problem with constraints")
        best = optimize(problem, substeps=self.substeps, **dict(self.options))
        found = {
            "objective": best.objective,
            "final_state": best.state[-1],
            "mean_control": jnp.mean(best.control, axis=0),
            "first_control": best.control[0],
            "iterations": best.iterations,
            "residual": best.residual,
            "mean_state": jnp.trapezoid(best.state, axis=0) / problem.intervals,
            "upper_bound_price": jnp.sum(jnp.maximum(best.bound_multiplier, 0), axis=0),
            "price": best.price,
            "control": _thinned(problem, "control", best.control),
            "status": best.status,
            "lowest_state": jnp.min(best.state, axis=0),
            "state": _thinned(problem, "state", best.state),
        }
        if best.steady_state is None:
            return found
        # With no end, a mean weighs each time by its discount factor.
        weights = -jnp.diff(jnp.exp(-problem.discount * best.time[:-1]), append=0)
        middles = (best.state[:-1] + best.state[1:]) / 2
        return found | {
            "final_state": best.steady_state,
            "lowest_state": jnp.minimum(found["lowest_state"], best.steady_state),
            "mean_control": weights @ best.control,
            "mean_state": weights @ middles,
        }


class Equilibrium(Task):
    name = verb = "equilibria"
    offers = ("count", "stable_count", "stable_state")
    studied = ("stable_state",)
    chunk, batch, tolerance = 16, 256, 1e-8

    def compute(self, problem: Problem, key: PRNGKeyArray | None) -> Outputs:
        from jaxfish.analysis.equilibria import equilibria

        found = equilibria(problem, **dict(self.options))
        stable = jnp.sum(found.stable)
        only = jnp.where(stable == 1, found.state[jnp.argmax(found.stable)], jnp.nan)
        return {
            "count": found.count,
            "stable_count": stable,
            "stable_state": only,
            "status": found.status,
        }


class Steady(Task):
    name, verb = "steady-state", "steady_state"
    offers = ("state", "control", "costate", "profit", "tax")
    studied = ("profit", "state", "control")
    chunk, batch, tolerance = 16, 256, 1e-8

    def compute(self, problem: Problem, key: PRNGKeyArray | None) -> Outputs:
        from jaxfish.control.steady_state import steady_state

        found = steady_state(problem, **dict(self.options))
        return {name: getattr(found, name) for name in (*self.offers, "status")}


@dataclasses.dataclass(frozen=True)
class Own(Task):
    function: Callable[..., Any] = print
    name = "function"
    batch = 8192

    def compute(self, problem: Problem, key: PRNGKeyArray | None) -> Outputs:
        found = self.function(problem, **dict(self.options))
        if isinstance(found, Result):
            found = {
                name: value for name, value in vars(found).items() if isinstance(value, jax.Array)
            }
        found = dict(found) if isinstance(found, Mapping) else {"value": found}
        if "status" not in found:
            values = [
                jnp.asarray(value, float) for name, value in found.items() if self.wants(name)
            ]
            is_finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(value)) for value in values]))
            found["status"] = first_status((~is_finite, Status.NON_FINITE))
        return found


_TASKS: dict[str, Any] = {
    task.name: task for task in (Simulation, Optimization, Equilibrium, Steady)
}


def task_notes(task: str, problem: Problem, has_noise: bool) -> list[str]:
    """What the results of the task with this name must say of their problem."""
    if task not in _TASKS:
        return problem._cautions()
    return notes_on(_TASKS[task].verb, problem, [] if has_noise else ["noise"])


def make_task(
    task: str | Callable[..., Any], outputs: str | Sequence[str] | None, options: dict[str, Any]
) -> Task:
    """The task that a name or a user's function stands for, with the verb's own `options`."""
    chosen = (outputs,) if isinstance(outputs, str) else tuple(outputs or ()) or None
    if task == "simulate" and options.get("policy") is not None:
        if not callable(options["policy"]):
            raise InputError("policy must be a Rule, or a function of (t, state)")
        options = options | {"policy": _Policy(options["policy"])}
        chosen = chosen or (*Simulation.offers, "mean_control", "control")
    try:
        hash(tuple(options.values()))
    except TypeError:
        raise InputError(
            "a task's options must be plain values: write a function instead"
        ) from None
    if callable(task):
        return Own(chosen, tuple(options.items()), function=task)
    if task not in _TASKS:
        raise unknown("task", task, _TASKS)
    known = {"simulate": _OPTIONS_OF_SIMULATE, "optimize": _OPTIONS_OF_OPTIMIZE}
    for option in options:
        if option not in known.get(task, options):
            raise unknown(f"option of {task}:", option, known[task])
    options = {name: value for name, value in options.items() if name != "integrator"} | (
        {"integrator": solver} if (solver := as_integrator(options.get("integrator"))) else {}
    )
    substeps = options.get("substeps")
    if substeps is not None:
        substeps = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
    rest = tuple(
        (key.replace("solver", "method"), options[key])
        for key in sorted(options.keys() - {"substeps"})
    )
    return _TASKS[task](chosen or _TASKS[task].offers, rest, substeps)


def component_names(problem: Problem, name: str, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    """The states or controls that run along the last axis of the output `name`, if any do."""
    for outputs, names in (
        (_OF_STATES, problem.model.states),
        (_OF_CONTROLS, problem.model.controls),
        (("price",), tuple(map(str, problem.constraints))),
    ):
        if name in outputs and shape[-1:] == (len(names),):
            return names
    return None


def as_columns(problem: Problem, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Arrays with a row for each member, as single named columns."""
    columns: dict[str, np.ndarray] = {}
    for name, values in arrays.items():
        parts = component_names(problem, name, values.shape[1:]) if values.ndim == 2 else None
        labels = (
            [f"{name}[{part}]" for part in parts]
            if parts
            else element_names(name, values.shape[1:])
        )
        columns.update(zip(labels, values.reshape(len(values), -1).T, strict=True))
    return columns
