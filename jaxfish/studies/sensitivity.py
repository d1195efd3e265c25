"""`sensitivity`: which parameters drive an output."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.status import Result
from jaxfish.core.text import number, table
from jaxfish.models.contract import is_noisy
from jaxfish.models.features import admit
from jaxfish.models.parameters import element_names
from jaxfish.models.problem import Problem, require_problem, state_scale
from jaxfish.models.scales import control_scale
from jaxfish.studies import indices
from jaxfish.studies.design import MAX_MEMBERS, Factors, Members, count, named_entries
from jaxfish.studies.elasticity import elasticities
from jaxfish.studies.given_data import LEAST_ROWS, given_data_measures
from jaxfish.studies.result import Ensemble, falls, worst_status
from jaxfish.studies.run import ensemble
from jaxfish.studies.tasks import as_columns, component_names, make_task, task_notes

if TYPE_CHECKING:
    import pandas

_SIZES = {"sobol": 1024, "morris": 128, "given-data": 4096, "elasticity": 1}
_LEAST_GROUPS = 4
_FALLS = "falls below floor"  # An output that a failed member has too: it counts as having fallen.
_SHOWN_FACTORS, _SHOWN_OUTPUTS = 12, 10
_EXPLANATIONS = {
    "sobol": "Shares of each output's variance, alone (first) and with interactions (total).",
    "morris": "Change in each output over a factor's range: size (mu_star), mean and spread.",
    "given-data": (
        "The share of each output's variance that knowing a factor would remove, with all that it\n"
        "is correlated with (first), and its rank correlation once the others are held (prcc)."
    ),
    "elasticity": "The % change in each output for a 1% rise in each parameter.",
}


class Sensitivity(Result):
    """How much each factor drives each output.

    Attributes:
        measures: [output, factor] arrays: "elasticity"; or "mu_star", "mu" and "sigma"; or
            "first" and "total"; or "first" and "prcc". Those ending "_low" and "_high" are 95%
            intervals. NaN where an output is constant, or zero for an elasticity.
        outputs, factors: The names of the rows and of the columns.
        members: The ensemble behind a sampled method.
        dropped: For each output, the groups of members left out because one had no value.
        status: A `Status` code: converged only if every member was.
        problem, method, task, seed: As asked for.
    """

    measures: dict[str, np.ndarray]
    members: Ensemble | None
    dropped: np.ndarray
    status: Any
    problem: Problem
    outputs: tuple[str, ...] = eqx.field(static=True)
    factors: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    task: str = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def _notes(self) -> list[str]:
        return task_notes(self.task, self.problem, has_noise=False)

    @property
    def message(self) -> str:
        if self.members is None:
            return super().message
        notes = [self.members.message]
        if self.dropped.any():
            what = "members" if self.method == "given-data" else "groups of members"
            notes.append(
                f"Up to {self.dropped.max():,} {what} lack a value and were left out. That can "
                "bias the result."
            )
        if self.method != "given-data" and (joint := [f for f in self.factors if "+" in f]):
            notes.append(f"{joint[0]} counts as one factor: the method given-data ranks its parts.")
        if "prcc" in self.measures:
            is_fixed = np.isnan(self.measures["prcc"]) & ~np.isnan(self.measures["first"])
            if names := ", ".join(np.array(self.factors)[is_fixed.any(axis=0)]):
                notes.append(f"No prcc for {names}: the other factors fix the ranks of each.")
            prcc, low, high = (self.measures[f"prcc{end}"] for end in ("", "_low", "_high"))
            if np.any(((low == -1) | (high == 1)) & (np.abs(prcc) < 0.999)):
                notes.append(
                    "Where the interval of a prcc runs to 1 or -1, the rows are too few for "
                    "factors this closely correlated, and it may be much stronger than shown."
                )
        return " ".join(notes)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each output and factor."""
        import pandas

        index = pandas.MultiIndex.from_product(
            [self.outputs, self.factors], names=["output", "factor"]
        )
        return pandas.DataFrame({name: v.ravel() for name, v in self.measures.items()}, index)

    def _summary(self) -> str:
        names = [name for name in self.measures if not name.endswith(("_low", "_high"))]
        lines = [f"{self.method}: {self.message}", _EXPLANATIONS[self.method]]
        for row, output in enumerate(self.outputs[:_SHOWN_OUTPUTS]):
            order = ranking(self, row)
            if order.size == 0:
                lines += ["", f"{output}: none, since it is constant, zero or missing"]
                continue
            rows = [[self.factors[i], *(self._cell(n, row, i) for n in names)] for i in order]
            lines += ["", table([output, *names], rows[:_SHOWN_FACTORS])]
            if len(rows) > _SHOWN_FACTORS:
                lines.append(f"and {len(rows) - _SHOWN_FACTORS} lesser factors")
        if len(self.outputs) > _SHOWN_OUTPUTS:
            lines += ["", f"and {len(self.outputs) - _SHOWN_OUTPUTS} more outputs: see the table"]
        return "\n".join(lines)

    def _cell(self, name: str, row: int, column: int) -> str:
        def text(measure: str) -> str:
            value = self.measures[measure][row, column]
            return f"{round(value, 3) + 0.0:.3f}" if "first" in self.measures else number(value, 4)

        has_interval = f"{name}_low" in self.measures
        return text(name) + (
            f" ({text(f'{name}_low')} to {text(f'{name}_high')})" if has_interval else ""
        )


def ranking(result: Sensitivity, row: int) -> np.ndarray:
    """The factors of one output that have a measure, the strongest first."""
    leading = next(
        filter(result.measures.__contains__, ("total", "first", "mu_star", "elasticity"))
    )
    strength = np.abs(result.measures[leading][row])
    return np.argsort(-strength, kind="stable")[: np.count_nonzero(~np.isnan(strength))]


def sensitivity(
    problem: Problem,
    vary: Any = None,
    task: str | Callable[..., Any] = "simulate",
    *,
    method: str = "sobol",
    size: int | None = None,
    seed: int = 0,
    outputs: Sequence[str] | None = None,
    **options: Any,
) -> Sensitivity:
    """Measure how much each parameter drives each output of a task.

    Args:
        problem: What the parameters vary from.
        vary: As for `ensemble`. To Sobol's and Morris's methods, joint draws are one factor. For
            elasticities, names are enough, and the default is every parameter.
        task: As for `ensemble`. With "optimize", the policy is found again for each member.
        method: "sobol", "morris", "elasticity", or "given-data" for correlated parameters, such
            as a fit's draws.
        size: Groups of members. Sobol (1,024) has two more in a group than there are factors,
            and Morris (128) one more. For given data it is the members: a table's rows, or 4,096.
        seed: For the design and the intervals.
        outputs: Default: profit and final stocks, the mean of an optimal policy, and whether a
            simulated stock falls below the problem's floor.
        options: For `ensemble` and for the task's verb.

    Returns:
        A `Sensitivity`, which prints each output's factors with the strongest first.

    Example:
        >>> problem = load_scenario("clark").problem
        >>> study = sensitivity(problem, ["p", "c"], "optimize", method="elasticity")
        >>> # Raising the price and the cost by 1% raises the best profit by 1%.
        >>> round(float(study.to_frame().loc["objective", "elasticity"].sum()), 4)
        1.0
    """
    require_problem(problem)
    if method not in _SIZES:
        raise unknown("method", method, _SIZES)
    if outputs is None:
        outputs = make_task(task, None, {}).studied
        if task == "simulate" and problem.floor is not None:
            outputs = (*(outputs or ()), "lowest_state")
    if method == "elasticity":
        options.pop("progress", None)
        chosen = make_task(task, outputs, options)
        if chosen.verb:
            admit(chosen.verb, problem)
        vary = problem.parameters if vary is None else [vary] if isinstance(vary, str) else vary
        if hasattr(vary, "items"):
            keys = (key for key, _ in named_entries(problem, vary))
            vary = [name for key in keys for name in (key if isinstance(key, tuple) else [key])]
        names, varied, matrix, status = elasticities(problem, list(vary), chosen)
        chosen.explain(problem, np.asarray(status))
        none = np.zeros(len(names), int)
        return Sensitivity(
            measures={"elasticity": matrix}, members=None, dropped=none, status=np.int32(status),
            problem=problem, outputs=names, factors=varied, method=method, task=chosen.name,
            seed=seed,
        )  # fmt: skip

    factors = Factors(problem, vary)
    seed, design = whole_number("seed", seed, 0, 2**63), None
    if method == "given-data":
        # The intervals are those of independent rows, and would be too wide for a Sobol design.
        size = (factors.rows if factors.columns else _SIZES[method]) if size is None else size
        members = factors.sample(options.pop("design", "random"), size, seed)
        inputs = _varying_columns(members)
        names, size = tuple(inputs), count(members)
    else:
        if method == "morris" and factors.has_multivariate:
            raise InputError("morris cannot take a multivariate distribution: use given-data")
        names, most = tuple(factors.names), MAX_MEMBERS // (len(factors.names) + 2)
        size = whole_number("size", _SIZES[method] if size is None else size, _LEAST_GROUPS, most)
        draw = indices.sobol_design if method == "sobol" else indices.morris_design
        design = draw(size, len(names), seed)
        members = factors.at(design.reshape(-1, len(names)))
    if task == "simulate" and is_noisy(problem.model):
        options = options | {"noise": False}  # It would be mistaken for the factors' effects.
    found = ensemble(problem, members, task, outputs=outputs, **options)
    found = dataclasses.replace(
        found, design=method, seed=seed, distributions=tuple(factors.distributions.items())
    )
    columns = as_columns(problem, found.outputs)
    if not columns:
        raise InputError("sensitivity needs an output of a few numbers, not only whole paths")
    if task == "simulate" and (fell := falls(found)):
        columns[_FALLS] = fell["any"].astype(float)

    tolerance, sizes = make_task(task, None, {}).tolerance, _usual_sizes(found)
    rows, dropped = [], []
    for name, values in columns.items():
        groups = values.reshape(size, -1).astype(float)
        is_whole = (np.isfinite(groups) & (found.ok.reshape(size, -1) | (name == _FALLS))).all(1)
        dropped.append(size - is_whole.sum())
        # The solver's own error would otherwise be shared among the factors as if it were real.
        share = max(tolerance, 1000 * np.finfo(values.dtype).eps)
        noise = share * max(np.abs(groups[is_whole]).max(initial=0), sizes.get(name, 0))
        if is_whole.sum() < _LEAST_GROUPS or np.ptp(groups[is_whole]) <= noise:
            groups, is_whole = np.full_like(groups, np.nan), np.arange(size) < 2
        if design is None:
            sample = np.column_stack(list(inputs.values()))[is_whole]
            rows.append(given_data_measures(sample, groups[is_whole, 0], seed))
        elif method == "sobol":
            rows.append(indices.sobol_indices(groups[is_whole], seed))
        else:
            rows.append(indices.morris_effects(groups[is_whole], design[is_whole], seed))
    measures = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    return Sensitivity(
        measures=measures, members=found, dropped=np.array(dropped),
        status=np.int32(worst_status(found)), problem=problem, outputs=tuple(columns),
        factors=names, method=method, task=found.task, seed=seed,
    )  # fmt: skip


def _varying_columns(members: Members) -> dict[str, np.ndarray]:
    """Each single number that differs between the members, by name."""
    columns = {
        label: column
        for name, values in members.items()
        for label, column in zip(
            element_names(name, values.shape[1:]), values.reshape(len(values), -1).T, strict=True
        )
        if np.any(column != column[0])
    }
    if (rows := count(members)) < LEAST_ROWS or not columns:
        raise InputError(f"given-data needs {LEAST_ROWS} or more rows that differ, and has {rows}")
    return columns


def _usual_sizes(found: Ensemble) -> dict[str, float]:
    """A size for each column of states or controls, since a solver leaves noise about zero too."""
    problem, sizes = found.problem, {}
    for name, values in found.outputs.items():
        names = component_names(problem, name, values.shape[1:])
        if name.endswith("state") and names is not None:
            sizes[name] = state_scale(problem.initial)[None]
        elif name.endswith("control") and names is not None:
            sizes[name] = eqx.filter_jit(control_scale)(problem).size[None]
    return {
        name: float(size[0]) for name, size in as_columns(problem, jax.device_get(sizes)).items()
    }
