"""Large problems by each method, beside CasADi with IPOPT. Each run has a fresh process."""

import argparse
import functools
import multiprocessing
import sys
from typing import Any

import numpy as np
from casadi_general import Transcription
from casadi_peer import Instance
from large_problems import PROBLEMS
from timing import machine, report, resident_megabytes, timed

import jaxfish

ACCURACY = 1e-5
# (steps in an interval, Radau's degree or 0 for RK4), from the cheapest of each kind.
COLLOCATION, SHOOTING = [(1, 2), (1, 3), (2, 3)], [(1, 0), (2, 0), (4, 0)]


def ours(name: str, method: str) -> dict[str, Any]:
    jaxfish.configure(cache=False)
    case = PROBLEMS[name]()
    solve = functools.partial(jaxfish.optimize, case.problem, method, progress=False)
    run = timed(solve, repeats=3 if case.problem.initial.size < 100 else 0)
    return {
        "way": method,
        "first_seconds": run.first,
        "warm_seconds": run.warm,
        "error": abs(float(run.result.objective) / case.reference - 1) if run.result.ok else np.nan,
        "megabytes": resident_megabytes("VmHWM"),
    }


def theirs(name: str, steps: int, degree: int) -> dict[str, Any]:
    case = PROBLEMS[name]()
    instance = Instance.of(case.problem)._replace(parameters={})  # written into the equations
    options = {"tol": 1e-7, "mu_strategy": "adaptive"}
    built = timed(lambda: Transcription(case.equations, instance, steps, degree, **options), 0)
    arguments = built.result.prepare(instance)
    run = timed(lambda: built.result.solve(arguments), repeats=0)
    return {
        "way": f"IPOPT, {steps} x " + (f"Radau {degree}" if degree else "RK4"),
        "first_seconds": built.first + run.first,
        "warm_seconds": run.first,
        "error": abs(run.result.objective / case.reference - 1),
        "megabytes": resident_megabytes("VmHWM"),
    }


def apart(function: Any, *arguments: Any, seconds: float | None = None) -> dict[str, Any] | None:
    """None if it runs out of time."""
    print(function.__name__, *arguments, file=sys.stderr)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            return None


def fastest_peer(name: str, seconds: float) -> list[dict[str, Any]]:
    """The quickest transcription that is accurate enough, if any ends in time."""
    found = []
    for kind in (COLLOCATION, SHOOTING):
        for grid in kind:
            if (row := apart(theirs, name, *grid, seconds=seconds)) is None:
                break
            if row["error"] <= ACCURACY:
                found.append(row)
                seconds = min(seconds, 2 * row["first_seconds"] + 5)
                break
    return sorted(found, key=lambda row: row["warm_seconds"])[:1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=PROBLEMS, metavar="NAME")
    parser.add_argument("--methods", nargs="*", default=["newton", "fbs", "direct"])
    parser.add_argument("--seconds", type=float, default=200, help="the limit on each IPOPT run")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given, rows = parser.parse_args(), []
    for name in given.only:
        runs = [*(apart(ours, name, m) for m in given.methods), *fastest_peer(name, given.seconds)]
        rows += [{"problem": name, **run} for run in runs if run]
    report({"machine": machine(), "large": rows}, as_json=given.json)


if __name__ == "__main__":
    main()
