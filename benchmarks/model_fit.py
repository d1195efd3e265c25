"""The fit of three species to landings and efforts, beside SciPy with Numba and beside CasADi; and
how its cost grows with the rows."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from timing import machine, report, timed

import jaxfish

FITS = Path(__file__).parents[1] / "examples/fits"
SPECIES = (1, 2, 3)
LAKE: dict[str, Any] = {
    "estimate": ["r", "K", "q"],
    "inputs": {f"u{i}": f"effort{i}" for i in SPECIES},
    "observe": {f"landed{i}": f"total(catch{i})" for i in SPECIES},
}
SURVEYS: dict[str, Any] = {
    "estimate": ["r1", "r2", "a", "b", "s1", "s2"],
    "inputs": {"E": "effort"},
    "observe": {"prey": "x", "predator": "y"},
    "process_error": True,
}
# The fewest RK4 steps a year with which the peers come within 1e-4 of the log-likelihood.
PEER_STEPS = 3
# From a start, as the logarithms of r, K and q, to the least negative log-likelihood.
Peer = Callable[[np.ndarray], float]


def nll(squares: Any, rows: int) -> Any:
    """With each series' sigma at its maximum."""
    return sum(rows / 2 * (np.log(2 * np.pi * squares[i] / rows) + 1) for i in range(3))


def scipy_peer(problem: jaxfish.Problem, efforts: np.ndarray, landed: np.ndarray) -> Peer:
    import numba

    links, start, logs = np.array(problem.get("A")), np.array(problem.initial), np.log(landed)

    @numba.njit(fastmath=True, inline="always")
    def rates(x: Any, r: Any, crowding: Any, fishing: Any) -> Any:
        return (
            x[0]
            * (r[0] - crowding[0] * x[0] + links[0, 1] * x[1] + links[0, 2] * x[2] - fishing[0]),
            x[1]
            * (r[1] - crowding[1] * x[1] + links[1, 0] * x[0] + links[1, 2] * x[2] - fishing[1]),
            x[2]
            * (r[2] - crowding[2] * x[2] + links[2, 0] * x[0] + links[2, 1] * x[1] - fishing[2]),
        )

    @numba.njit(fastmath=True, inline="always")
    def moved(x: Any, by: float, k: Any) -> Any:
        return x[0] + by * k[0], x[1] + by * k[1], x[2] + by * k[2]

    @numba.njit(fastmath=True, error_model="numpy")
    def errors(position: np.ndarray) -> np.ndarray:
        r, capacity, q = np.exp(position).reshape(3, 3)
        x, dt, found = (start[0], start[1], start[2]), 1 / PEER_STEPS, np.empty_like(logs)
        crowding = r / capacity
        for year in range(len(logs)):
            fishing = q[0] * efforts[year, 0], q[1] * efforts[year, 1], q[2] * efforts[year, 2]
            mean = (0.0, 0.0, 0.0)
            for _ in range(PEER_STEPS):
                k1 = rates(x, r, crowding, fishing)
                x2 = moved(x, dt / 2, k1)
                k2 = rates(x2, r, crowding, fishing)
                x3 = moved(x, dt / 2, k2)
                k3 = rates(x3, r, crowding, fishing)
                x4 = moved(x, dt, k3)
                k4 = rates(x4, r, crowding, fishing)
                mean = moved(
                    moved(moved(moved(mean, dt / 6, x), dt / 3, x2), dt / 3, x3), dt / 6, x4
                )
                x = moved(moved(moved(moved(x, dt / 6, k1), dt / 3, k2), dt / 3, k3), dt / 6, k4)
            for i in range(3):
                found[year, i] = logs[year, i] - np.log(max(fishing[i] * mean[i], 1e-30))
        return found

    @numba.njit(fastmath=True, error_model="numpy")
    def residuals(position: np.ndarray) -> np.ndarray:
        """Weighted so that their sum of squares rises and falls with the likelihood."""
        found = errors(position)
        squares = (found**2).sum(axis=0)
        return (found * np.sqrt(squares.prod() ** (1 / 3) / squares)).ravel()

    def solve(start: np.ndarray) -> float:
        best = least_squares(residuals, start, method="lm", ftol=1e-9).x
        return float(nll((errors(best) ** 2).sum(axis=0), len(logs)))

    return solve


def casadi_peer(problem: jaxfish.Problem, efforts: np.ndarray, landed: np.ndarray) -> Peer:
    """Multiple shooting in the logarithms of the states, built once."""
    import casadi as ca

    position, level, effort = (
        ca.SX.sym(name, size) for name, size in (("p", 9), ("x", 3), ("u", 3))
    )
    (r, capacity, q), links = ca.vertsplit(ca.exp(position), 3), np.array(problem.get("A"))

    def rates(y: Any) -> Any:
        x = y[:3]
        return ca.vertcat(x * (r * (1 - x / capacity) + links @ x - q * effort), q * effort * x)

    y, dt = ca.vertcat(ca.exp(level), ca.DM.zeros(3)), 1 / PEER_STEPS
    for _ in range(PEER_STEPS):
        k1 = rates(y)
        k2 = rates(y + dt / 2 * k1)
        k3 = rates(y + dt / 2 * k2)
        y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + dt * k3))
    rows, first = len(landed), np.log(problem.initial)
    year = ca.Function("year", [position, level, effort], [ca.log(y)])
    levels, sigma = ca.SX.sym("levels", 3, rows - 1), ca.SX.sym("log sigma", 3)
    ends = year.map(rows)(position, ca.horzcat(first, levels), efforts.T)
    # With sigma as a variable the Hessian stays sparse.
    squares = ca.sum2((ends[3:, :] - np.log(landed).T) ** 2)
    objective = ca.sum1(rows * (sigma + np.log(2 * np.pi) / 2) + squares / ca.exp(2 * sigma) / 2)
    unknowns, gaps = ca.vertcat(position, sigma, ca.vec(levels)), ca.vec(ends[:3, :-1] - levels)
    quiet = {"print_time": False, "show_eval_warnings": False}
    quiet["ipopt"] = {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 200}
    solver = ca.nlpsol("fit", "ipopt", {"x": unknowns, "f": objective, "g": gaps}, quiet)

    def solve(start: np.ndarray) -> float:
        found = solver(x0=np.r_[start, np.zeros(3), np.tile(first, rows - 1)], lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else np.inf

    return solve


def against_peers() -> list[dict[str, Any]]:
    """From the scenario's guess; and how often each reaches the optimum from rougher ones."""
    data, problem = (
        pd.read_csv(FITS / "lake.csv"),
        jaxfish.load_scenario(FITS / "lake.toml").problem,
    )
    columns = [data[[f"{kind}{i}" for i in SPECIES]].to_numpy() for kind in ("effort", "landed")]
    guess = np.log(np.concatenate([problem.get(name) for name in LAKE["estimate"]]))
    rougher = guess + np.random.default_rng(0).uniform(-1, 1, (20, 9)) * np.log(5)

    def ours(starts: int | None) -> Peer:
        def solve(start: np.ndarray) -> float:
            own = problem.set(
                **dict(zip(LAKE["estimate"], np.exp(start).reshape(3, 3), strict=True))
            )
            return jaxfish.fit(data, own, **LAKE, starts=starts, progress=False).nll

        return solve

    ways = {
        "jaxfish, by default: 64 starts": lambda: ours(None),
        "jaxfish, one start": lambda: ours(1),
        "SciPy over Numba, one start": lambda: scipy_peer(problem, *columns),
        "CasADi, one start": lambda: casadi_peer(problem, *columns),
    }
    rows: list[dict[str, Any]] = []
    for name, build in ways.items():
        began, solve = time.perf_counter(), build()
        built, run = time.perf_counter() - began, timed(lambda: solve(guess), 9)  # noqa: B023
        best = rows[0]["nll"] if rows else run.result
        rows.append(
            {
                "way": name,
                "nll": run.result,
                "warm_ms": 1e3 * run.warm,
                "over_our_default": run.warm * 1e3 / rows[0]["warm_ms"] if rows else 1,
                "set_up_seconds": built + run.compile,
                "share_from_rougher_guesses": np.mean(
                    [abs(solve(x) - best) < 1e-2 for x in rougher]
                ),
            }
        )
    return rows


def simulated(name: str, rows: int) -> pd.DataFrame:
    """A longer table of the same kind: the efforts repeat, and the fitted model gives the rest."""
    table, problem = (
        pd.read_csv(FITS / f"{name}.csv"),
        jaxfish.load_scenario(FITS / f"{name}.toml").problem,
    )
    options, random = {"lake": LAKE, "surveys": SURVEYS}[name], np.random.default_rng(0)
    fit = jaxfish.fit(table, problem, **options, start="first", progress=False)
    efforts = table[list(options["inputs"].values())].iloc[np.arange(rows) % len(table)]
    fine = 20
    long = fit.problem.set(horizon=rows, intervals=fine * rows, upper=efforts.max().max())
    state = jaxfish.simulate(long, efforts.to_numpy().repeat(fine, axis=0), substeps=1).state
    seen = np.asarray(state)[:-1:fine]
    if name == "lake":
        means = (state[1:] + state[:-1]).reshape(rows, fine, 3).mean(axis=1) / 2
        seen = fit.problem.get("q") * efforts.to_numpy() * np.asarray(means)
    seen = seen * random.lognormal(0, 0.1, seen.shape)
    return efforts.assign(
        year=np.arange(rows), **dict(zip(options["observe"], seen.T, strict=True))
    )


def growth() -> list[dict[str, Any]]:
    found = []
    for name, options, rows in (("lake", LAKE, 48), ("surveys", SURVEYS, 60)):
        problem, table = (
            jaxfish.load_scenario(FITS / f"{name}.toml").problem,
            simulated(name, 10 * rows),
        )

        def fitted(count: int) -> float:
            fit = jaxfish.fit(table[:count], problem, **options, progress=False)  # noqa: B023
            assert fit.ok and fit.series
            return fit.nll

        short, long = (timed(lambda: fitted(count), 2).warm for count in (rows, 10 * rows))  # noqa: B023
        found.append(
            {"fit": name, "rows": rows, "seconds": short, "ten_times_the_rows": long / short}
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("peers", "growth"))
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given = parser.parse_args()
    jaxfish.configure(cache=False)
    jobs = {"peers": against_peers, "growth": growth}
    found = {name: job() for name, job in jobs.items() if given.only in (None, name)}
    report({"machine": machine()} | found, as_json=given.json)


if __name__ == "__main__":
    main()
