"""`compare`: from a problem to a benchmark of the methods and its chapter, in one call."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish.control.compare import UsersStart, compare_methods, method_options, refined_problems
from jaxfish.control.comparison import MethodComparison
from jaxfish.core.errors import whole_number
from jaxfish.io.files import FilePath, to_json, write_text
from jaxfish.io.folders import ResultFolder
from jaxfish.io.records import comparison_record
from jaxfish.models.parameters import Numbers
from jaxfish.models.problem import Problem


def compare(
    problem: Problem,
    methods: str | Sequence[str] = ("fbs", "direct", "newton"),
    *,
    relaxation: Numbers | None = None,
    relative_change: float | None = None,
    refine: Numbers | None = None,
    start: UsersStart | None = None,
    starts: int | Sequence[UsersStart] = 1,
    seed: int = 0,
    explore: bool | None = None,
    keep_start: bool = False,
    out: FilePath | None = None,
    progress: bool = True,
    **options: Any,
) -> MethodComparison:
    """Solve a problem by several methods, each from the same starts and on the same grids.

    Args:
        problem: What to solve.
        methods: Names that `optimize` takes.
        relaxation: Weights, each of which adds a textbook sweep.
        relative_change: Stop the textbook sweeps by Lenhart and Workman's rule, as in `optimize`.
        refine: Numbers of intervals to solve on as well. Three give an observed order.
        start: A policy or a `Solution` to start from, in place of the default.
        starts: How many starts, of which all but the first are random; or a list of your own.
        seed: For the random starts.
        explore: Also start closed, at full effort, and by rebuilding first. Default: yes, unless
            you give a start, or states and controls pass 200.
        keep_start: Never replace a start of yours, however bad it is.
        out: A folder for the tables, as CSV and LaTeX, the figures, and `chapter.tex`.
        progress: Show what is being solved on standard error.
        options: `tolerance`, `max_iterations`, `substeps` and `integrator`, for every method. An
            Optax `optimizer` adds a method.

    Returns:
        A `MethodComparison`, which prints its main tables. `to_frame` gives each in full.

    Example:
        >>> found = compare(load_scenario("lake-albert-effort").problem)
        >>> found.to_frame()["profit"].round(3).tolist()
        [28.758, 28.758, 28.758]
    """
    chosen = method_options(problem, methods, relaxation, relative_change, options)
    grids, given, random = refined_problems(problem, refine), [] if start is None else [start], 0
    if isinstance(starts, list | tuple | np.ndarray):
        given += list(starts)
    else:
        random = whole_number("starts", starts, 1, 1024) - 1
    with nullcontext() if out is None else ResultFolder(Path(out), "compare") as folder:
        result = compare_methods(
            problem, chosen, grids, given, random, seed, explore, bool(keep_start), progress
        )
        if folder is not None:
            from jaxfish.report.chapter import write_chapter  # Matplotlib is slow to import.

            write_chapter(result, folder.scratch)
            write_text(folder.scratch / "result.json", to_json(comparison_record(result)) + "\n")
    return result
