"""The result of `compare`: each method's trials, set beside the best optimum that any found."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxfish.control.trials import HISTORY_COLUMNS, MethodTrials, SolverTrial, best_of
from jaxfish.core.errors import unknown
from jaxfish.core.status import Result, Status, abridged, status_of
from jaxfish.core.text import number, table
from jaxfish.models.features import notes_on
from jaxfish.models.problem import Problem, state_scale
from jaxfish.models.scales import control_scale

if TYPE_CHECKING:
    import pandas

# Two paths differ where the gap between them is above this share of their size.
VISIBLE = 0.01
Row = dict[str, str | float | bool | None]


class Difference(NamedTuple):
    """How far one control or costate lies from the reference's, as a share of its size."""

    kind: str
    name: str
    time: np.ndarray
    share: np.ndarray


class MethodComparison(Result):
    """Several methods, each tried from the same starts and on the same grids.

    Attributes:
        methods: For each method: its `label`, `solution`, whole `history` and observed `order`,
            and a trial for each of its `starts` and `grids`.
        status: Converged if every method did, apart from the textbook sweeps.
        problem: What was solved.
        unusable_starts: The starts that no method was given, since they blow up or empty a stock.
    """

    methods: tuple[MethodTrials, ...]
    status: Array
    problem: Problem
    unusable_starts: tuple[str, ...] = eqx.field(static=True)

    @property
    def reference(self) -> MethodTrials | None:
        """The method that the others are measured against: of those that converged to the best
        optimum, the one with the least residual. None if no method converged."""
        solved = [each for each in self.methods if each.solution.ok]
        solved.sort(key=lambda each: float(each.solution.residual))
        best = best_of([each.main for each in solved]) if solved else None
        return next((each for each in solved if each.main is best), None)

    def to_frame(self, name: str = "comparison") -> "pandas.DataFrame":
        """One of the tables: "comparison", "history", "starts", "refinement" or "differences"."""
        import pandas

        if name not in TABLES:
            raise unknown("table", name, TABLES)
        return pandas.DataFrame(TABLES[name](self))

    @property
    def message(self) -> str:
        failed = [each.label for each in self.methods if not each.solution.ok]
        opening = "Every method converged, apart from" if self.ok else "Not converged:"
        verdict = f"{opening} {', '.join(failed)}." if failed else "Every method converged."
        return " ".join([verdict, *abridged(self._notes())])

    def _notes(self) -> list[str]:
        notes, best = [], self.reference
        optima = [trial for each in self.methods for trial in each.starts if trial.solution.ok]
        for each in self.methods:
            is_stopped = int(each.solution.status) == Status.SMALL_CHANGE
            if best and is_stopped and not any(map(each.main.reaches, optima)):
                gap = number(100 * abs(_gap(each.main, best)), 3)
                notes.append(f"{each.label} stopped falsely: its profit is {gap}% off the best.")
            if each.main.start != each.starts[0].start:
                notes.append(
                    f"{each.label} is shown from the start {each.main.start}, since it did worse "
                    "from the first."
                )
        trials = [trial for each in self.methods for trial in (*each.starts, *each.grids)]
        if names := dict.fromkeys(t.start for t in trials if t.solution.start_replaced):
            notes.append(
                "These starts lie outside the bounds, blow up or break a constraint, so they were "
                f"replaced, and count in no share: {', '.join(names)}. keep_start=True, or "
                "--keep-start, forbids that."
            )
        if self.unusable_starts:
            notes.append(
                f"These starts blow up or empty a stock, and were not tried: "
                f"{', '.join(self.unusable_starts)}."
            )
        doubts: dict[str, list[str]] = {}
        for each in self.methods:
            if each.grids and (doubt := each.extrapolation(len(each.grids) - 1).doubt):
                doubts.setdefault(doubt, []).append(each.label)
        notes += [f"No order for {', '.join(labels)}: {why}." for why, labels in doubts.items()]
        if best and np.isfinite(best.order) and np.any(best.solution.is_linear):
            notes.append(
                "A control that enters linearly switches at times that fall anywhere between grid "
                "points, so the order can change erratically with the grids."
            )
        return notes + notes_on("compare", self.problem)

    def _summary(self) -> str:
        lines = [text_table(summary_rows(self), summary_columns(self))]
        if self.methods[0].grids:
            lines.append(text_table(list(refinement_rows(self)), REFINEMENT_COLUMNS))
        if (best := self.reference) and len(self.methods) > 1:
            largest = text_table(largest_differences(self), DIFFERENCE_COLUMNS)
            lines.append(f"Largest differences from {best.label}, as shares of size:\n{largest}")
        lines += [f"{m.label}: {m.solution.message}" for m in self.methods if not m.solution.ok]
        profits = [each.main.profit for each in self.methods if each.solution.ok]
        notes = abridged(self._notes())
        if best and len(profits) > 1:
            spread = np.ptp(profits) / best.main.scale
            advice = " They may be different local optima: try more starts." * bool(spread >= 1e-4)
            notes.insert(0, f"The converged profits differ by {spread:.1e} relative.{advice}")
        return "\n\n".join(lines + ["\n".join(notes)] * bool(notes))


def _gap(trial: SolverTrial, best: MethodTrials | None) -> float:
    return np.nan if best is None else (best.main.profit - trial.profit) / best.main.scale


def _outcome(trial: SolverTrial) -> Row:
    found = trial.solution
    return {
        "status": status_of(found),
        "profit": trial.profit,
        "residual": float(found.residual),
        "iterations": int(found.iterations),
    }


def _work(trial: SolverTrial) -> Row:
    found = trial.solution
    return {"evaluations": round(float(found.evaluations)), "substeps": int(found.substeps)}


def _identity(method: MethodTrials) -> Row:
    weight = method.solution.relaxation
    return {"label": method.label, "relaxation": None if weight is None else float(weight)}


def summary_rows(result: MethodComparison) -> list[Row]:
    rows: list[Row] = []
    best = result.reference
    for each in result.methods:
        fair = [trial for trial in each.starts if not trial.solution.start_replaced]
        reached = sum(best is not None and trial.reaches(best.main) for trial in fair)
        rows.append(
            {
                "method": each.solution.method,
                **_outcome(each.main),
                "compile (s)": each.compile_seconds,
                "solve (s)": each.main.seconds,
                **_identity(each),
                **_work(each.main),
                "gap": _gap(each.main, best),
                "relative change": float(each.solution.relative_change),
                "order": each.order,
                "start": each.main.start,
                "starts": len(fair),
                "at best": reached,
                "share": reached / len(fair) if fair else np.nan,
            }
        )
    return rows


def history_rows(result: MethodComparison) -> Iterator[Row]:
    for each in result.methods:
        identity = _identity(each)
        for values in zip(*(each.history[name].tolist() for name in HISTORY_COLUMNS), strict=True):
            yield identity | dict(zip(HISTORY_COLUMNS, values, strict=True))


def start_rows(result: MethodComparison) -> Iterator[Row]:
    best = result.reference
    for each in result.methods:
        for trial in each.starts:
            yield _identity(each) | {"start": trial.start} | _outcome(trial) | _work(trial) | {
                "replaced": bool(trial.solution.start_replaced),
                "gap": _gap(trial, best),
                "at best": best is not None and trial.reaches(best.main),
            }  # fmt: skip


def refinement_rows(result: MethodComparison) -> Iterator[Row]:
    for each in result.methods:
        changes = np.diff([trial.profit for trial in each.grids], prepend=np.nan)
        for index, trial in enumerate(each.grids):
            order, limit, _ = each.extrapolation(index)
            intervals = trial.solution.problem.intervals
            found: Row = {"change": changes[index], "order": order, "limit": limit}
            yield {
                **_identity(each), "intervals": intervals, **_outcome(trial), **_work(trial),
                "solve (s)": trial.seconds, **found,
            }  # fmt: skip


def differences(result: MethodComparison) -> dict[str, list[Difference]]:
    """For each method but the reference. A path's size is its largest value in the reference. If
    that is next to nothing, a size is borrowed from the problem, so that noise does not show."""
    if (best := result.reference) is None or len(result.methods) == 1:
        return {}
    problem, time = result.problem, np.asarray(best.solution.time)
    controls = 1e-3 * np.asarray(eqx.filter_jit(control_scale)(problem).size)
    costates = 1e-6 * best.main.scale / np.asarray(state_scale(problem.initial))
    kinds = (
        ("control", problem.model.controls, (time[1:] + time[:-1]) / 2, controls),
        ("costate", problem.model.states, time, costates),
    )

    def of(method: MethodTrials) -> Iterator[Difference]:
        for kind, names, times, least in kinds:
            own, theirs = (np.asarray(getattr(each.solution, kind)) for each in (method, best))
            shares = np.abs(own - theirs) / np.maximum(np.abs(theirs).max(axis=0), least)
            for name, share in zip(names, shares.T, strict=True):
                yield Difference(kind, name, times, share)

    return {each.label: list(of(each)) for each in result.methods if each is not best}


def difference_rows(result: MethodComparison) -> Iterator[Row]:
    for label, paths in differences(result).items():
        for kind, name, time, share in paths:
            apart, is_finite = time[share > VISIBLE], np.isfinite(share).all()
            yield {
                "label": label,
                "kind": kind,
                "variable": name,
                "largest": share.max(),
                "at time": time[share.argmax()] if is_finite and share.any() else np.nan,
                "mean": share.mean(),
                "time apart": apart.size / time.size if is_finite else np.nan,
                "from": apart[0] if apart.size else np.nan,
                "to": apart[-1] if apart.size else np.nan,
            }


def largest_differences(result: MethodComparison) -> list[Row]:
    """For each method, the control and the costate that differ most."""
    worst: dict[object, Row] = {}
    for row in difference_rows(result):
        key = row["label"], row["kind"]
        worst[key] = max(worst.get(key, row), row, key=lambda each: float(each["largest"] or 0))
    return list(worst.values())


TABLES = {
    "comparison": summary_rows,
    "history": history_rows,
    "starts": start_rows,
    "refinement": refinement_rows,
    "differences": difference_rows,
}
# The columns that a printed table shows, each with the format of its numbers.
REFINEMENT_COLUMNS = {
    "label": "", "intervals": ",", "status": "", "profit": ".9g", "change": ".2g", "order": ".2f",
    "limit": ".9g", "evaluations": ",",
}  # fmt: skip
DIFFERENCE_COLUMNS = {
    "label": "", "kind": "", "variable": "", "largest": ".2g", "at time": ".4g", "mean": ".2g",
    "time apart": ".0%", "from": ".4g", "to": ".4g",
}  # fmt: skip


def summary_columns(result: MethodComparison) -> dict[str, str]:
    has_rule = any(each.solution.status == int(Status.SMALL_CHANGE) for each in result.methods)
    return (
        {"label": "", "status": "", "profit": ".9g", "residual": ".2g"}
        | ({"relative change": ".2g"} if has_rule else {})
        | {"iterations": ",", "evaluations": ",", "compile (s)": ".3g", "solve (s)": ".3g"}
        | ({"share": ".0%"} if len(result.methods[0].starts) > 1 else {})
    )


def cell_text(value: object, form: str) -> str:
    return "-" if value is None or value != value else format(value, form)


def heading(column: str) -> str:
    return {"label": "method", "share": "share at best"}.get(column, column)


def text_table(rows: list[Row], columns: dict[str, str]) -> str:
    cells = [[cell_text(row[name], form) for name, form in columns.items()] for row in rows]
    return table(list(map(heading, columns)), cells)
