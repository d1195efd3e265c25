"""Ensemble simulation: the public call against Diffrax under vmap, Numba, SciPy and C."""

import argparse
import functools
import multiprocessing
import sys
from typing import Any

import jax
import numpy as np
from timing import machine, report, resident_megabytes, timed

import jaxfish

MEMBERS, CHECKED = 65_536, 256


def albert() -> tuple[jaxfish.Problem, dict[str, np.ndarray]]:
    problem, rng = jaxfish.load_scenario("lake-albert-effort").problem, np.random.default_rng(0)
    draws = {name: problem.get(name) * rng.uniform(0.8, 1.2, (MEMBERS, 3)) for name in ("r", "K")}
    return problem, draws | {"h": rng.uniform(0, 0.1, (MEMBERS, 3))}


def final_states(problem: jaxfish.Problem, draws: Any, substeps: int | None = 1) -> np.ndarray:
    members = jaxfish.ensemble(
        problem, draws, outputs=["final_state"], substeps=substeps, progress=False
    )
    if not members.ok.all():
        raise RuntimeError(members.message)
    return members.outputs["final_state"]


def peers() -> dict[str, Any]:
    """Members a second, and the largest relative error against SciPy at a tolerance of 1e-13."""
    import ensemble_peers as others

    problem, draws = albert()
    sample = {name: values[:CHECKED] for name, values in draws.items()}
    exact = others.scipy_loop(problem, sample, rtol=1e-13)()

    def in_float32() -> np.ndarray:
        with jax.enable_x64(False):
            return final_states(problem, draws)

    ways = {
        "jaxfish": (lambda: final_states(problem, draws), 30),
        "jaxfish-float32": (in_float32, 20),
        "diffrax-vmap": (others.diffrax_vmap(problem, draws), 3),
        "numba": (others.numba_simd(problem, draws), 30),
        "c-simd": (others.c_simd(problem, draws), 20),
        "scipy": (others.scipy_loop(problem, sample), 1),
    }
    rows = {}
    for name, (run, repeats) in ways.items():
        if run is not None:
            timing = timed(run, repeats)
            rows[name] = {
                "way": name,
                "members_a_second": len(timing.result) / timing.warm,
                "compile_seconds": timing.compile,
                "error": float(np.max(np.abs(np.asarray(timing.result[:CHECKED]) / exact - 1))),
            }
    ours = rows["jaxfish"]["members_a_second"]
    speedup = {
        name: ours / row["members_a_second"] for name, row in rows.items() if "jaxfish" not in name
    }
    return {"speedup": speedup, "ways": list(rows.values())}


def other_work() -> dict[str, Any]:
    """Gradients of profit in r, K and effort; and the other models, with steps as they need."""

    def gradient(problem: jaxfish.Problem) -> Any:
        def profit(values: dict[str, Any]) -> Any:
            return jaxfish.simulate(problem.set(**values), substeps=1).objective

        return jax.grad(profit)({name: problem.get(name) for name in ("r", "K", "h")})

    problem, draws = albert()
    members = functools.partial(jaxfish.ensemble, problem, draws, progress=False)
    runs = {
        "final states": lambda: final_states(problem, draws),
        "profits": lambda: members(outputs=["objective"], substeps=1).outputs,
        "gradients": lambda: members(gradient).outputs,
    }
    for name in ("lake-victoria-tax", "lake-victoria-two-prey"):
        model = jaxfish.load_scenario(name).problem
        r = model.get("r") * np.random.default_rng(0).uniform(
            0.8, 1.2, (MEMBERS, model.get("r").size)
        )
        runs[name] = lambda model=model, r=r: final_states(model, {"r": r}, substeps=None)
    timings = {name: timed(run, repeats=10) for name, run in runs.items()}
    forward = ("final states", "profits")
    return {
        "gradient_in_runs_of": {n: timings["gradients"].warm / timings[n].warm for n in forward},
        "other_work": [
            {"work": name, "members_a_second": MEMBERS / each.warm, "compile_seconds": each.compile}
            for name, each in timings.items()
        ],
    }


def _with_bands() -> dict[str, float]:
    jaxfish.configure(cache=False)
    scenario = jaxfish.load_scenario("lake-albert-effort")

    def seconds(size: int, repeats: int) -> float:
        options = {"size": size, "progress": False}
        return timed(
            lambda: jaxfish.ensemble(scenario.problem, scenario.uncertainty, **options).message,
            repeats,
        ).warm

    tenth, whole = seconds(100_000, repeats=2), seconds(1_000_000, repeats=1)
    return {
        "seconds_for_100_000": tenth,
        "seconds_for_1_000_000": whole,
        "time_ratio": whole / tenth,
        "peak_megabytes": resident_megabytes("VmHWM"),
    }


def million() -> dict[str, Any]:
    """Every default output with quantile bands, in a process of its own to show its peak memory."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return {"million": pool.apply(_with_bands)}


def main() -> None:
    runs = {"million": million, "peers": peers, "other": other_work}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=runs, default=runs, help="parts to run")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given = parser.parse_args()
    jaxfish.configure(cache=False)
    record: dict[str, Any] = {}
    # The other process goes first, before this one lays claim to an accelerator's memory.
    for part in (part for part in runs if part in given.only):
        print(f"Running {part}", file=sys.stderr)
        record |= runs[part]()
    report({"machine": machine()} | record, as_json=given.json)


if __name__ == "__main__":
    main()
