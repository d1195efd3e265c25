"""`reference_points`: a fishery's equilibria, from the largest catch to open access."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.fleet import FreeEntry, catch_and_profit, catch_notes, listed, managed
from jaxfish.analysis.long_run import (
    LongRunProblem,
    input_status,
    long_run_problem,
    require_running_profit,
)
from jaxfish.analysis.period_map import has_map, is_too_coarse
from jaxfish.analysis.pontryagin import MOST_SEARCHED, STARTS, LongRunOptimum, long_run_optimum
from jaxfish.analysis.roots import MAX_STATES, find_roots, is_only_followed, most_searched
from jaxfish.analysis.system import FixedControl, negligible, refuse_seasons
from jaxfish.core.errors import InputError
from jaxfish.core.status import Status, first_status
from jaxfish.core.text import table
from jaxfish.kernels.lanes import frozen
from jaxfish.models.ages import AgeStructured
from jaxfish.models.contract import Model, harvesting_now, known_catch, labelled
from jaxfish.models.features import admit, notes_on
from jaxfish.models.fishery import Fishery, OpenAccess
from jaxfish.models.problem import Problem
from jaxfish.models.result import TraceableResult
from jaxfish.models.zones import stock_weights

_OPEN_ACCESS_SLOTS = 8


class ReferencePoint(NamedTuple):
    """A sustainable way to fish, or a row for each of several.

    A point that is not found is NaN, and so is a catch that is not known.
    """

    state: Array
    control: Array
    catch: Array
    profit: Array


class ReferencePoints(TraceableResult):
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

    msy: ReferencePoint
    joint_msy: ReferencePoint
    mey: ReferencePoint
    open_access: ReferencePoint
    status: Array

    def named(self) -> dict[str, ReferencePoint]:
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
        model = problem.model
        is_known, takes = harvesting_now(model)
        others = listed(np.array(model.controls)[~takes.any(axis=0)])
        notes = ["No MEY was found."] * ("MEY" not in points)
        if "joint MSY" not in points:
            is_taken = takes.any(axis=1)
            has_yield = is_taken.any() and is_known[is_taken].all()
            notes.append(f"No joint MSY {'was found' if has_yield else 'is given'}.")
        if not notes and int(self.status) == Status.NOT_FOUND:
            notes.append("The MSY of a stock that is fished is missing.")
        notes += catch_notes(model, is_known) + notes_on("reference_points", self.problem)
        if len(problem.model.states) > (most := most_searched(problem.model)):
            notes.append(f"The MSY of single states is left out past {most} states.")
        if _is_too_large(problem.model):
            notes.append(
                f"Open access is left out: it needs at most {MAX_STATES} states and controls."
            )
        elif others:
            notes.append(
                f"No stock is fished by {others}, so open access is left out, and any MSY holds "
                "that at its lower bound."
            )
        elif not any(name.startswith("open access") for name in points):
            notes.append(
                "No open-access equilibrium was found. There is none if some rent remains at "
                "every stock, as when effort is free: the fleet grows until the fish are gone."
            )
        if not isinstance(self.problem.model, OpenAccess):
            upper = np.asarray(problem.upper)
            controls = {name: np.asarray(point.control) for name, point in points.items()}
            # A stock's MSY closes the other fisheries itself, and open access has no bounds.
            is_bounded = {f"MSY of {x}": row for x, row in zip(model.states, takes, strict=True)}
            is_bounded |= {"joint MSY": takes.any(axis=0), "MEY": True}
            beyond = [name for name, control in controls.items() if np.any(control > upper)]
            held = [
                name
                for name, control in controls.items()
                if np.any((control == upper) & is_bounded.get(name, False))
            ]
            for words, names in (("Beyond", beyond), ("Held back by", held)):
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


def age_quantities(model: Model, point: ReferencePoint) -> dict[str, float]:
    """The further figures that an age-structured model reports at each reference point."""
    if not isinstance(model, AgeStructured):
        return {}
    spawners = point.state[0] * model.spawners_per_recruit(point.control[0])
    return {
        "total_catch": float(point.catch.sum()),
        "spawning_biomass": float(spawners),
        "yield_per_recruit": float(model.yield_per_recruit(point.control[0])),
    }


def _row(points: ReferencePoint, index: int) -> ReferencePoint:
    return ReferencePoint(*(np.asarray(field)[index] for field in points))


def _is_too_large(model: Model) -> bool:
    return len(model.states) - len(model.signed) + len(model.controls) > MAX_STATES


def reference_points(problem: Problem) -> ReferencePoints:
    """Maximum sustainable yields, the maximum economic yield, and open access without a tax.

    The economic yield honours the bounds on the control. So do the sustainable yields of a model
    of your own, whose control may mean nothing beyond them; those of a `Fishery` have no upper
    bound. Floors, constraints and the discount rate play no part. With pulses, states are those
    just after one, and catch and profit are means over the period. It works under `jit`, `vmap`
    and `grad`.

    Args:
        problem: What to analyse. Its `initial` state only hints at the size of each stock.

    Returns:
        A `ReferencePoints`, whose `named()` gives the points that exist.

    Example:
        >>> points = reference_points(load_scenario("clark").problem)
        >>> round(float(points.joint_msy.state[0]), 2), round(float(points.mey.state[0]), 2)
        (40.25, 49.0)
    """
    admit("reference_points", problem)
    if len(problem.model.states) > MOST_SEARCHED:
        raise InputError(
            f"reference points are limited to {MOST_SEARCHED} states; use steady_state"
        )
    require_running_profit("reference_points", problem)
    long_run = long_run_problem(problem, is_reference=True)
    checked = input_status(problem, long_run)
    refuse_seasons(checked, "reference_points")
    biological, has_yield = _objectives(long_run)
    # The map of many states is slow to evaluate, so it gets all the starts only if a few fail.
    few = STARTS // 8 if has_map(long_run.model) and is_only_followed(long_run.model) else None
    optima = [long_run_optimum(each, STARTS, few) for each in (*biological, long_run)]
    return _assemble(problem, long_run, optima, has_yield, checked)


@eqx.filter_jit
def _objectives(long_run: LongRunProblem) -> tuple[list[LongRunProblem], Array]:
    """The problem of the largest catch of each stock, and then of all; and which of them exist."""
    model = long_run.model
    upper = jnp.full_like(long_run.upper, jnp.inf) if isinstance(model, Fishery) else long_run.upper
    is_stock, is_known = np.isin(model.states, model.stocks), known_catch(model)
    takes = is_stock[:, None] & model._harvesting().takes

    def for_catch(is_counted: np.ndarray) -> LongRunProblem:
        return dataclasses.replace(
            long_run,
            profit_weight=0 * long_run.profit_weight,
            catch_weights=is_counted * stock_weights(model),
            upper=jnp.where(jnp.any(takes & is_counted[:, None], axis=0), upper, long_run.lower),
        )

    # Joint MSY leaves out a stock that no control takes, and needs the catch of all the others.
    is_taken = takes.any(axis=1)
    has_joint = is_taken.any() & jnp.all(is_known | ~is_taken)
    count = is_stock.size * (is_stock.size <= most_searched(model))
    problems = [for_catch(row) for row in (*np.eye(count, dtype=bool), is_stock & is_known)]
    return problems, jnp.append((is_taken & is_known)[:count], has_joint)


@eqx.filter_jit
def _assemble(
    problem: Problem,
    long_run: LongRunProblem,
    optima: list[LongRunOptimum],
    has_yield: Array,
    checked: Array,
) -> ReferencePoints:
    optimum = jax.tree.map(lambda *leaves: jnp.stack(leaves), *optima)
    count = len(optima) - 2
    is_wanted = jnp.append(has_yield, True)
    free_state, free_control, is_free = _open_access(long_run)

    def describe(state: Array, control: Array, is_found: Array) -> ReferencePoint:
        system = FixedControl(long_run.accounts_at(state), control, long_run.scale)
        catch, profit = catch_and_profit(system, state)
        return ReferencePoint(
            *(jnp.where(is_found, x, jnp.nan) for x in (state, control, catch, profit))
        )

    def has_unknown_catch(point: ReferencePoint) -> Array:
        state, control = point[:2]
        is_drained = long_run.is_drained(long_run.model_at(state), state, control)
        return is_drained.any() & (jnp.abs(point.profit) > 0)

    points = jax.vmap(describe)(
        jnp.concatenate([optimum.state, free_state]),
        jnp.concatenate([optimum.control, free_control]),
        jnp.concatenate([optimum.is_found & is_wanted, is_free]) & (checked == 0),
    )
    msy, joint, mey, free = (
        ReferencePoint(*(field[part] for field in points))
        for part in (slice(count), count, count + 1, slice(count + 2, None))
    )
    if not count:
        msy = ReferencePoint(
            *(jnp.full((long_run.scale.size, *field.shape), jnp.nan) for field in mey)
        )
    # What is left of a rent that has been competed away is rounding error.
    is_noise = jnp.abs(free.profit) < negligible() * jnp.nanmax(jnp.abs(points.profit))
    free = free._replace(profit=jnp.where(is_noise, 0, free.profit))
    is_missing = jnp.any(is_wanted & ~optimum.is_found)
    is_rough = jax.vmap(is_too_coarse, (None, 0, 0))(long_run.model, points.state, points.control)
    status = first_status(
        (checked != 0, checked),
        (is_missing, Status.NOT_FOUND),
        (is_rough.any(), Status.INACCURATE),
        (jax.vmap(has_unknown_catch)(points).any(), Status.UNKNOWN_CATCH),
    )
    return ReferencePoints(
        msy=msy, joint_msy=joint, mey=mey, open_access=free, status=status, problem=problem
    )


def _open_access(long_run: LongRunProblem) -> tuple[Array, Array, Array]:
    """The equilibria under free entry that no absent stock or idle fleet could invade."""
    count, scale = long_run.scale.size, jnp.concatenate([long_run.scale, long_run.width])
    state = jnp.broadcast_to(scale, (_OPEN_ACCESS_SLOTS, scale.size))
    is_found = jnp.zeros(_OPEN_ACCESS_SLOTS, bool)
    if not _is_too_large(long_run.model):
        system = FixedControl(FreeEntry(long_run.model), jnp.zeros(0), scale)
        fixed = frozen(system)
        starts_empty = jnp.pad(long_run.starts_empty > 0, (0, long_run.width.size))
        roots = find_roots(fixed, 2 * 2**scale.size + 16, starts_empty)

        def is_closed_to_entry(state: Array, face: Array) -> Array:
            """Whether each absent stock and each idle fleet would shrink if it were rare."""
            slopes = jax.jacfwd(fixed.rate)(fixed.with_traces(state, face))
            if has_map(fixed.model):  # Ages invade together, and none of them alone.
                among_absent = jnp.where(face | face[:, None], 0, jnp.nan_to_num(slopes))
                return jnp.all(jnp.linalg.eigvals(among_absent).real <= 0)
            return jnp.all(face | (jnp.diagonal(slopes) <= 0))

        is_kept = roots.is_found & jax.vmap(is_closed_to_entry)(roots.state, roots.face)
        rank = jnp.where(is_kept, -jnp.sum(roots.face[:, :count], axis=1), 1)
        chosen = jnp.argsort(rank)[:_OPEN_ACCESS_SLOTS]
        is_found = is_kept[chosen] & long_run.model._harvesting().takes.any(axis=0).all()

        state = jax.vmap(system.implicit)(roots.state[chosen], roots.face[chosen], is_found)
    return state[:, :count], state[:, count:], is_found
