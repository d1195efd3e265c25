"""`reference_points`: a fishery's equilibria, from the largest catch to open access."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.fleet import FreeEntry, catch_and_profit, managed
from jaxfish.analysis.long_run import LongRunProblem
from jaxfish.analysis.period_map import as_continuous, has_map
from jaxfish.analysis.pontryagin import STARTS, LongRunOptimum, long_run_optimum
from jaxfish.analysis.roots import MAX_STATES, find_roots, is_only_followed, most_searched
from jaxfish.analysis.steady_state import MOST_SEARCHED, input_status, long_run_problem
from jaxfish.analysis.system import System, negligible, refuse_seasons
from jaxfish.core.errors import InputError
from jaxfish.core.roots import implicit_root
from jaxfish.core.status import Result, Status, first_status, is_traced
from jaxfish.core.text import table
from jaxfish.kernels.lanes import frozen
from jaxfish.models.ages import AgeStructured
from jaxfish.models.contract import Model, labelled
from jaxfish.models.fishery import Fishery, OpenAccess
from jaxfish.models.problem import Problem, require_problem
from jaxfish.models.tracing import differentiable
from jaxfish.models.zones import stock_weights

_OPEN_ACCESS_SLOTS = 8


class Point(NamedTuple):
    """A sustainable way to fish, or a row for each of several. One that is not found is NaN."""

    state: Array
    control: Array
    catch: Array
    profit: Array


class ReferencePoints(Result):
    """Equilibria to judge a fishery by. For an open-access model, states are stocks alone and
    controls are efforts.

    Attributes:
        msy: A row for each state: its maximum sustainable yield, with the fisheries that do not
            take it closed. The row of a state that nobody fishes is NaN, as are all past 12 states.
        joint_msy: The largest sustainable catch of all stocks together.
        mey: The maximum economic yield: the largest sustainable profit.
        open_access: The bionomic equilibria, most survivors first and padded with NaN. Each
            fishery is open and earns no rent, or is closed and offers none.
        status: A `Status` code, which is NOT_FOUND if a maximum is missing.
        problem: What was analysed.
    """

    msy: Point
    joint_msy: Point
    mey: Point
    open_access: Point
    status: Array
    problem: Problem

    def named(self) -> dict[str, Point]:
        """Each point that was found, by name."""
        model = managed(self.problem).model
        points = {f"MSY of {name}": _row(self.msy, i) for i, name in enumerate(model.states)}
        points |= {"joint MSY": self.joint_msy, "MEY": self.mey}
        count = int(np.sum(~np.isnan(np.asarray(self.open_access.profit))))
        for index in range(count):
            name = "open access" if count == 1 else f"open access {index + 1}"
            points[name] = _row(self.open_access, index)
        return {name: point for name, point in points.items() if not np.isnan(point.profit)}

    def _notes(self) -> list[str]:
        problem, points = managed(self.problem), self.named()
        notes = [f"No {name} was found." for name in ("joint MSY", "MEY") if name not in points]
        if not (notes or self.ok):
            notes.append("The MSY of a stock that is fished is missing.")
        if len(problem.model.states) > (most := most_searched(problem.model)):
            notes.append(f"The MSY of single states is left out past {most} states.")
        if _is_too_large(problem.model):
            notes.append(
                f"Open access is left out: it needs at most {MAX_STATES} states and controls."
            )
        elif not any(name.startswith("open access") for name in points):
            notes.append(
                "No open-access equilibrium was found. There is none if some rent remains at "
                "every stock, as when effort is free: the fleet grows until the fish are gone."
            )
        if not isinstance(self.problem.model, OpenAccess):
            upper = np.asarray(problem.upper)
            controls = {name: np.asarray(point.control) for name, point in points.items()}
            for words, compare in (("Beyond", np.greater), ("Held back by", np.equal)):
                names = [
                    name for name, control in controls.items() if compare(control, upper).any()
                ]
                notes += [f"{words} the upper bound: {', '.join(names)}."] if names else []
        return notes

    def _summary(self) -> str:
        model, points = managed(self.problem).model, self.named()
        labels = [labelled(model, name) for name in model.states + model.controls]
        labels += [f"catch of {name}" for name in model.states] + ["profit per unit time"]
        columns = [np.hstack(point) for point in points.values()]
        if by_age := [age_quantities(model, point) for point in points.values()]:
            labels += [name.replace("_", " ") for name in by_age[0]]
            columns = [np.append(a, [*b.values()]) for a, b in zip(columns, by_age, strict=True)]
        notes = self._notes() if self.ok else [self.message]
        rows = zip(labels, *columns, strict=True)
        return "\n".join(["Reference points.", *notes, "", table(["", *points], rows)])


def age_quantities(model: Model, point: Point) -> dict[str, float]:
    """For an age-structured model: at the MSY, the total catch is that and the control is Fmsy."""
    if not isinstance(model, AgeStructured):
        return {}
    spawners = point.state[0] * model.spawners_per_recruit(point.control[0])
    return {
        "total_catch": float(point.catch.sum()),
        "spawning_biomass": float(spawners),
        "yield_per_recruit": float(model.yield_per_recruit(point.control[0])),
    }


def _row(points: Point, index: int) -> Point:
    return Point(*(np.asarray(field)[index] for field in points))


def _is_too_large(model: Model) -> bool:
    return len(model.states) - len(model.signed) + len(model.controls) > MAX_STATES


def reference_points(problem: Problem) -> ReferencePoints:
    """Maximum sustainable yields, the maximum economic yield, and open access without a tax.

    The economic yield honours the bounds on the control. So do the sustainable yields of a model
    of your own, whose control may mean nothing beyond them; those of a `Fishery` have no upper
    bound. Floors, constraints and the discount rate play no part. With pulses, states are those
    just after one, and catch and profit are means over the period. It works under `jit`, `vmap`
    and `grad`.
    """
    require_problem(problem)
    if len(problem.model.states) > MOST_SEARCHED:
        raise InputError(
            f"reference points are limited to {MOST_SEARCHED} states; use steady_state"
        )
    continuous = as_continuous(problem)
    checked = input_status(continuous)
    refuse_seasons(checked, "reference points")
    long_run = long_run_problem(continuous)
    economic, biological, is_fished = _objectives(long_run)
    optima = [_optimum(each) for each in (*biological, economic)]
    return _assemble(problem, long_run, optima, is_fished, checked)


def _optimum(long_run: LongRunProblem) -> LongRunOptimum:
    """The map of many states is slow to evaluate, so it gets all the starts only if a few fail."""
    if has_map(long_run.model) and is_only_followed(long_run.model) and not is_traced(long_run):
        found = long_run_optimum(long_run, STARTS // 8)
        if found.is_found:
            return found
    return long_run_optimum(long_run, STARTS)


@eqx.filter_jit
def _objectives(long_run: LongRunProblem) -> tuple[LongRunProblem, list[LongRunProblem], Array]:
    """The problem of profit; those of each catch and then of all; and which states are fished."""
    model = long_run.model
    economic = eqx.tree_at(
        lambda g: (g.discount, g.floor),
        long_run,
        (0 * long_run.discount, jnp.full_like(long_run.floor, -jnp.inf)),
    )
    upper = jnp.full_like(long_run.upper, jnp.inf) if isinstance(model, Fishery) else long_run.upper
    is_stock = np.isin(model.states, model.stocks)
    slopes = jax.jacfwd(differentiable(model).catch, 2)(
        jnp.zeros(()), long_run.scale, long_run.lower + long_run.width / 3
    )
    takes = is_stock[:, None] & (slopes != 0)

    def for_catch(weights: np.ndarray) -> LongRunProblem:
        is_open = jnp.any(takes & weights[:, None], axis=0)
        changes = (
            0 * long_run.profit_weight,
            weights * stock_weights(model),
            jnp.where(is_open, upper, long_run.lower),
        )
        return eqx.tree_at(lambda g: (g.profit_weight, g.catch_weights, g.upper), economic, changes)

    singles = np.eye(is_stock.size * (is_stock.size <= most_searched(model)), dtype=bool)
    return economic, [for_catch(weights) for weights in (*singles, is_stock)], takes.any(axis=1)


@eqx.filter_jit
def _assemble(
    problem: Problem,
    long_run: LongRunProblem,
    optima: list[LongRunOptimum],
    is_fished: Array,
    checked: Array,
) -> ReferencePoints:
    optimum = jax.tree.map(lambda *leaves: jnp.stack(leaves), *optima)
    count = len(optima) - 2
    is_wanted = jnp.append(is_fished[:count], jnp.array([is_fished.any(), True]))
    free_state, free_control, is_free = _open_access(long_run)

    def describe(state: Array, control: Array, is_found: Array) -> Point:
        catch, profit = catch_and_profit(System(long_run.model, control, long_run.scale), state)
        return Point(*(jnp.where(is_found, x, jnp.nan) for x in (state, control, catch, profit)))

    points = jax.vmap(describe)(
        jnp.concatenate([optimum.state, free_state]),
        jnp.concatenate([optimum.control, free_control]),
        jnp.concatenate([optimum.is_found & is_wanted, is_free]) & (checked == 0),
    )
    msy, joint, mey, free = (
        Point(*(field[part] for field in points))
        for part in (slice(count), count, count + 1, slice(count + 2, None))
    )
    if not count:
        msy = Point(*(jnp.full((is_fished.size, *field.shape), jnp.nan) for field in mey))
    # What is left of a rent that has been competed away is rounding error.
    is_noise = jnp.abs(free.profit) < negligible() * jnp.nanmax(jnp.abs(points.profit))
    free = free._replace(profit=jnp.where(is_noise, 0, free.profit))
    is_missing = jnp.any(is_wanted & ~optimum.is_found)
    status = first_status((checked != 0, checked), (is_missing, Status.NOT_FOUND))
    return ReferencePoints(
        msy=msy, joint_msy=joint, mey=mey, open_access=free, status=status, problem=problem
    )


def _open_access(long_run: LongRunProblem) -> tuple[Array, Array, Array]:
    """The equilibria under free entry that no absent stock or idle fleet could invade."""
    count, scale = long_run.scale.size, jnp.concatenate([long_run.scale, long_run.width])
    state = jnp.broadcast_to(scale, (_OPEN_ACCESS_SLOTS, scale.size))
    is_found = jnp.zeros(_OPEN_ACCESS_SLOTS, bool)
    if not _is_too_large(long_run.model):
        system = System(FreeEntry(long_run.model), jnp.zeros(0), scale)
        fixed = frozen(system)
        roots = find_roots(fixed, 2 * 2**scale.size + 16)

        def is_closed_to_entry(state: Array, face: Array) -> Array:
            slopes = jax.jacfwd(fixed.rate)(fixed.with_traces(state, face))
            if has_map(fixed.model):  # Ages invade together, and none of them alone.
                among_absent = jnp.where(face | face[:, None], 0, jnp.nan_to_num(slopes))
                return jnp.all(jnp.linalg.eigvals(among_absent).real <= 0)
            return jnp.all(face | (jnp.diagonal(slopes) <= 0))

        is_kept = roots.is_found & jax.vmap(is_closed_to_entry)(roots.state, roots.face)
        rank = jnp.where(is_kept, -jnp.sum(roots.face[:, :count], axis=1), 1)
        chosen = jnp.argsort(rank)[:_OPEN_ACCESS_SLOTS]
        is_found = is_kept[chosen]

        def follow(root: Array, face: Array, is_found: Array) -> Array:
            return jnp.where(
                face, implicit_root(lambda x: system.residual(x, face), root, is_found), 0
            )

        state = jax.vmap(follow)(roots.state[chosen], roots.face[chosen], is_found)
    return state[:, :count], state[:, count:], is_found
