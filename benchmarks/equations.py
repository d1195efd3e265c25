"""The built-in models, written again in plain scalar arithmetic for SciPy and CasADi.

Nothing here comes from jaxfish, so agreement with it is an independent check. Each function maps
(parameters by name, state, control) to (the states' rates, the profit rate).
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

Rates = tuple[list[Any], Any]
Equations = Callable[[Mapping[str, Any], Any, Any], Rates]


def _growth(v: Mapping[str, Any], x: Any, i: int, count: int) -> Any:
    own = v["r"][i] * (1 - x[i] / v["K"][i]) if "K" in v else v["r"][i]
    return own + sum(v["A"][i, j] * x[j] for j in range(count))


def albert_yield(v: Mapping[str, Any], x: Any, h: Any) -> Rates:
    profit = sum((v["p"][i] - v["c"][i]) * h[i] - v["mu"][i] * h[i] ** 2 for i in range(3))
    return [x[i] * _growth(v, x, i, 3) - h[i] for i in range(3)], profit


def albert_effort(v: Mapping[str, Any], x: Any, h: Any) -> Rates:
    catch = [v["q"][i] * h[i] * x[i] for i in range(3)]
    rent = [(v["p"][i] - v["mu"][i] * catch[i]) * catch[i] - v["c"][i] * h[i] for i in range(3)]
    return [x[i] * _growth(v, x, i, 3) - catch[i] for i in range(3)], sum(rent)


def tax(v: Mapping[str, Any], x: Any, tau: Any) -> Rates:
    catch = [v["q"][i] * x[i] * x[3 + i] for i in range(3)]
    rent = [v["p"][i] * catch[i] - v["c"][i] * x[3 + i] for i in range(3)]
    stocks = [x[i] * _growth(v, x, i, 3) - catch[i] for i in range(3)]
    return stocks + [v["phi"][i] * (rent[i] - tau[i] * catch[i]) for i in range(3)], sum(rent)


def pollution(v: Mapping[str, Any], x: Any, effort: Any) -> Rates:
    catch = [v["q"][i] * effort[i] * x[i] for i in range(2)]
    own = [x[i] * (v["r"][i] * (1 - x[i] / v["K"][i]) - v["d"][i]) - catch[i] for i in range(2)]
    meetings = x[0] * x[1] / (v["A"] + x[0])
    revenue = v["p"][0] * catch[0] + v["p"][1] * catch[1]
    return [own[0] - v["alpha"] * meetings, own[1] + v["beta"] * meetings], revenue


def two_prey(v: Mapping[str, Any], x: Any, effort: Any) -> Rates:
    eaten = [v["a13"] * x[0] / (1 + v["beta"] * x[0]), v["a23"] * x[1] / (1 + v["gamma"] * x[1])]
    rival = [v["a12"] * x[1], v["a21"] * x[0]]
    rates = [
        x[i] * (v["r"][i] * (1 - x[i] / v["K"][i]) - rival[i]) - eaten[i] * x[2] for i in (0, 1)
    ]
    rates.append(x[2] * (v["a31"] * eaten[0] + v["a32"] * eaten[1] - v["w"]))
    rent = sum((v["p"][i] * v["q"][i] * x[i] - v["c"][i]) * effort[i] for i in range(3))
    return [rates[i] - v["q"][i] * effort[i] * x[i] for i in range(3)], rent


def lotka_volterra(v: Mapping[str, Any], x: Any, u: Any) -> Rates:
    rates = [x[i] * (_growth(v, x, i, 2) - v["q"][i] * u[0]) for i in range(2)]
    return rates, -sum((x[i] - v["target"][i]) ** 2 for i in range(2))


def clark(v: Mapping[str, Any], x: Any, u: Any) -> Rates:
    catch = v["q"][0] * u[0]
    rate = v["r"][0] * x[0] * (1 - x[0] / v["K"][0]) - catch
    return [rate], (v["p"][0] - v["c"][0] / x[0]) * catch


def yearly_map(v: Mapping[str, Any], x: Any, u: Any) -> Rates:
    return [0 * x[0]], u[0] * x[0]


def yearly_map_pulse(v: Mapping[str, Any], x: Any, u: Any) -> list[Any]:
    return [3 * x[0] * (1 - u[0]) / (1 + 2 * x[0] * (1 - u[0]))]


def ages(v: Mapping[str, Any], n: Any, effort: Any) -> Rates:
    fishing = [selected * effort[0] for selected in v["selectivity"]]
    catch = sum(v["weight"][a] * rate * n[a] for a, rate in enumerate(fishing))
    profit = (v["p"][0] - v["mu"][0] * catch) * catch - v["c"][0] * effort[0]
    return [-(v["M"] + rate) * n[a] for a, rate in enumerate(fishing)], profit


def ages_pulse(v: Mapping[str, Any], n: Any, effort: Any) -> list[Any]:
    eggs, h, survival = v["weight"] * v["maturity"], v["steepness"], np.e ** -v["M"]
    last = len(eggs) - 1
    unfished = sum(each * survival ** (a + 1) for a, each in enumerate(eggs[:-1]))
    unfished = v["R0"] * (unfished + eggs[-1] * survival ** (last + 1) / (1 - survival))
    spawners = sum(each * n[a] for a, each in enumerate(eggs))
    recruits = 4 * h * v["R0"] * spawners / (unfished * (1 - h) + (5 * h - 1) * spawners)
    return [recruits, *(n[a] for a in range(last - 1)), n[last - 1] + n[last]]


def catch_of(equations: Equations, species: int) -> Callable[..., Any]:
    """What the fleet takes from one stock."""
    if equations is tax:
        return lambda v, x, u: v["q"][species] * x[species] * x[3 + species]
    return lambda v, x, u: equations(v, x, 0 * u)[0][species] - equations(v, x, u)[0][species]


EQUATIONS: dict[str, Equations] = {
    "lake-albert-effort": albert_effort,
    "lake-albert-yield": albert_yield,
    "lake-victoria-tax": tax,
    "lake-victoria-pollution": pollution,
    "lake-victoria-two-prey": two_prey,
    "lotka-volterra-fishing": lotka_volterra,
    "clark": clark,
}


def scipy_path(
    equations: Equations, problem: Any, control: Any, pulse: Any = None, restarts: Any = None
) -> tuple[np.ndarray, float]:
    """The states at the grid times and the discounted profit, with no terminal value.

    `pulse` acts at the end of every interval. With `restarts`, each interval starts from that
    path: the only check that a strongly unstable one allows.
    """
    values = {name: np.asarray(value) for name, value in problem.parameters.items()}
    times, discount = np.linspace(0, problem.horizon, problem.intervals + 1), problem.discount

    def rates(t: float, y: np.ndarray, u: np.ndarray) -> list[float]:
        change, profit = equations(values, y, u)
        return [*change, np.exp(-discount * t) * profit]

    path, profit = [np.asarray(problem.initial)], 0.0
    policy = np.broadcast_to(control, (problem.intervals, problem.lower.size))
    for index, u in enumerate(policy):
        start = [*(path if restarts is None else restarts)[index], profit]
        span = times[index : index + 2]
        *end, profit = solve_ivp(rates, span, start, "DOP853", args=(u,), rtol=1e-12, atol=1e-13).y[
            :, -1
        ]
        path.append(np.array(end if pulse is None else pulse(values, end, u)))
    return np.array(path), float(profit)
