"""The default solver on seeded problems, most with constraints: checked by SciPy's integration,
and against CasADi with IPOPT."""

import argparse
import collections
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from casadi_general import Limit, Transcription
from casadi_peer import Answer, Instance
from control_problems import Case, random_case
from equations import EQUATIONS, catch_of, scipy_path, tax
from timing import machine, report

import jaxfish

KINDS = ("none", "floor", "quota", "fleet cap", "landings cap", "target", "slow change", "conflict")
ACCURACY, VIOLATION = 1e-5, 1e-6


def constrained_case(name: str, kind: str, seed: int) -> Case:
    """Limits are drawn around what the optimum does without them. Some are out of reach."""
    case, rng = random_case(name, seed), np.random.default_rng([seed, 1])
    problem, stocks = case.problem, len(case.problem.model.stocks)
    if kind == "none":
        return case
    free = jaxfish.optimize(problem, explore=False, progress=False)
    state, control, span = np.asarray(free.state), np.asarray(free.control), float(free.time[1])
    species, share = KINDS.index(kind) % stocks, rng.uniform(0.2, 1.1)
    catches = [catch_of(case.equations, each) for each in range(stocks)]

    def along(value: Any) -> np.ndarray:
        return value(problem.parameters, state[:-1].T, control.T)

    def landings(*at: Any) -> Any:
        return sum(each(*at) for each in catches)

    def effort(v: Any, x: Any, u: Any) -> Any:
        return sum(u[index] for index in range(problem.lower.size))

    def stock(v: Any, x: Any, u: Any) -> Any:
        return x[species]

    # Under a tax the landings follow from the state alone, which is given at time 0.
    when = "state" if case.equations is tax else "path"

    def summed(letter: str, count: int) -> str:
        return " + ".join(f"{letter}{index + 1}" for index in range(count))

    if kind == "floor":
        floor = rng.uniform(0.3, 1, stocks) * np.minimum(state[0], state.mean(axis=0))[:stocks]
        return case._replace(problem=problem.set(floor=floor))
    # Kept above zero, for a stock that is best left alone.
    taken = span * along(catches[species]).sum() + 0.01 * state[0, species]
    target, total = share * state[:, species].max(), f"total(catch{species + 1})"
    demand = rng.uniform(0.8, 1.3) * taken
    pace = share**3 * float(problem.upper[0] - problem.lower[0]) * 10 / float(problem.horizon)
    texts, limits = {
        "quota": ([f"{total} <= B"], [Limit("total", catches[species], high=share * taken)]),
        "fleet cap": (
            [f"{summed('u', problem.lower.size)} <= B"],
            [Limit("path", effort, high=share * along(effort).mean() + 0.01 * problem.upper[0])],
        ),
        "landings cap": (
            [f"{summed('catch', stocks)} <= B"],
            [Limit(when, landings, high=share * along(landings).max() + 0.01 * taken)],
        ),
        "target": ([f"final(x{species + 1}) == B"], [Limit("final", stock, target, target)]),
        "slow change": (
            ["-B <= change(u1) <= B"], [Limit("change", lambda v, x, u: u[0], -pace, pace)]
        ),
        "conflict": (
            [f"{total} >= L", f"final(x{species + 1}) >= L2"],
            [Limit("total", catches[species], demand), Limit("final", stock, target)],
        ),
    }[kind]  # fmt: skip
    named = {"L": limits[0].low, "L2": target} if kind == "conflict" else {"B": limits[0].high}
    return case._replace(problem=problem.set(constraints=texts, **named), limits=tuple(limits))


def replay_errors(case: Case, solution: jaxfish.Solution) -> tuple[float, float]:
    """By SciPy: the error in the profit, and the worst violation as a share of its scale."""
    problem, control = case.problem, np.asarray(solution.control)
    restarts = np.asarray(solution.state) if "unstable" in solution.message else None
    path, profit = scipy_path(case.equations, problem, control, case.pulse, restarts)
    floor = 0 * problem.initial if problem.floor is None else problem.floor.clip(0)
    worst = [np.max((floor - path) / np.where(floor > 0, floor, path.max(axis=0)))]
    if restarts is not None:
        worst.append(np.max(np.abs(path - restarts) / path.max(axis=0)))
    for limit in case.limits:
        if limit.kind == "total":

            def counting(v: Any, x: Any, u: Any, limit: Limit = limit) -> Any:
                return case.equations(v, x, u)[0], limit.value(v, x, u)

            values = scipy_path(counting, problem.set(discount=0), control, case.pulse, restarts)[1]
        else:
            states = path[:-1] if limit.kind == "path" else path[1:]
            values = limit.value(problem.parameters, states.T, control.T)
            changes = np.diff(values) / float(solution.time[1])
            values = {"final": values[-1], "change": changes}.get(limit.kind, values)
        scale = min(abs(limit.low), abs(limit.high))
        worst.append(np.max(np.maximum(limit.low - values, values - limit.high)) / scale)
    return abs(profit - float(solution.objective)) / _size(profit), max(worst)


def _size(*profits: float) -> float:
    """A fishery that is best left closed has a profit of zero, and no relative gap."""
    return max(*map(abs, profits), 1e-2)


def verdict(case: Case, ours: jaxfish.Solution, peer: Answer) -> str:
    if int(ours.status) == jaxfish.Status.INFEASIBLE:
        return "wrongly called infeasible" if peer.ok else "infeasible, as for IPOPT"
    if not ours.ok:
        return "not solved, and said so" + ("" if peer.ok else "; nor by IPOPT")
    error, violation = replay_errors(case, ours)
    if not (error <= ACCURACY and violation <= VIOLATION):
        return "wrongly labelled converged"
    behind = (peer.objective - float(ours.objective)) / _size(peer.objective, float(ours.objective))
    if not peer.ok or behind < -ACCURACY:
        return "solved, better than by IPOPT"
    return "solved, but below IPOPT's optimum" if behind > ACCURACY else "solved, as by IPOPT"


def drawn(count: int) -> Iterator[tuple[str, str, range]]:
    """The seeds of each scenario and kind, which share their compiled programs."""
    groups = [(name, kind) for name in EQUATIONS for kind in KINDS]
    for index, (name, kind) in enumerate(groups[:count]):
        yield name, kind, range(index, count, len(groups))


def run(count: int) -> dict[str, Any]:
    counts, exceptions = collections.Counter[str](), []
    for name, kind, seeds in drawn(count):
        print(f"{name}: {kind}", file=sys.stderr)
        peers: dict[int, Transcription] = {}
        for seed in seeds:
            case = constrained_case(name, kind, seed)
            ours, instance = (
                jaxfish.optimize(case.problem, progress=False),
                Instance.of(case.problem),
            )
            if (steps := min(2 * ours.substeps, 16) if ours.substeps > 4 else 4) not in peers:
                peers[steps] = Transcription(case.equations, instance, steps, limits=case.limits)
            found = verdict(
                case, ours, peers[steps].solve(peers[steps].prepare(instance, case.limits))
            )
            counts[found] += 1
            if not found.endswith(" IPOPT") or found.startswith("not"):
                exceptions.append({"seed": seed, "scenario": name, "kind": kind, "verdict": found})
        if kind == KINDS[-1]:
            jax.clear_caches()
    return {"verdicts": dict(counts), "exceptions": exceptions}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1000, help="how many")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given = parser.parse_args()
    jaxfish.configure()
    report({"machine": machine()} | run(given.problems), as_json=given.json)


if __name__ == "__main__":
    main()
