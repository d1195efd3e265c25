"""The verbs' results as the page draws them."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control.solution import Solution
from jaxfish.control.steady_state import SteadyState
from jaxfish.core.status import Status
from jaxfish.explorer.form import innermost
from jaxfish.integration.trajectory import catch_along
from jaxfish.io.files import plain
from jaxfish.io.records import solution_record
from jaxfish.models.ages import AgeStructured
from jaxfish.models.contract import Model, is_pulsed
from jaxfish.models.problem import Problem

MOST_POINTS = 2000


def variables(model: Model) -> dict[str, Any]:
    """The states and controls. Those of one species share a `group`, and so a colour. The `noun`
    is the rest of the name, such as "effort" or "tax"."""
    own, units = innermost(model), model.units
    species = sorted(own.stocks, key=len, reverse=True)

    def described(names: Sequence[str]) -> list[dict[str, Any]]:
        found = []
        for name in names:
            local = name if name in species else name.partition(", zone ")[0]
            group = next((each for each in species if f"{local} ".startswith(f"{each} ")), local)
            noun = local.removeprefix(group).strip() or local
            found.append({"name": name, "unit": units.get(name, ""), "group": group, "noun": noun})
        return found

    stocks = set(model.stocks)
    return {
        "states": [each | {"is_stock": each["name"] in stocks} for each in described(model.states)],
        "controls": described(model.controls),
        # A stock with ages is counted in numbers, and its catch is weighed.
        "is_catch_in_stock_units": not isinstance(own, AgeStructured),
        "time_unit": units.get("time", ""),
        "money_unit": units.get("money", ""),
    }


def columns(path: ArrayLike, rows: np.ndarray) -> list[list[float | None]]:
    """A list for each variable, of its values in `rows`, with None for what is not finite."""
    values = np.asarray(path)[rows].T
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def drawn_rows(count: int, most: int = MOST_POINTS) -> np.ndarray:
    """Every row of a path, or evenly spaced ones if a screen could not show them all."""
    return np.unique(np.append(np.arange(0, count, math.ceil(count / most)), count - 1))


def held(control: ArrayLike) -> np.ndarray:
    """The policy with a row for each grid time, so that its last interval can be drawn."""
    control = np.asarray(control)
    return np.vstack([control, control[-1:]])


def visible_prices(costate: ArrayLike, state: ArrayLike, money: ArrayLike) -> np.ndarray:
    """The shadow prices, with zero for a state whose whole worth is lost in the rounding of the
    profit. A chart would otherwise stretch its axis to show that noise."""
    worth = np.abs(np.atleast_2d(costate)).max(axis=0) * np.abs(np.atleast_2d(state)).max(axis=0)
    return np.where((worth > 0) & (worth < 1e-16 * np.abs(money)), 0, costate)


@eqx.filter_jit
def _flows(problem: Problem, time: Array, state: Array, control: Array) -> tuple[Array, Array]:
    profit = jax.vmap(problem.model.profit)(time, state, jnp.vstack([control, control[-1:]]))
    return catch_along(problem, time, state, control), profit


def optimum(solution: Solution) -> dict[str, Any]:
    """The record that `jaxfish optimize --json` prints, with its paths by variable."""
    problem, time = solution.problem, np.asarray(solution.time)
    rows, is_ok = drawn_rows(time.size), bool(solution.ok)
    catch, profit = _flows(problem, solution.time, solution.state, solution.control)
    record = solution_record(solution) | {
        **variables(problem.model),
        "ok": is_ok,
        "is_pulsed": is_pulsed(problem.model),
        "discount": problem.discount,
        "floor": problem.floor,
        "arcs": [arc._asdict() for arc in solution.arcs] if is_ok else [],
        "is_thinned": rows.size < time.size,
    }
    paths: dict[str, ArrayLike] = {
        "control": held(solution.control),
        "state": solution.state,
        "costate": visible_prices(solution.costate, solution.state, solution.objective),
        "catch": catch,
        "profit": np.reshape(profit, (-1, 1)),
    }
    drawn = {name: columns(path, rows) for name, path in paths.items()}
    return plain(record) | {"time": time[rows].tolist(), "paths": drawn}


def steady(result: SteadyState) -> dict[str, Any]:
    """The record that `jaxfish steady-state --json` prints, without the reference points."""
    fields = ("ok", "message", "state", "control", "catch", "profit", "tax", "stable")
    record = {name: getattr(result, name) for name in fields}
    record["costate"] = visible_prices(result.costate, result.state, result.profit)
    return plain(record | {"status": Status(int(result.status)).label})
