"""What the page can ask. Each question holds all that its answer depends on."""

import io
import math
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish import plot
from jaxfish.control.run import optimize
from jaxfish.control.solution import Solution
from jaxfish.control.steady_state import steady_state
from jaxfish.core.errors import InputError, unknown
from jaxfish.explorer import records
from jaxfish.explorer.commands import invocation
from jaxfish.explorer.edits import METHODS, TEXTBOOK, Choice, Edits, read
from jaxfish.explorer.form import as_text, changed_numbers, equation_fields, number_groups
from jaxfish.explorer.library import Library, OpenedScenario
from jaxfish.explorer.race import run_method
from jaxfish.explorer.worker import Job
from jaxfish.io.files import write_csv
from jaxfish.io.scenario import Scenario, scenario_text
from jaxfish.io.tables import path_table
from jaxfish.models.problem import Problem

Record = dict[str, Any]
MOST_PINS = 3
_SOLVERS = {
    "newton": "Newton's method",
    "fbs": "the sweep",
    "direct": "gradient ascent",
    TEXTBOOK: "the textbook sweep",
}
_NEEDS_A_HORIZON = (
    "The methods can be replayed only with a finite horizon. With none, the grid changes as the "
    "problem is solved, so their iterates have no times in common."
)


class Question(NamedTuple):
    """A scenario, by `name` or as `text`, with the form's edits.

    Attributes:
        pins: Earlier questions, whose optima the figure is to show too.
    """

    name: str
    text: str | None
    edits: Edits
    pins: tuple["Question", ...] = ()

    @classmethod
    def from_json(cls, body: object, may_have_pins: bool = True) -> "Question":
        if not isinstance(body, dict):
            raise InputError("a question must be a JSON object")
        name, text, edits = body.get("name"), body.get("text"), body.get("edits", {})
        pins = body.get("pins", []) if may_have_pins else []
        if not (isinstance(name, str) and isinstance(text, str | None)):
            raise InputError("a question needs the name of a scenario, and may have its text")
        if not (isinstance(edits, dict) and all(isinstance(v, str) for v in edits.values())):
            raise InputError("edits must give a text for each field")
        if not isinstance(pins, list) or len(pins) > MOST_PINS:
            raise InputError(f"pins must be a list of at most {MOST_PINS} questions")
        earlier = tuple(cls.from_json(pin, may_have_pins=False) for pin in pins)
        return cls(name, text, edits, earlier)


class Download(NamedTuple):
    name: str
    media_type: str
    content: bytes


def _posed(library: Library, question: Question) -> tuple[OpenedScenario, Scenario, Choice]:
    opened = library.open(question.name, question.text)
    return opened, *read(opened.scenario, question.edits)


def _optimize(problem: Problem, choice: Choice, job: Job) -> Solution:
    """No start is carried over from the last solve, so the answer is that of the command."""
    job.begin(_SOLVERS[choice.method])
    options: dict[str, Any] = choice.keywords()
    return optimize(
        problem,
        **options,
        progress=False,
        callback=lambda now: job.report(iteration=now.iteration, residual=now.residual),
    )


def form(library: Library, question: Question, job: Job) -> Record:
    opened = library.open(question.name, question.text)
    problem = opened.scenario.problem
    return {
        "digest": opened.digest,
        "description": opened.scenario.description,
        "groups": number_groups(problem),
        "equations": equation_fields(problem.model),
        "constraints": "\n".join(map(str, problem.constraints)),
    }


def solve(library: Library, question: Question, job: Job) -> Record:
    opened, scenario, choice = _posed(library, question)
    solution = _optimize(scenario.problem, choice, job)
    arguments = invocation(opened, scenario.problem)
    flags = {name: value for name, value in choice.keywords().items() if value != METHODS[0]}
    return {
        "digest": opened.digest,
        "optimum": records.optimum(solution),
        "command": arguments.command("optimize", flags),
        "steady_command": arguments.command("steady-state"),
        "download": arguments.download,
        "values": _followed(opened.scenario.problem, scenario.problem),
        "compiled": job.has_compiled,
    }


def _followed(old: Problem, new: Problem) -> dict[str, str]:
    """The starts that have changed, since one that is an expression follows its parameters."""
    starts = changed_numbers(old, new, ["initial"])
    return {f"value:{name}": as_text(value) for name, value in starts.items()}


def steady(library: Library, question: Question, job: Job) -> Record:
    problem = _posed(library, question)[1].problem
    job.begin("the steady state")
    began = time.perf_counter()
    try:
        record = records.steady(steady_state(problem))
    except InputError as error:  # A seasonal model, say, has an optimum and no steady state.
        record = {"ok": False, "status": "refused", "message": str(error)}
    return record | {"seconds": time.perf_counter() - began, "compiled": job.has_compiled}


def race(library: Library, question: Question, job: Job) -> Record:
    opened, scenario, choice = _posed(library, question)
    problem, runs = scenario.problem, []
    if math.isinf(problem.horizon):
        return {"refusal": _NEEDS_A_HORIZON}
    for method in ("fbs", "direct", "newton", TEXTBOOK):
        job.begin(_SOLVERS[method])
        runs.append(run_method(problem, choice._replace(method=method), job))
    arguments = invocation(opened, problem)
    flags = choice._replace(method=TEXTBOOK).keywords() | {"no_explore": True}
    del flags["method"]
    return records.variables(problem.model) | {
        "runs": runs,
        "command": arguments.command("compare", flags),
        "download": arguments.download,
    }


def _readable(scenario: Scenario) -> str:
    """The scenario's text with each short list of numbers on one line, for people to edit."""
    listed = re.compile(r"\[\n(?: +[-+.\w]+,\n){1,12} *\]")
    text = scenario_text(scenario)
    return listed.sub(lambda found: f"[{' '.join(found[0].split()[1:-1])[:-1]}]", text)


def download(kind: str, library: Library, question: Question, job: Job) -> Download:
    """The files are those that `jaxfish optimize --out` writes."""
    kinds = ("scenario", "table", "figure")
    if kind not in kinds:
        raise unknown("download", kind, kinds)
    opened, scenario, choice = _posed(library, question)
    if kind == "scenario":
        return Download(opened.file_name, "application/toml", _readable(scenario).encode())
    solution = _optimize(scenario.problem, choice, job)
    stem = f"{opened.stem}-{'solution' if solution.ok else 'not-converged'}"
    if kind == "table":
        with tempfile.TemporaryDirectory() as folder:
            write_csv(path := Path(folder, "table.csv"), *path_table(solution))
            return Download(f"{stem}.csv", "text/csv", path.read_bytes())
    model, pinned = scenario.problem.model, []
    for pin in question.pins:
        _, earlier, its_choice = _posed(library, pin)
        its_model = earlier.problem.model
        if (its_model.states, its_model.controls) == (model.states, model.controls):
            pinned.append(_optimize(earlier.problem, its_choice, job))
    plot.solution(solution, *pinned).savefig(picture := io.BytesIO(), format="png", dpi=140)
    return Download(f"{stem}.png", "image/png", picture.getvalue())


ANSWERS: dict[str, Callable[[Library, Question, Job], Record]] = {
    "form": form,
    "solve": solve,
    "steady": steady,
    "race": race,
}
