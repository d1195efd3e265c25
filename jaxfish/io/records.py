"""Solutions and comparisons as the plain mappings that their JSON holds."""

from typing import Any

from jaxfish.control.comparison import TABLES, MethodComparison, Row, summary_rows
from jaxfish.control.solution import Solution
from jaxfish.core.status import status_of

_FIELDS = (
    *("message", "method", "objective", "residual", "iterations", "integration_error", "substeps"),
    *("start_objectives", "start_replaced", "relaxation", "relative_change"),
)
# The keys in JSON of those columns of a table that have another name there.
_KEYS = {"profit": "objective", "solve (s)": "solve_seconds", "compile (s)": "compile_seconds"}


def solution_record(solution: Solution) -> dict[str, Any]:
    found = zip(solution.problem.constraints, solution.violation, solution.price, strict=True)
    constraints = [
        {"text": str(text), "violation": violation, "price": price if solution.ok else None}
        for text, violation, price in found
    ]
    record = {name: getattr(solution, name) for name in _FIELDS}
    more = {"evaluations": round(float(solution.evaluations)), "constraints": constraints}
    if solution.steady_state is not None:
        more |= {name: getattr(solution, name) for name in ("steady_state", "objective_error")}
    return {"status": status_of(solution)} | record | more


def comparison_record(result: MethodComparison) -> dict[str, Any]:
    def keyed(row: Row) -> Row:
        return {_KEYS.get(name, name.replace(" ", "_")): value for name, value in row.items()}

    tables = {name: list(TABLES[name](result)) for name in ("starts", "refinement", "differences")}
    methods = []
    for each, row in zip(result.methods, summary_rows(result), strict=True):
        record = solution_record(each.solution) | keyed(row) | {"history": each.history}
        record["start_objectives"] = [
            trial.profit if trial.solution.ok else None for trial in each.starts
        ]
        for name, rows in tables.items():
            record[name] = [keyed(row) for row in rows if row["label"] == each.label]
        if not each.grids:
            del record["order"], record["refinement"]
        methods.append(record)
    return {
        "status": status_of(result),
        "message": result.message,
        "reference": result.reference and result.reference.label,
        "unusable_starts": result.unusable_starts,
        "methods": methods,
    }
