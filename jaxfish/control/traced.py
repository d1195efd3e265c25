"""The search as one compiled program with derivatives, for `jit`, `vmap` and `grad`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.control import search
from jaxfish.control.derivatives import Conditions, conditions, response
from jaxfish.control.driver import Settings
from jaxfish.control.grid import Grid, Steps, Survey
from jaxfish.control.refinement import Refinement, lanes_for
from jaxfish.control.search import Record, Round
from jaxfish.control.starts import Start, default_start
from jaxfish.control.verification import Optimum
from jaxfish.core.status import Status, first_status
from jaxfish.kernels.failures import isolating_failure
from jaxfish.kernels.lanes import add_lane, drop_lane, frozen, lane_count, over_lanes, widen
from jaxfish.models.problem import Problem, is_valid


@eqx.filter_jit
def solve_traced(
    problem: Problem, starts: list[Start], settings: Settings, refinement: Refinement
) -> tuple[Optimum, Array]:
    """The best optimum, and the profit that each start led to."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts)
    optimum, profits = _optimum(
        *frozen((problem, Survey.of(problem), stacked, settings)), refinement
    )
    return with_derivatives(problem, optimum, refinement), profits


def _optimum(
    problem: Problem, survey: Survey, starts: Start, settings: Settings, refinement: Refinement
) -> tuple[Optimum, Array]:
    valid = is_valid(problem) & settings.solver.is_valid()
    arguments = (problem, valid, survey, starts, settings, refinement)
    optimum, profits = over_lanes(_solve_in_lanes, *arguments, chunk=lanes_for(problem))
    status = first_status((~valid, Status.INVALID_INPUT), (True, optimum.status))
    return optimum._replace(status=status), profits


def _solve_in_lanes(
    problem: Problem,
    is_wanted: Array,
    survey: Survey,
    starts: Start,
    settings: Settings,
    refinement: Refinement,
) -> tuple[Optimum, Array]:
    """The lanes that are not wanted, such as invalid members, are never solved."""
    lanes = lane_count((problem, starts, settings))
    problem = eqx.tree_at(lambda each: each.initial, problem, widen(problem.initial, lanes))

    def follow(settings: Settings, record: Record, start: Start) -> tuple[Record, Array]:
        def again(last: Round) -> Round:
            grid = Grid(problem, survey, refinement.steps(last.record.round_substeps))
            state = search.begin(grid, settings, last.record, start)
            state = search.advance(grid, settings, last.record.best, state, jnp.inf)
            return search.conclude(grid, settings, refinement, last.record, start, state)

        first = Round(record, jnp.any(record.is_pending), jnp.full(lanes, jnp.nan))
        last = jax.lax.while_loop(lambda last: last.goes_on, again, first)
        return last.record, last.profit

    def verdict(second: Settings, is_in_doubt: Array) -> Array:
        blank = Record.blank(problem, survey, record.best.substeps, is_in_doubt)
        start = add_lane(default_start(blank.best.control.shape[:2]))
        return follow(second, blank, start)[0].best.status

    record = Record.blank(problem, survey, refinement.first_count, is_wanted)
    record, profits = jax.lax.scan(lambda *at: follow(settings, *at), record, starts)
    return search.with_second_opinion(problem, settings, record.best, verdict), profits


@eqx.filter_custom_jvp
def with_derivatives(problem: Problem, optimum: Optimum, refinement: Refinement) -> Optimum:
    """The search is not differentiated. The optimum moves so as to keep its conditions true."""
    return optimum


@with_derivatives.def_jvp
def _differentiate_optimum(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    problem, _, refinement = primals
    optimum = found = with_derivatives(*primals)
    zeros = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype if eqx.is_inexact_array(leaf) else jax.float0),
        found,
    )
    if not jax.tree.leaves(tangents[0]):
        return found, zeros
    (survey, at), first = add_lane((Survey.of(problem), optimum)), refinement.first
    count = jnp.where(optimum.status == 0, optimum.substeps, first.count)
    grid = Grid(add_lane(problem), survey, refinement.steps(count))
    # The conditions are taken with the steps of the path that is reported, in whole blocks.
    block = first.count * (1 if refinement.is_exact else 2)
    steps = Steps(block * -(-count // first.count), block, first.integrator)

    def conditions_of(moved: Problem) -> Conditions:
        blocks = -(-refinement.most // first.count)
        return conditions(Grid(add_lane(moved), survey, steps), grid, at, blocks)

    def push(direction: Problem) -> dict[str, Array]:
        terms, change = eqx.filter_jvp(conditions_of, (problem,), (direction,))
        # Terms that no moving parameter enters come back as None.
        change = jax.tree.map(
            lambda value, slope: jnp.zeros_like(value) if slope is None else slope, terms, change
        )
        return drop_lane(response(change, grid, at))

    changes = isolating_failure(push, tangents[0], optimum.status != 0)
    return found, zeros._replace(**changes)
