"""The work of `compare`: it checks the plan, and gives every method the same starts and grids."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxfish.control.comparison import MethodComparison
from jaxfish.control.constraints import augmented
from jaxfish.control.run import choose_solver, is_large, require_room, starting_policy
from jaxfish.control.solution import Solution, method_label
from jaxfish.control.starts import (
    STRUCTURED,
    Start,
    default_start,
    one_by_one,
    random_starts,
    structured_starts,
)
from jaxfish.control.trials import (
    Entrant,
    MethodTrials,
    Options,
    SolverTrial,
    best_of,
    policy_of,
    run_trial,
    whole_history,
)
from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.status import Status, is_traced
from jaxfish.core.text import elapsed_time
from jaxfish.models.features import admit
from jaxfish.models.parameters import Numbers
from jaxfish.models.problem import Problem

UsersStart = Solution | Numbers | Mapping[str, Numbers]
_SHARED_OPTIONS = ("tolerance", "max_iterations", "substeps", "integrator")


def method_options(
    problem: Problem,
    methods: str | Sequence[str],
    relaxation: Numbers | None,
    relative_change: float | None,
    options: Options,
) -> dict[str, Options]:
    """By label, the keywords of `optimize` for each method. The textbook sweeps come first."""
    admit("compare", problem)
    if is_traced(problem):
        raise InputError("compare cannot run inside jit, vmap or grad: vmap optimize itself")
    for name in options.keys() - {*_SHARED_OPTIONS, "optimizer"}:
        raise unknown("option of compare:", name, (*_SHARED_OPTIONS, "optimizer"))
    weights = [] if relaxation is None else as_floats("relaxation", relaxation).ravel().tolist()
    # A rule without a weight is kept in the list, so that it is refused below.
    own: list[Options] = [
        {"method": "fbs", "relaxation": weight, "relative_change": relative_change}
        for weight in weights or [None] * (relative_change is not None)
    ]
    own += [{"method": name} for name in ([methods] if isinstance(methods, str) else methods)]
    if options.get("optimizer") is not None:
        own.append({"method": "direct", "optimizer": options["optimizer"]})
    if not own:
        raise InputError("there is nothing to compare: give a method or a relaxation")
    shared = {name: options[name] for name in _SHARED_OPTIONS if name in options}
    size = augmented(problem).initial.size, problem.lower.size
    names = [choose_solver(**each).suited_to(*size).name for each in own]
    return {
        method_label(name, each.get("relaxation")): {**each, **shared}
        for name, each in zip(names, own, strict=True)
    }


def refined_problems(problem: Problem, refine: Numbers | None) -> list[Problem]:
    asked = [] if refine is None else as_floats("refine", refine).ravel().tolist()
    counts = sorted({whole_number("each of refine", count, 1, 10**6) for count in asked})
    for count in counts:
        require_room(augmented(problem).initial.size, problem.lower.size, count)
    # The problem's own policy plays no part, and a schedule would fit only its own grid.
    own = {"problem.control": np.atleast_2d(problem.control)[0]}
    return [problem.set(**own, intervals=count) for count in counts]


def compare_methods(
    problem: Problem,
    methods: dict[str, Options],
    grids: list[Problem],
    given: Sequence[UsersStart],
    random: int,
    seed: int,
    explore: bool | None,
    keep_start: bool,
    progress: bool,
) -> MethodComparison:
    """`given` are the user's starts, and `random` is how many to draw."""
    shape = problem.intervals, problem.lower.size
    if keep_start and not given:
        raise InputError("there is no start to keep: give one")
    names = ["given"] if len(given) == 1 else [f"given {i + 1}" for i in range(len(given))]
    entrants = [
        Entrant(name, starting_policy(start, problem, keep_start), keep_start)
        for name, start in zip(names, given, strict=True)
    ] or [Entrant("default", None, False)]
    further: dict[str, list[Start]] = {}
    if (not given and not is_large(augmented(problem))) if explore is None else explore:
        further |= {name: [s] for name, s in zip(STRUCTURED, structured_starts(shape), strict=True)}
    drawn = random_starts(shape, random, whole_number("seed", seed, 0, 2**32))
    # `optimize` takes each random pattern at its most profitable weight, so its starts are much
    # alike. A benchmark needs them spread out, so here heavy and light ones take turns.
    further |= {f"random {i + 1}": one_by_one(start, i % 4) for i, start in enumerate(drawn)}

    with elapsed_time("Comparing", progress) as show:

        def trial(label: str, start: Entrant, on: Problem = problem, **more: int) -> SolverTrial:
            show(f"{label}, {on.intervals} intervals, {start.name} start")
            return run_trial(on, methods[label], start, **more)

        # The limit on iterations is no part of the compiled program.
        compiling = {name: trial(name, entrants[0], max_iterations=0).seconds for name in methods}
        firsts = {label: trial(label, entrants[0]) for label in methods}

        # Each further start becomes one policy, which every method must then keep.
        finest = max((each.solution for each in firsts.values()), key=lambda one: int(one.substeps))
        seen = [policy_of(default_start(shape), finest)] if further and not given else []
        unusable = []
        for name, choices in further.items():
            policies = (policy_of(choice, finest) for choice in choices)
            if (policy := next((each for each in policies if each is not None), None)) is None:
                unusable.append(name)
            elif not any(np.all(policy == other) for other in seen):
                seen.append(policy)
                entrants.append(Entrant(name, policy, True))

        found = []
        for label, options in methods.items():
            trials = (firsts[label], *(trial(label, start) for start in entrants[1:]))
            start = {each.name: each for each in entrants}[best_of(trials).start]
            history, main = whole_history(problem, options, start), trial(label, start)
            refined = []
            for grid in grids:
                if grid.intervals != problem.intervals:
                    trial(label, start, grid)  # It compiles, so that the next run can be timed.
                refined.append(trial(label, start, grid))
            found.append(
                MethodTrials(label, main, history, trials, tuple(refined), compiling[label])
            )

    # The textbook sweep is there for contrast, unless it is all there is.
    judged = [each for each in found if each.solution.relaxation is None] or found
    status = Status.CONVERGED if all(each.solution.ok for each in judged) else Status.NOT_CONVERGED
    return MethodComparison(
        methods=tuple(found),
        status=jax.device_put(np.int32(status)),
        problem=problem,
        unusable_starts=tuple(unusable),
    )
