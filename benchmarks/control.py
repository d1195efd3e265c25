"""Optimal control: jaxfish's solvers against each other and against CasADi."""

import argparse
import functools
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from casadi_general import Transcription
from casadi_peer import Instance, Shooting, timed_share
from control_problems import Case, built_in, constrained_cases, every_case
from timing import machine, report, resident_megabytes, timed

import jaxfish
from jaxfish.plot.style import colour, panels

METHODS: dict[str, dict[str, Any]] = {
    "textbook sweep": {"method": "fbs", "relaxation": 0.5},
    "fbs": {"method": "fbs"},
    "adam": {
        "method": "direct",
        "optimizer": optax.adam(optax.exponential_decay(0.02, 1000, 0.3)),
        "max_iterations": 5000,
    },
    "direct": {"method": "direct"},
    "newton": {"method": "newton"},
}
# The fastest of each kind that comes within ACCURACY of the optimum is its peer.
IPOPT = [{"tol": t, "mu_strategy": mu} for mu in ("monotone", "adaptive") for t in (1e-6, 1e-8)]
FATROP = [{"solver": "fatrop", "tol": t, "mu_init": mu} for mu in (0.1, 1e-3) for t in (1e-6, 1e-8)]
ACCURACY = 1e-6
BATCH, BATCH_SAMPLE = 1024, 128


def gap(best: Any, value: Any) -> Any:
    return (best - value) / np.abs(best)


def shooting(case: Case, substeps: int, **options: Any) -> Shooting:
    return Shooting(case.equations, case.terminal, Instance.of(case.problem), substeps, **options)


def fastest_peer(case: Case, ours: Any, choices: list[dict[str, Any]]) -> dict[str, Any]:
    """The quickest of CasADi's settings that is as accurate as asked. Only the first builds."""
    peers, build = [], None
    for settings in choices:
        built = timed(lambda: shooting(case, ours.substeps, **settings), repeats=0)  # noqa: B023
        arguments, build = built.result.prepare(Instance.of(case.problem)), build or built.first
        run = timed(lambda: built.result.solve(arguments), repeats=10)  # noqa: B023
        if abs(gap(float(ours.objective), run.result.objective)) <= ACCURACY:
            peers.append({"seconds": run.warm, "build_seconds": build, "settings": settings})
    return min(peers, key=lambda peer: peer["seconds"])


def speed(folder: Path) -> dict[str, Any]:
    """Warm solves: of two scenarios, and of a batch of perturbed ones of lake-albert-effort."""
    rows, strongest = [], {}
    for name in ("lake-victoria-tax", "lake-albert-effort"):
        case, compiled = built_in(name), Path(tempfile.mkdtemp(dir=folder))
        ours = timed(functools.partial(jaxfish.optimize, case.problem, explore=False), repeats=100)
        explored = timed(functools.partial(jaxfish.optimize, case.problem), repeats=10)
        in_c = [settings | {"compiled": compiled} for settings in FATROP]
        for peer, choices in (("IPOPT", IPOPT), ("Fatrop and C", in_c)):
            strongest = fastest_peer(case, ours.result, choices)
            rows.append(
                {
                    "problem": name,
                    "peer": peer,
                    "ratio": strongest["seconds"] / ours.warm,
                    "seconds": ours.warm,
                    "seconds_exploring": explored.warm,
                    "compile_seconds": ours.compile,
                    "peer_seconds": strongest["seconds"],
                    "peer_build_seconds": strongest["build_seconds"],
                }
            )
    problem, substeps, settings = case.problem, ours.result.substeps, strongest["settings"]

    rng = np.random.default_rng(0)
    draws = {name: problem.get(name) * rng.uniform(0.8, 1.2, (BATCH, 3)) for name in ("r", "K")}
    members = functools.partial(jaxfish.ensemble, problem, draws, "optimize", progress=False)
    batch, explored = timed(functools.partial(members, explore=False)), timed(members)
    sample = [Instance.of(problem.set(r=r, K=K)) for r, K in zip(*draws.values(), strict=True)][
        :BATCH_SAMPLE
    ]
    processes = os.cpu_count() or 1
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(processes) as pool:
        barrier = manager.Barrier(processes)
        shares = np.array_split(np.arange(BATCH_SAMPLE), processes)
        like = (case.equations, Instance.of(problem))
        jobs = [(*like, [sample[i] for i in s], substeps, settings, barrier) for s in shares]
        seconds, profits = zip(*pool.starmap(timed_share, jobs, chunksize=1), strict=True)
    peer_each, our_each = np.mean(seconds) / BATCH_SAMPLE, batch.warm / BATCH
    shortfall = gap(np.hstack(profits), batch.result.outputs["objective"][:BATCH_SAMPLE])
    return {
        "single": rows,
        "batch": {
            "ratio": peer_each / our_each,
            "jaxfish_seconds_each": our_each,
            "jaxfish_seconds_each_exploring": explored.warm / BATCH,
            "jaxfish_compile_seconds": batch.compile,
            "jaxfish_converged": int(batch.result.ok.sum()),
            "casadi_seconds_each": peer_each,
            "casadi_processes": processes,
            "worst_shortfall": float(shortfall.max()),
        },
    }


def transcription(case: Case, substeps: int, **options: Any) -> tuple[Any, Any]:
    """IPOPT's solver and its arguments, for a problem of any kind."""
    instance = Instance.of(case.problem)
    if not case.limits and case.pulse is None and instance.initial.size <= 6:
        peer = shooting(case, substeps, **options)
        return peer, peer.prepare(instance)
    if instance.initial.size > 10:  # Its parameters are written into its equations.
        instance = instance._replace(parameters={})
    general = Transcription(
        case.equations, instance, substeps, limits=case.limits, pulse=case.pulse, **options
    )
    return general, general.prepare(instance, case.limits)


def constrained() -> dict[str, Any]:
    """Warm solves with no settings, beside IPOPT's fastest that is within 1e-5 of the reference."""
    rows = []
    for name, case in constrained_cases().items():
        ours = timed(functools.partial(jaxfish.optimize, case.problem), repeats=10)
        alone = timed(functools.partial(jaxfish.optimize, case.problem, explore=False), repeats=10)
        peers = []
        for settings in IPOPT:
            peer, arguments = transcription(case, ours.result.substeps, **settings)
            run = timed(functools.partial(peer.solve, arguments))
            peers += [run.warm] * bool(abs(gap(case.reference, run.result.objective)) <= 1e-5)
        best = min(peers, default=np.nan)
        rows.append(
            {
                "problem": name,
                "gap": gap(case.reference, float(ours.result.objective)),
                "seconds": ours.warm,
                "seconds_one_start": alone.warm,
                "compile_seconds": ours.compile,
                "ipopt_seconds": best,
                "ratio": best / ours.warm,
                "ratio_one_start": best / alone.warm,
            }
        )
    return {"constrained": rows}


def methods(out: Path | None) -> dict[str, Any]:
    """Every problem by every method. Gaps are to the best profit that a converged run found."""
    rows, curves = [], {}
    for name, case in every_case().items():
        runs, substeps = {}, jaxfish.optimize(case.problem, explore=False).substeps
        for method, options in METHODS.items():
            print(f"{name}: {method}", file=sys.stderr)
            runs[method] = _run_jaxfish(case.problem, options | {"substeps": substeps})
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            runs["casadi"] = pool.apply(_run_casadi, (name, substeps))
        best = max(run["profit"] for run in runs.values() if run["status"] == "converged")
        curves[name] = {}
        for method, run in runs.items():
            share, profits = run.pop("history")
            curves[name][method] = (share * run["solve_seconds"], np.abs(gap(best, profits)))
            rows.append({"problem": name, "method": method, "gap": gap(best, run["profit"]), **run})
        jax.clear_caches()
    if out is not None:
        _plot_work_precision(curves, out / "work-precision.png")
    return {"methods": rows}


def _run_jaxfish(
    problem: jaxfish.Problem, options: dict[str, Any], repeats: int = 1
) -> dict[str, Any]:
    # One program gives the time and the memory.
    solve = eqx.filter_jit(lambda problem: jaxfish.optimize(problem, explore=False, **options))
    built = timed(lambda: solve.lower(problem).compile(), repeats=0)
    run = timed(lambda: built.result(problem), repeats=repeats)
    memory, solution = built.result.compiled.memory_analysis(), run.result
    iteration, profits, _ = (np.asarray(column) for column in solution.history)
    return {
        "status": jaxfish.Status(int(solution.status)).label,
        "profit": float(solution.objective),
        "iterations": int(solution.iterations),
        "substeps": int(solution.substeps),
        "compile_seconds": built.first,
        "solve_seconds": run.warm,
        "megabytes": (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20,
        "history": ((iteration + 1) / (int(solution.iterations) + 1), profits),
    }


def _run_casadi(name: str, substeps: int) -> dict[str, Any]:
    """Run it in a new process, whose growth is then its memory."""
    jaxfish.configure(cache=False)
    case = every_case()[name]
    before = resident_megabytes()
    built = timed(lambda: transcription(case, substeps, mu_strategy="adaptive"), repeats=0)
    peer, arguments = built.result
    run = timed(lambda: peer.solve(arguments), repeats=1)
    answer = run.result
    return {
        "status": "converged" if answer.ok else "not_converged",
        "profit": answer.objective,
        "iterations": answer.iterations,
        "substeps": substeps,
        "compile_seconds": built.first,
        "solve_seconds": run.warm,
        "megabytes": resident_megabytes() - before,
        "history": (np.linspace(0, 1, len(answer.history) + 1)[1:], np.array(answer.history)),
    }


def _plot_work_precision(curves: dict[str, dict[str, Any]], path: Path) -> None:
    figure, axes = panels(len(curves), 4, size=(3.2, 2.2))
    for axis, (name, runs) in zip(axes, curves.items(), strict=True):
        for index, (method, (seconds, gaps)) in enumerate(runs.items()):
            axis.loglog(
                seconds, np.clip(gaps, 1e-8, 10), ".-", ms=3, color=colour(index), label=method
            )
        axis.set_title(name, fontsize="medium")
    figure.supxlabel("seconds, at each run's mean time for an iteration")
    figure.supylabel("relative gap to the best profit, clipped to [1e-8, 10]")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def scaling() -> dict[str, Any]:
    """Newton's time for an iteration and its memory, with ten times the intervals."""
    runs = [
        _run_jaxfish(built_in("lake-albert-effort", intervals=count).problem, {}, repeats=10)
        for count in (184, 1840, 18400)
    ]
    seconds = np.array([run["solve_seconds"] / run["iterations"] for run in runs])
    memory = np.array([run["megabytes"] for run in runs])
    ratios = {"time_ratios": seconds[1:] / seconds[:-1], "memory_ratios": memory[1:] / memory[:-1]}
    return {"scaling": {name: values.round(2).tolist() for name, values in ratios.items()}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("speed", "scaling", "constrained", "methods")
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts[:2], help="default: speed and scaling"
    )
    parser.add_argument("--all", action="store_const", const=parts, dest="only", help="every part")
    parser.add_argument("--out", type=Path, help="a folder for the work-precision figure")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given = parser.parse_args()
    jaxfish.configure(cache=False)
    scratch = tempfile.TemporaryDirectory()
    runs = {
        "speed": lambda: speed(Path(scratch.name)),
        "scaling": scaling,
        "constrained": constrained,
        "methods": lambda: methods(given.out),
    }
    record = {"machine": machine()}
    for part in given.only:
        print(f"Running {part}", file=sys.stderr)
        record |= runs[part]()
    report(record, as_json=given.json)


if __name__ == "__main__":
    main()
