"""One method's iterates, kept so that the page can replay several methods side by side."""

import dataclasses
from typing import Any

import numpy as np

from jaxfish.control.run import optimize
from jaxfish.control.stepwise import Iteration
from jaxfish.explorer.edits import Choice
from jaxfish.explorer.records import columns, drawn_rows, held
from jaxfish.explorer.worker import Job
from jaxfish.io.files import plain
from jaxfish.io.records import solution_record
from jaxfish.models.problem import Problem

# Every iterate is kept up to about the 25th, and after that each is this much later than the last.
_SPACING = 1.04
_MOST_NUMBERS = 1500  # in each iterate's policy


@dataclasses.dataclass
class _Recorder:
    job: Job
    kept: list[Iteration] = dataclasses.field(default_factory=list)
    latest: Iteration | None = None

    def __call__(self, iterate: Iteration) -> None:
        self.job.report(iteration=iterate.iteration, residual=iterate.residual)
        # The count goes back when the solver begins again, and only the last attempt is its result.
        while self.kept and self.kept[-1].iteration >= iterate.iteration:
            self.kept.pop()
        if not self.kept or iterate.iteration >= _SPACING * self.kept[-1].iteration:
            self.kept.append(iterate)
        self.latest = iterate

    def iterates(self) -> list[Iteration]:
        if self.latest is None or self.kept[-1] is self.latest:
            return self.kept
        return [*self.kept, self.latest]


def run_method(problem: Problem, choice: Choice, job: Job) -> dict[str, Any]:
    """Solve from the default start alone, so that every method begins at the same policy."""
    recorder = _Recorder(job)
    options: dict[str, Any] = choice.keywords()
    solution = optimize(problem, **options, explore=False, progress=False, callback=recorder)
    time, iterates = np.asarray(solution.time), recorder.iterates()
    rows = drawn_rows(time.size, max(50, _MOST_NUMBERS // len(problem.model.controls)))
    record = solution_record(solution) | {"key": choice.method, "ok": solution.ok}
    record["history"] = {
        name: [getattr(each, name) for each in iterates]
        for name in ("iteration", "objective", "residual")
    }
    policies = [columns(held(each.control), rows) for each in iterates]
    final = columns(held(solution.control), rows)
    return plain(record) | {"time": time[rows].tolist(), "policies": policies, "control": final}
