"""A table's columns, sorted into times, inputs and observations."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.any_model.measured import Address, check_observation, known_names, totals_in
from jaxfish.models.contract import Model
from jaxfish.models.names import as_name, names_at
from jaxfish.models.problem import Problem, position, state_scale
from jaxfish.models.syntax import Expression, Tree, parse, plain_name

Columns = Mapping[str, ArrayLike]  # A data frame serves as one.
MAX_TIMES = 5000
_TIME_NAMES = ("time", "year", "t")
_FLAGS = (
    "; to use it, say what it measures with --observe, or what it drives with --input (in Python, "
    "observe= and inputs=)"
)
_GAP = (
    "Rows seem to be missing after {}. A row lasts until the next, so its inputs hold, and its "
    "totals are summed, over the whole gap. If that is not meant, add the rows, with their inputs "
    "and with blank observations."
)


class Input(NamedTuple):
    """A column that drives a control, given by its number, or else a parameter."""

    name: str
    column: str
    target: int | Address
    values: np.ndarray

    def drives(self, address: Address) -> bool:
        path, index = address
        if isinstance(self.target, int):
            return path == ("control",) and index[-1] == self.target
        return path == self.target[0] and self.target[1] in ((), index)


class DataTable(NamedTuple):
    """Rows in order of time.

    Attributes:
        series: Each observed column, with NaN in its gaps.
        meanings: What each of those measures.
        notes: How the columns were taken, where no flag said.
    """

    times: np.ndarray
    series: dict[str, np.ndarray]
    meanings: dict[str, Expression]
    inputs: list[Input]
    notes: list[str]

    @property
    def edges(self) -> np.ndarray:
        """The start of each row, and the end of the last, which lasts as long as the one before."""
        return np.append(self.times, 2 * self.times[-1] - self.times[-2])

    @property
    def warnings(self) -> list[str]:
        """A year that is left out of a yearly table makes the row before it last two years."""
        steps = np.diff(self.times) / np.median(np.diff(self.times))
        before = [f"{time:g}" for time in self.times[:-1][steps > 1.5]]
        is_regular = np.allclose(steps, steps.round(), atol=0.1)
        matters = self.inputs or any(self.has_total)
        return [_GAP.format(", ".join(before))] * bool(before and is_regular and matters)

    @property
    def has_total(self) -> list[bool]:
        """For each series, whether it is summed over its row."""
        return [bool(totals_in(meaning.tree)) for meaning in self.meanings.values()]

    def state_of(self, name: str, model: Model) -> int | None:
        """The state that a series measures as it stands, if it does."""
        tree = self.meanings[name].tree
        place = known_names(model).get(str(tree.value)) if tree.kind == "name" else None
        return place.position if place is not None and place.kind == "state" else None


def read_table(
    data: Columns, problem: Problem, inputs: Mapping[str, str], observe: Mapping[str, str]
) -> DataTable:
    """The times are the column "time", "year" or "t", or else a data frame's named index.

    A column that no flag names is taken by its own name, if that is a state's, a control's, a
    parameter's or a catch's. Any other is an error, unless flags are given for some columns.
    """
    if not hasattr(data, "keys"):
        raise InputError(
            f"a Problem needs a data frame or a mapping of columns, not {type(data).__name__}; "
            "jaxfish.read_series(path) reads a file"
        )
    model, keys = problem.model, {str(key).strip(): key for key in data}
    named = {_column(column, keys) for column in (*inputs.values(), *observe)}
    times, order = _times(data, keys, model, named)

    def values(column: str) -> np.ndarray:
        found = _numbers(column, data[keys[column]])
        if len(found) != len(times):
            raise InputError(f"{column} has {len(found)} values for {len(times)} times")
        return found[order]

    table = DataTable(times, {}, {}, [], [])
    for name, column in ((name, _column(column, keys)) for name, column in inputs.items()):
        _add_input(table, Input(name, column, _target(problem, name), values(column)))
    for column, text in ((_column(column, keys), text) for column, text in observe.items()):
        _add_series(table, column, parse(f"the observation {column}", text), values(column))
    plain = {column: _plain_name(column, model) for column in keys if column not in named}
    if (unused := [column for column, name in plain.items() if name is None]) and not named:
        choices = [*model.states, *model.controls]
        raise InputError(
            f"{unknown('state or control for the column', unused[0], choices)}{_FLAGS}"
        )
    # Catches come last, since whether one is an input depends on the inputs that there are.
    taken = [
        (known_names(model)[name].kind == "catch", c, name) for c, name in plain.items() if name
    ]
    for _, column, name in sorted(taken, key=lambda each: each[0]):
        unused += [] if _add_plain(table, problem, column, name, values(column)) else [column]
    if unused:
        table.notes.append(f"Columns that are not used: {', '.join(unused)}.")
    if not table.series:
        raise InputError(
            f"the data need a column for a state ({', '.join(model.states)}) or for its catch, or "
            "one that --observe explains"
        )
    for meaning in table.meanings.values():
        check_observation(meaning, model)
    return table


def _times(
    data: Columns, keys: dict[str, Any], model: Model, named: set[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rising times, and the order of the rows. Their column is taken out of `keys`."""
    states, index = set(map(_folded, model.states)), getattr(data, "index", None)
    if found := [
        key for key in keys if _folded(key) in set(_TIME_NAMES) - states and key not in named
    ]:
        times = _numbers(found[0], data[keys.pop(found[0])])
    elif (name := getattr(index, "name", None)) is not None:
        times = _numbers(name, np.asarray(index))
    else:
        raise InputError("the data need a column of times, named time or year")
    if not 3 <= len(times) <= MAX_TIMES:
        raise InputError(f"a fit takes from 3 to {MAX_TIMES:,} times, not {len(times):,}")
    if (is_bad := ~np.isfinite(times) | ((times == times[:, None]).sum(axis=0) > 1)).any():
        row = is_bad.argmax()
        raise InputError(f"every row needs a time of its own, but row {row + 1} has {times[row]:g}")
    return np.sort(times), np.argsort(times)


def _folded(name: Hashable) -> str:
    return as_name(str(name)).casefold()


def _column(name: object, keys: Mapping[str, Any]) -> str:
    """The column that the user means, whatever its letter case."""
    name = str(name).strip()
    alike = [name] if name in keys else [key for key in keys if key.casefold() == name.casefold()]
    if len(alike) != 1:
        raise unknown("column", name, keys)
    return alike[0]


def _numbers(name: Hashable, column: ArrayLike) -> np.ndarray:
    try:
        values = np.asanyarray(column)  # A masked array must keep its mask.
        if values.ndim == 1 and values.dtype.kind in "iufO":
            return np.ma.filled(values.astype(float), np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(f"the column {name} must hold numbers, with NaN for any that is missing")


def _plain_name(column: str, model: Model) -> str | None:
    """The model's name for what a column is called. Only a parameter's must match in its case."""
    known, kinds = known_names(model), ("state", "control", "catch")
    for name in (as_name(column), plain_name(column)):
        if name in known and known[name].kind in (*kinds, "parameter"):
            return name
    alike = [name for name in known if name.casefold() == _folded(column)]
    return next((name for name in reversed(alike) if known[name].kind in kinds), None)


def _target(problem: Problem, name: str) -> int | Address:
    known, model = known_names(problem.model), problem.model
    for spelling in (name, as_name(name), plain_name(name)):
        if spelling in known and known[spelling].kind == "control":
            return known[spelling].position
    try:
        address = position(problem, name)
    except InputError:
        if f"{name}_series" in problem.parameters:
            raise InputError(f"{name} follows a series, so a column cannot drive it") from None
        choices = [*(key for key in known if known[key].kind == "control"), *problem.parameters]
        raise unknown("control or parameter for an input:", name, choices) from None
    if address[0][0] != "model" or address[0][-1] == "period":
        one = ", ".join(f"{model.control_symbol}{i + 1}" for i in range(len(model.controls)))
        raise InputError(f"an input drives a parameter or one control ({one}), and not {name}")
    return address


def _add_input(table: DataTable, new: Input) -> None:
    if any(each.target == new.target for each in table.inputs):
        raise InputError(f"two columns drive {new.name}")
    # The last row's input may be missing if nothing that is observed depends on it.
    if (is_gap := np.r_[~np.isfinite(new.values[:-1]), np.isinf(new.values[-1])]).any():
        raise InputError(
            f"the input {new.column} has no value at time {table.times[is_gap][0]:g}, and the "
            f"model needs {new.name} there; fill in every row (0 if there was none), or keep "
            "only the years that have it"
        )
    table.inputs.append(new)


def _add_series(table: DataTable, name: str, meaning: Expression, values: np.ndarray) -> None:
    if name in table.series:
        raise InputError(f"two columns hold {name}")
    table.series[name], table.meanings[name] = values, meaning


def _add_plain(
    table: DataTable, problem: Problem, column: str, name: str, values: np.ndarray
) -> bool:
    """Take a column by its name. False if a flag has given its part to another column."""
    place, tree = known_names(problem.model)[name], Tree("name", name, (), 0)
    if place.kind == "state":
        meaning = Expression(f"the observation {column}", name, tree)
        _add_series(table, problem.model.states[place.position], meaning, values)
        return True
    target = _target(problem, name) if place.kind != "catch" else _control_of(problem, name)
    if target is None:
        total = Tree("call", "total", (tree,), 0)
        meaning = Expression(f"the observation {column}", f"total({name})", total)
        _add_series(table, column, meaning, values)
        return True
    if any(each.target == target for each in table.inputs):
        return False
    if place.kind == "catch" and isinstance(target, int):
        name, values = problem.model.controls[target], values / np.diff(table.edges)
        table.notes.append(f"The column {column} is taken as exact, and drives {name}.")
    elif place.kind == "parameter":
        table.notes.append(f"The column {column} drives the parameter of that name.")
    _add_input(table, Input(name, column, target, values))
    return True


def _control_of(problem: Problem, catch: str) -> int | None:
    """The control that is this very catch, as it is in a model of fixed yields, or None."""
    model, state = problem.model, state_scale(problem.initial)
    controls = np.outer([1, 3], np.sqrt(2 + np.arange(len(model.controls))))
    values = [
        names_at(model, jnp.ones(()), size * state, jnp.asarray(control))[catch]
        for size, control in zip((1, 0.7), controls, strict=True)
    ]
    is_same = np.isclose(np.array(values)[:, None], controls, rtol=1e-6, atol=0).all(axis=0)
    return int(is_same.argmax()) if is_same.any() else None
